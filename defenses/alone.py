"""The control for whether talking helps."""

from pydantic import Field
from torch import Tensor

from gossipleak.defenses import accounting
from gossipleak.defenses.compressors import quantizer
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.algorithm import register
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.wire import Message
from gossipleak.defenses.dpsgd import DPSGD


@register
class Alone(DPSGD):
    """Control: each agent trains alone and sends nothing."""

    name = "alone"

    def send(self, state: Tensor, draws: Draws) -> None:
        return None
