"""What an estimator is, and what it hands to an inverter."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from gossipleak.attacks.interface.read_plan import Doubt, ReadPlan
from gossipleak.attacks.interface.view import View

T = TypeVar("T")
ROUNDING = 1e-4  # an error that float32 alone may cause, where a gradient is the difference of two models


@dataclass(frozen=True)
class Estimate:
    gradient: Tensor  # (D,) the victim's gradient, as nearly as the messages tell
    weights: Tensor  # (D,) where it was taken
    known: Tensor | None = None  # (D,) 0 for each value that the defense withheld, else 1
    error: float = 0.0  # the sine of its usual angle to the truth: 0 is exact but for rounding, 1 all noise
    round: int = 0
    last_weights: Tensor | None = None  # (D,) where the last of several local steps was taken
    is_rescaled: bool = False  # each value is divided by the root of its second moment, as by Adam
    slack: Tensor | None = (
        None  # (D,) under error feedback, how far off the sum of all estimates so far may be
    )


def is_finite(estimate: Estimate) -> bool:
    """False once a run has diverged."""
    return bool((estimate.gradient.norm() + estimate.weights.norm()).isfinite())


def error_of(estimate: Tensor, truth: Tensor) -> float:
    """`Estimate.error` where the truth is known: the sine of the angle between two tensors of one shape."""
    found, real = estimate.cpu().double().flatten(), truth.cpu().double().flatten()
    cosine = (found @ real / (found.norm() * real.norm())).nan_to_num(0, 0, 0).clamp(0, 1)
    sine = float(1 - cosine**2) ** 0.5
    return sine if sine > ROUNDING else 0.0


@dataclass(frozen=True)
class Estimator(ABC, Generic[T]):
    """One way from a view's messages to the victim's steps. Only `read` needs the messages."""

    view: View

    @property
    def rounds(self) -> int:
        """How many it reads."""
        return self.view.rounds

    @property
    def local(self) -> bool:
        """Whether it reads only the messages of the victim and its neighbours."""
        return False

    @property
    def is_cumulative(self) -> bool:
        """Whether it reads running sums of the steps, under noise that does not add up."""
        return False

    @property
    @abstractmethod
    def error(self) -> float:
        """How far off it expects to be, on the scale of `Estimate.error`."""

    def doubt(self) -> Doubt | None:
        """Why a poor reading would be no evidence of privacy."""
        return None

    def plan(self) -> ReadPlan:
        return ReadPlan(self.rounds, self.local, self.doubt())

    @abstractmethod
    def read(self) -> T: ...
