"""The adaptive estimator: replay the public part of the victim's update, and average what is left.

The coupling terms are built from messages, so a listener can compute

    z_k = x_0 + sum_{t<k} coupling(t) pull^t

The victim's state is z_k - S_k, where S_k sums its gradient steps. Each message reads that state, so z_k -
p^k reads S_k, with noise that averages away over a window of rounds.

That needs a message's mean to be a fixed multiple of the state, which is checked by trying `send`. Each value
is weighted by its precision. If a neighbour is not heard, the others stand in for it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.estimators.readings import ClosedForm, Reading, readings
from gossipleak.attacks.estimators.rule import profile_of, rule_of, sends_exactly
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.gossip.numerics import kernels
from gossipleak.gossip.numerics.compiling import compiled

WINDOW_ENDS = (0.06, 0.15, 0.27, 0.45, 0.7, 1.0)  # short at first, while the victim still moves fast
FINE_ENDS = tuple((window / 16) ** 2.5 for window in range(1, 17))
_LEEWAY = 0.02  # at most: how far a weight of the victim may be from z, where the variance is taken
_LEAST_VARIANCE = 0.1  # of the mean: a weight that seems to be zero may have moved, so none is trusted more
_VARIANCE_EVERY = 8  # rounds; z drifts slowly
_VARIANCE_EVERY_DEEP = 40  # with no dense first layer, where each pixel is read from many weights


@dataclass(frozen=True)
class Track:
    """The victim's displacement in each of K windows of rounds. Tensors are (K, D)."""

    displacement: Tensor
    precision: Tensor  # of the displacement, up to one common factor
    weights: Tensor  # z if cumulative; else the victim's state as the window began
    steps: list[float]  # the step sizes that each displacement sums
    cumulative: bool  # whether each displacement counts from round 0, or from the window before
    state: Tensor  # (D,) the victim's model at the end; if messages are noisy, its mean over the last window
    calls: list[int]  # how many gradient steps each displacement sums
    step_size: float  # how far a unit gradient moves the weights in the victim's first steps

    def pooled(self) -> tuple[Tensor, Tensor]:
        """(D,) each: one displacement from all windows, and its precision."""
        if self.cumulative:
            precision = self.precision.sum(0)
            return (self.displacement * self.precision).sum(0) / precision, precision
        return self.displacement.sum(0), 1 / self.precision.reciprocal().sum(0)

    def estimate(self, start: Tensor | None) -> Estimate:
        """The track as one mean gradient, for inverters that know no better."""
        steps = sum(self.steps) / (len(self.steps) if self.cumulative else 1)
        return Estimate(self.pooled()[0] / steps, self.weights[0] if start is None else start)


def _variance(view: View, z: Tensor) -> Tensor:
    """Of a message as a reading of a state near z: as the defense states it, or else as it was measured."""
    size = z.abs()
    leeway = min(_LEEWAY, float(size.mean()) / 2)
    stated = [rule_of(view.defense).message_variance(size + shift) for shift in (0, leeway, 2 * leeway)]
    if stated[0] is not None:
        variance = torch.stack([torch.as_tensor(value).to(z).expand_as(z) for value in stated]).mean(0)
    elif (measured := profile_of(view).noise) and measured.slope:
        variance = measured.floor + measured.slope * (size + leeway)
    else:
        return torch.ones_like(z)
    return variance.clamp_(min=_LEAST_VARIANCE * float(variance.mean()) + 1e-30)


class _WindowSums:
    """Sums over the rounds of one window."""

    def __init__(self, z: Tensor) -> None:
        self.moved, self.precision, self.path = (torch.zeros_like(z) for _ in range(3))
        self.rounds, self.steps, self.calls = 0, 0.0, 0

    def add(self, z: Tensor, own: Tensor, precision: Tensor, steps: float, calls: int) -> None:
        if kernels.usable(z):
            _accumulate(
                *(part.numpy() for part in (z, own, precision, self.moved, self.precision, self.path))
            )
        else:
            self.moved.addcmul_(z - own, precision)
            self.precision += precision
            self.path += z
        self.rounds += 1
        self.steps += steps
        self.calls += calls


@compiled(fastmath={"contract"})
def _accumulate(
    z: np.ndarray,
    own: np.ndarray,
    precision: np.ndarray,
    moved: np.ndarray,
    total: np.ndarray,
    path: np.ndarray,
) -> None:
    for j in range(z.size):
        moved[j] += (z[j] - own[j]) * precision[j]
        total[j] += precision[j]
        path[j] += z[j]


def _noisy(view: View, stream: Iterator[Reading], ends: list[int]) -> Track | None:
    defense = rule_of(view.defense)
    z = torch.zeros(view.model.size, device=view.model.device) if view.start is None else view.start.clone()
    every = _VARIANCE_EVERY if view.model.first is not None else _VARIANCE_EVERY_DEEP
    windows, pull, steps, heard = [_WindowSums(z)], None, 0.0, 0
    for reading in stream:
        if reading.index in ends:
            windows.append(_WindowSums(z))
        if reading.own is not None and reading.index > 0:
            if heard % every == 0:
                # Without the start, z is no guide to the size of the state.
                precision = torch.ones_like(z) if view.start is None else 1 / _variance(view, z)
            windows[-1].add(z, reading.own, precision, steps, reading.index)
            heard += 1
        pull = pull if reading.pull is None else reading.pull  # in a gap, the last pull stands in
        if pull is not None:
            z.add_(pull, alpha=defense.coupling(reading.index))
        steps += defense.step(reading.index)
    if not (windows := [window for window in windows if window.rounds]):
        return None
    moved = torch.stack([window.moved / window.precision for window in windows])
    return Track(
        moved,
        torch.stack([window.precision for window in windows]),
        torch.stack([window.path / window.rounds for window in windows]),
        [window.steps / window.rounds for window in windows],
        cumulative=True,
        state=windows[-1].path / windows[-1].rounds - moved[-1],
        calls=[round(window.calls / window.rounds) for window in windows],
        step_size=next(filter(None, map(defense.step, range(view.rounds))), 0.0),
    )


def _exact(view: View, stream: Iterator[Reading], ends: list[int]) -> Track | None:
    """Messages are states, so each pair of rounds gives one step, with any noise that the defense added."""
    defense = rule_of(view.defense)
    windows: dict[int, list[Tensor]] = {}
    steps: dict[int, list[float]] = {}
    before, state = Reading(-1, None, None, False), None
    for reading in stream:
        if before.own is not None and reading.own is not None and defense.step(before.index):
            k = before.index
            moved = before.own - reading.own
            if before.pull is not None:
                moved.add_(before.pull, alpha=defense.coupling(k))
            window = sum(k >= end for end in ends)
            windows.setdefault(window, [torch.zeros_like(moved), before.own])[0] += moved
            steps.setdefault(window, []).append(defense.step(k))
            state = reading.own
        before = reading
    if state is None:
        return None
    moved, weights = (torch.stack(part) for part in zip(*windows.values()))
    precision = moved.new_tensor([[1 / sum(step**2 for step in own)] for own in steps.values()])
    return Track(
        moved,
        precision.expand_as(moved),
        weights,
        [sum(own) for own in steps.values()],
        cumulative=False,
        state=state,
        calls=[len(own) for own in steps.values()],
        step_size=next(iter(steps.values()))[0],
    )


def track(view: View, rounds: int | None = None, shares: Sequence[float] = WINDOW_ENDS) -> Track:
    """`shares` are those of the run at which the windows end."""
    view = view.until(rounds or view.rounds)
    ends = [round(end * view.rounds) for end in shares[:-1]]
    if sends_exactly(view):
        brief = view.rounds < len(shares)  # each step can then have a window of its own
        found = _exact(view, readings(view), list(range(1, view.rounds)) if brief else ends)
    else:
        found = _noisy(view, readings(view), ends)
    if found is None:
        raise Unsupported("two of the victim's messages in a row, or any after round 0 if they are noisy")
    return found


@dataclass(frozen=True)
class Tracker(ClosedForm[Track]):
    ends: Sequence[float] = WINDOW_ENDS

    @property
    def is_cumulative(self) -> bool:
        return not sends_exactly(self.view)

    def read(self) -> Track:
        return track(self.view, shares=self.ends)
