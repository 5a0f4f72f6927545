"""What an estimator hands to an inverter."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Estimate:
    gradient: Tensor  # (D,) the victim's gradient, as nearly as the messages tell
    weights: Tensor  # (D,) where it was taken
    known: Tensor | None = None  # (D,) 0 for each value that the defense withheld, else 1
    error: float = 0.0  # how far off the messages leave it: 0 is exact but for rounding, 1 all noise
