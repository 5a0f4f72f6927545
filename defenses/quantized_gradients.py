"""Defenses that add no noise: the quantizer's own randomness hides the sum of the clipped gradients.

    x_i <- x_i - eta sum_j w_ij Q(s_j) / batch size

Each quantizer is unbiased on [-c, c], and clamps beyond. Its epsilon is derived from its table. The papers
quantize a vector that is bounded in each value, and have a server; we clip each example, as DP-SGD does.
"""

from typing import ClassVar

from pydantic import Field
from torch import Tensor

from gossipleak.gossip.network.quantizer import Quantizer
from gossipleak.gossip.numerics.draws import Draws
from gossipleak.gossip.rounds.agents import Agents
from gossipleak.gossip.rounds.batches import Batch
from gossipleak.gossip.rules.algorithm import Algorithm, register


class QuantizedGradients(Algorithm):
    poisson = True
    defends_gradients = True
    mixes_models = False
    noise_option = "scale"
    changes_only_gradients: ClassVar[bool] = True

    eta: float = Field(1.0, gt=0)
    """Step size."""
    clip: float = Field(1.0, gt=0)
    """Largest L2 norm of one example's gradient."""
    scale: float = Field(2.0, gt=0)
    """The size of the quantizer's table, in units of clip. Its noise grows in proportion."""

    def quantizer(self, size: float) -> Quantizer:
        raise NotImplementedError

    def gradient(self, batch: Batch, draws: Draws) -> Tensor:
        """As a `local` defense, which saves no bits."""
        summed = batch.gradient(self.clip) * batch.sizes
        return self.quantizer(self.scale * self.clip).draw(summed, draws).values() / batch.sizes

    def round(self, agents: Agents, k: int) -> None:
        def average(at: Tensor) -> Tensor:
            batch = agents.batch(at)
            message = agents.quantize(
                batch.gradient(self.clip) * batch.sizes, self.quantizer(self.scale * self.clip)
            )
            return agents.broadcast(message).average() / batch.sizes

        agents.x = agents.train(self.eta, average)


@register
class StochasticSign(QuantizedGradients):
    """One bit a value: +A with chance (A + s) / 2A, and else -A (Jin et al., 2023). `scale` is A."""

    name = "stochastic-sign"

    reach: float = Field(0.5, gt=0, lt=1)
    """c / A, where each value s is first clamped to [-c, c]."""

    def quantizer(self, size: float) -> Quantizer:
        low, high = (1 - self.reach) / 2, (1 + self.reach) / 2
        return Quantizer([-self.reach * size, self.reach * size], [-size, size], [[high, low], [low, high]])


@register
class PrivateTernary(QuantizedGradients):
    """+B with chance (A + s) / 2B, -B with (A - s) / 2B, and else 0 (Jin et al., 2023). `scale` is A."""

    name = "private-ternary"

    reach: float = Field(0.3, gt=0, lt=1)
    """c / A, where each value s is first clamped to [-c, c]."""
    sent: float = Field(0.1, ge=1e-4, le=1)
    """A / B: the share of the values that is not zero."""

    def quantizer(self, size: float) -> Quantizer:
        low, high, zero = self.sent * (1 - self.reach) / 2, self.sent * (1 + self.reach) / 2, 1 - self.sent
        inputs, levels = [-self.reach * size, self.reach * size], [-size / self.sent, 0, size / self.sent]
        return Quantizer(inputs, levels, [[high, zero, low], [low, zero, high]])


@register
class Binomial(QuantizedGradients):
    """Poisson-binomial mechanism: m coins, each 1/2 + theta s / c (Chen et al., 2022). `scale` is c."""

    name = "binomial"

    coins: int = Field(3, ge=1, le=1024)
    """m. A value takes log2(m + 1) bits."""
    theta: float = Field(0.25, gt=0, le=0.25)
    """The most by which a coin's probability may differ from 1/2."""

    def quantizer(self, size: float) -> Quantizer:
        low, high, level = 0.5 - self.theta, 0.5 + self.theta, size / (2 * self.theta)
        return Quantizer([-size, size], [-level, level], [[high, low], [low, high]], self.coins)
