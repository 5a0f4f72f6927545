"""The estimators that read the messages through a fitted `Filter`."""

from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from gossipleak.attacks.estimators.estimate import Estimate, T
from gossipleak.attacks.estimators.filtering import CLEAN, EXACT, Filter
from gossipleak.attacks.estimators.readability import Fitted
from gossipleak.attacks.estimators.track import Track


@dataclass(frozen=True)
class _Filtered(Fitted[T]):
    fit: Filter

    @property
    def rounds(self) -> int:
        return self.fit.rounds

    @property
    def error(self) -> float:
        return 0.0 if self.fit.reading >= EXACT else (1 - max(self.fit.reading, 0) ** 2) ** 0.5


class FilteredGradient(_Filtered[Estimate]):
    """The mean gradient of the filter's first window."""

    def read(self) -> Estimate:
        state = self.fit.apply(self.view)
        return Estimate(state["sum 0"] / self.fit.calls[0], state["place 0"], error=self.error)


class FilteredTrack(_Filtered[Track]):
    @property
    def is_cumulative(self) -> bool:
        return self.fit.reading < CLEAN

    def read(self) -> Track:
        fit, state = self.fit, self.fit.apply(self.view)

        def by_window(kind: str) -> Tensor:
            return torch.stack([state[f"{kind} {window}"] for window in range(len(fit.calls))])

        moved, places, calls = by_window("sum") * fit.step_size, by_window("place"), fit.calls
        end = state[f"x of {self.view.victim}"]
        by_value = 1 / (1 + fit.growth * places.abs().mean(0))
        cumulative = self.is_cumulative
        if cumulative:
            precision = by_value * moved.new_tensor(calls)[:, None]
            moved, calls = moved.cumsum(0), list(accumulate(calls))
            places = torch.cat([places[1:], end[None]]) + moved  # where it would be, had it not trained
        else:
            precision = by_value * (fit.noises.min() / fit.noises).to(moved)[:, None]
        steps = [count * fit.step_size for count in calls]
        return Track(moved, precision, places, steps, cumulative, end, calls, fit.step_size)
