"""The control for whether talking helps."""

from torch import Tensor

from gossipleak.defenses.dpsgd import DPSGD
from gossipleak.gossip.algorithm import register
from gossipleak.gossip.draws import Draws


@register
class Alone(DPSGD):
    """Control: each agent trains alone and sends nothing."""

    name = "alone"

    def send(self, state: Tensor, draws: Draws) -> None:
        return None
