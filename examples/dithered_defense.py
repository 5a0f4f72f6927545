"""A new defense: every value is sent as -r or r, with the odds that keep its mean.

gossipleak run --small --plugin examples/dithered_defense.py
gossipleak audit --plugin examples/dithered_defense.py
"""

import torch
from pydantic import Field

from gossipleak import Defense, Draws, Message, Signs, register


@register
class Dithered(Defense):
    """One bit a value: r with probability (1 + x / r) / 2, and else -r."""

    name = "dithered"

    r: float = Field(1.0, gt=0)
    """Size of every value sent."""
    gamma: float = Field(0.005, gt=0)
    """Coupling. It must be weak, since each message is mostly noise."""

    def step(self, k: int) -> float:
        return 0.1

    def coupling(self, k: int) -> float:
        return self.gamma

    def send(self, state: torch.Tensor, draws: Draws) -> Message:
        up = draws.uniform(state) < (1 + state / self.r) / 2
        return Message(2 * up.to(torch.int8) - 1, Signs(), self.r, saturated=(state.abs() > self.r).sum(1))

    def message_variance(self, state: torch.Tensor) -> torch.Tensor:
        return (self.r**2 - state.square()).clamp(min=0)

    def delta_round(self) -> float:
        """Moving x by 1 moves the odds by 1 / (2 r)."""
        return min(1.0, 0.5 / self.r)
