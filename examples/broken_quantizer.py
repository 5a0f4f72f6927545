"""A quantizer that claims the paper's bound and does not keep it. The audit catches it, and exits with 1.

gossipleak audit --plugin examples/broken_quantizer.py
"""

import torch
from pydantic import Field

from gossipleak import Defense, Draws, Levels, Message, register


@register
class Rounding(Defense):
    """Rounds to the nearest of -r, 0 and r, and flips no coin."""

    name = "rounding"

    r: float = Field(10.0, gt=0)
    """Threshold."""

    def step(self, k: int) -> float:
        return 0.1

    def send(self, state: torch.Tensor, draws: Draws) -> Message:
        return Message((state / self.r).round().clamp(-1, 1).to(torch.int8), Levels(1), self.r)

    def delta_round(self) -> float:
        return min(1.0, 1 / self.r)
