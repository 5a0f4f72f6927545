"""The general estimator: a linear filter from all that is heard to the victim's gradients, fitted on shadows.

Most algorithms treat all weights alike, so each weight of each shadow run is one training sample. Rounds are
taken a stage at a time. A stage regresses the hidden state (models, memories, and the victim's summed
gradients so far) on what it heard and on the last stage's estimate of that state. That is a Kalman filter
whose gains are learned, so its time grows only linearly with the rounds, and its memory not at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gossipleak.attacks.estimators import channels, regression
from gossipleak.attacks.estimators.decoding import Reader
from gossipleak.attacks.interface.shadow_runs import Cast, ShadowRound, ShadowRuns
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.gossip.network.threats import Nearby

_SAMPLES = 2**16  # weights of each run
_STAGE = 96  # vectors heard, after which a stage ends
_HELD_VALUES = 2**24  # of the real run's vectors, before they are folded into the estimate
_HANDED_ON = 8  # of a stage's last messages, which the next stage estimates from as well
_LEAST_NOISE = 1e-6  # of the signal's power, so that no exact window has all the weight
EXACT = 0.995  # a reading that more rounds cannot usefully improve
CLEAN = 0.9  # a reading above which windows can be told apart


@dataclass(frozen=True)
class _Stage:
    last: int  # round
    features: list[str]
    targets: list[str]
    coefficients: Tensor  # (targets, features)


@dataclass(frozen=True)
class Filter:
    stages: list[_Stage]
    calls: list[int]  # the victim's gradients in each window
    step_size: float  # how far its first gradient moved it
    noises: Tensor  # (windows,) the mean squared error of each window's estimate, at its own scale
    growth: float  # the error's variance at a weight w is proportional to 1 + growth |w|
    reading: float  # `regression.likeness` of the summed gradient, on runs that were not fitted
    is_nearby: bool = False  # it reads only the messages on the victim's links, though its threat has more

    @property
    def rounds(self) -> int:
        return self.stages[-1].last + 1

    def apply(self, view: View) -> dict[str, Tensor]:
        """(D,) by name: the last stage's estimates."""
        if view.rounds < self.rounds:
            raise Unsupported(f"{self.rounds} rounds, and the transcript has {view.rounds}")
        view = nearby(view) if self.is_nearby else view
        reader, stream = Reader(view.until(self.rounds)), view.stream(channels.senders_read(view))
        constants = {name: values.cpu() for name, values in reader.constants(view.start).items()}
        state: dict[str, Tensor] = {}
        for stage in self.stages:
            columns = {name: column for column, name in enumerate(stage.features)}
            total = torch.zeros(len(stage.targets), 1, view.model.size, dtype=torch.float64)
            held = state | constants
            for heard in stream:
                held |= {name: values.cpu() for name, values in reader.of(heard).items()}
                ends = heard.index == stage.last
                if ends or len(held) * view.model.size > _HELD_VALUES:
                    if names := [name for name in held if name in columns]:
                        wanted = stage.coefficients[:, [columns[name] for name in names]]
                        regression.combine(wanted, [held[name] for name in names], total)
                    held = {}
                if ends:
                    break
            state = dict(zip(stage.targets, total))
        return {name: values[0].float().to(view.model.device) for name, values in state.items()}


def nearby(view: View) -> View:
    return view._narrowed(Nearby(whole=view.threat))


class Fitting:
    """The fit of a filter for the victim's summed gradient in each of `windows`. Tensors are (runs, samples).

    The last two of the shadow runs must be a test pair.
    """

    def __init__(self, view: View, shadows: ShadowRuns, windows: Sequence[range]) -> None:
        self._view, self._windows = view, windows
        self.sampled = regression.sampler(view.model.size, _SAMPLES)
        self._reader = Reader(view, shadows.runs)
        self._always = {name: self.sampled(x) for name, x in self._reader.constants(shadows.start).items()}
        self._heard: dict[str, Tensor] = {}  # in this stage
        self._latest: dict[str, Tensor] = {}  # in the last round that had anything
        self._estimates: dict[str, Tensor] = {}
        self._truth: dict[str, Tensor] = {}  # each window's summed gradient, and the place of its first
        self._calls: dict[int, int] = {}  # by window, for those that have any
        self._first_steps: list[tuple[Tensor, Tensor]] = []
        self._stages: list[_Stage] = []

    def add(self, shadow: ShadowRound) -> None:
        """Take in the next of the view's rounds."""
        k = shadow.heard.index
        if heard := {name: self.sampled(x) for name, x in self._reader.of(shadow.heard).items()}:
            self._heard, self._latest = self._heard | heard, heard
        window = next((w for w, rounds in enumerate(self._windows) if k in rounds), None)
        for gradient, place in zip(shadow.gradients[self._view.victim], shadow.places):
            if len(self._first_steps) < 2:
                self._first_steps.append((self.sampled(gradient), self.sampled(place)))
            if window is not None:
                self._calls[window] = self._calls.get(window, 0) + 1
                number = len(self._calls) - 1
                if self._calls[window] == 1:
                    self._truth[f"place {number}"] = self.sampled(place)
                self._truth[f"sum {number}"] = self._truth.get(f"sum {number}", 0) + self.sampled(gradient)
        if k == self._view.rounds - 1 or len(self._heard) >= _STAGE:
            self._close(shadow)

    def _close(self, shadow: ShadowRound) -> None:
        targets = dict(self._truth)
        for agent, state in shadow.states.items():
            targets |= {f"{name} of {agent}": self.sampled(values) for name, values in state.items()}
            targets |= {f"gradient of {agent}": self.sampled(x) for x in shadow.gradients[agent][-1:]}
        # An algorithm may keep state where we cannot see it, so the last messages are handed on as well.
        targets |= dict(list(self._latest.items())[:_HANDED_ON])
        features = self._always | self._estimates | self._heard
        if not (self._stages or self._heard):
            raise Unsupported("messages, and this adversary receives none")
        rows = list(features.values())
        coefficients = regression.solve(*regression.moments(rows, list(targets.values()), len(rows[0]) - 2))
        self._stages.append(_Stage(shadow.heard.index, list(features), list(targets), coefficients))
        self._estimates, self._heard = dict(zip(targets, regression.combine(coefficients, rows))), {}

    def _step_size(self) -> float:
        if len(self._first_steps) < 2:
            return 1.0
        (gradient, before), (_, after) = self._first_steps
        step = float(((before - after) * gradient).sum() / gradient.square().sum())
        return step if 0 < step < torch.inf else 1.0

    def _growth(self, error: Tensor) -> float:
        """Quantizers are noisier on larger weights. One that seems to be zero may have moved, though."""
        places = [self._estimates[f"place {w}"].abs() for w in range(len(self._calls))]
        size = torch.stack(places).mean(0)
        moments = regression.moments([torch.ones_like(size), size], [error.square()], len(size))
        level, slope = regression.solve(*moments)[0].tolist()
        return 0.0 if slope <= 0 else slope / max(level, slope * float(size.mean()) / 2)

    def sums(self) -> tuple[Tensor, Tensor]:
        """(windows, runs, samples) each: the summed gradients as estimated, and as they were."""
        if not self._calls:
            raise Unsupported("a round in which the victim trains")
        names = [f"sum {w}" for w in range(len(self._calls))]
        found = torch.stack([self._estimates[name] for name in names])
        return found, torch.stack([self._truth[name] for name in names]).double()

    def result(self) -> Filter:
        found, real = self.sums()
        noises = torch.stack([_error(*pair).square().mean() for pair in zip(found, real)])
        noises = noises.clamp(min=_LEAST_NOISE * float(found.square().mean()) + 1e-60)
        total, truth = found.sum(0), real.sum(0)
        reading = regression.likeness(total, truth)
        growth = self._growth(_error(total, truth)) if reading < CLEAN else 0.0
        return Filter(self._stages, list(self._calls.values()), self._step_size(), noises, growth, reading)


def _error(estimate: Tensor, truth: Tensor) -> Tensor:
    """What of the estimate is no multiple of the truth."""
    return estimate - truth * (estimate * truth).sum() / (truth.square().sum() + 1e-300)


def fit(view: View, cast: Cast, windows: Sequence[range]) -> Filter:
    """The filter for the victim's summed gradient in each of `windows`, from all of the view's rounds."""
    shadows = ShadowRuns(view, cast, channels.watched(view), channels.senders_read(view))
    fitting = Fitting(view, shadows, windows)
    for shadow in shadows.rounds(view.rounds):
        fitting.add(shadow)
    return fitting.result()
