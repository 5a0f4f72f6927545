"""Algorithm 1 of Wang and Başar, "Quantization Enabled Privacy Protection in Decentralized Stochastic
Optimization", IEEE Transactions on Automatic Control, 2023, and its variants.

    x_i <- x_i + eps_k sum_j w_ij (Q(x_j) - Q(x_i)) - eps_k lam_k g_i
    lam_k = a1 / (a3 k + 1)^d1        eps_k = a2 / (a3 k + 1)^d2
"""

from pydantic import Field
from torch import Tensor

from gossipleak.defenses import accounting
from gossipleak.defenses.compressors import quantizer
from gossipleak.gossip.network.wire import Message
from gossipleak.gossip.numerics.draws import Draws
from gossipleak.gossip.rules.algorithm import register
from gossipleak.gossip.rules.defense import Defense


@register
class Unquantized(Defense):
    """Control: Algorithm 1's update and step sizes, with exact messages."""

    name = "unquantized"

    # The paper's a1 = a2 = 1 lets the quantizer's noise, of order eps * w * r, swamp a network's weights.
    a1: float = Field(10.0, gt=0)
    """Scale of the paper's step size lambda_k. The first gradient step is a1 * a2."""
    a2: float = Field(0.01, gt=0)
    """Scale of the paper's step size epsilon_k, which is also the weight of the neighbours' messages."""
    a3: float = Field(0.001, ge=0)
    """How soon both schedules decay."""
    d1: float = Field(0.3, ge=0)
    """Exponent of the decay of lambda_k."""
    d2: float = Field(0.7, ge=0)
    """Exponent of the decay of epsilon_k."""

    def coupling(self, k: int) -> float:
        return self.a2 * (self.a3 * k + 1) ** -self.d2

    def step(self, k: int) -> float:
        return self.coupling(k) * self.a1 * (self.a3 * k + 1) ** -self.d1

    def cautions(self) -> list[str]:
        conditions = {
            "a3 > 0": self.a3 > 0,
            "d1 + d2 <= 1": self.d1 + self.d2 <= 1 + 1e-12,
            "d2 > 0.5": self.d2 > 0.5,
            "2 d1 + d2 > 1": 2 * self.d1 + self.d2 > 1,
        }
        broken = " and ".join(text for text, holds in conditions.items() if not holds)
        return [f"Corollary 1 needs {broken}, so convergence is not guaranteed."] if broken else []


@register
class Ternary(Unquantized):
    """Algorithm 1 of Wang and Başar: each value is sent as -r, 0 or r."""

    name = "ternary"

    r: float = Field(2.0, gt=0)
    """Threshold. Never set it from the data: that would publish the norm of the model."""
    strict: bool = False
    """Stop a run at the first |x| > r, where the default is to saturate and count."""

    def _levels(self) -> int:
        return 1

    def send(self, state: Tensor, draws: Draws) -> Message:
        return quantizer.quantize(state, self.r, draws, self._levels())

    def message_variance(self, state: Tensor) -> Tensor:
        return quantizer.variance(state, self.r, self._levels())

    def stops_when_saturated(self) -> bool:
        return self.strict

    def delta_round(self) -> float:
        return accounting.quantizer_delta(self.r / self._levels())


@register
class Multilevel(Ternary):
    """Algorithm 1 with a finer unbiased quantizer, as in QSGD (Alistarh et al., 2017)."""

    name = "multilevel"

    levels: int = Field(7, ge=1, le=127)
    """Levels on each side of zero, r / levels apart."""

    def _levels(self) -> int:
        return self.levels
