"""D-PSGD (Lian et al., 2017), the undefended baseline."""

from pydantic import Field
from torch import Tensor

from gossipleak.defenses import accounting
from gossipleak.defenses.compressors import quantizer
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.algorithm import register
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.wire import Message


@register
class DPSGD(Defense):
    """No defense: agents send their models in full (Lian et al., 2017).

    x_i <- x_i + sum_j w_ij (x_j - x_i) - eta g_i
    """

    name = "dpsgd"

    eta: float = Field(0.1, gt=0)
    """Step size."""

    def step(self, k: int) -> float:
        return self.eta


