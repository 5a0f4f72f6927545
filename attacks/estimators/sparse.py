"""Single rounds, where a message leaves values out and gives the others exactly.

The general estimator would blur the two kinds of value. This one is fitted on the values that were sent.

Without error feedback, those are the round's gradient, and the others come out as zero. With it, as in CHOCO,
they are the sum of all steps so far. The others are then behind by what still waits to be sent, which is
less than a bound that the shadow runs measure.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from statistics import median_high

import torch
from torch import Tensor

from gossipleak.attacks.estimators import channels, regression, shadow_steps
from gossipleak.attacks.estimators.decoding import Reader
from gossipleak.attacks.estimators.estimate import Estimate, error_of
from gossipleak.attacks.estimators.roundwise import Roundwise
from gossipleak.attacks.estimators.shadow_steps import ShadowStep
from gossipleak.attacks.interface.view import View

_LAGS = 0, 1  # a step shows in the message of its own round, or of the next
_EXACT = 0.02  # the error at the sent values that rounding may cause
_FEWEST = 100  # sent values among the samples, so that a fit cannot be exact by chance
_LEFT_OUT = 0.1  # the share of a gradient's values that must be missing
_NEARLY_ALL = 0.999  # of the values that wait, which the bound covers


@dataclass(frozen=True)
class _Recipe:
    heard: list[str]
    coefficients: Tensor  # (1, heard)
    error: float  # at the sent values
    slack: float  # the bound on the others' error, over the median size of a sent value


@dataclass(frozen=True)
class Recipes:
    by_round: dict[int, _Recipe]  # the last one that each reads
    lag: int
    is_summed: bool  # whether there is error feedback


class _Heard:
    """A round's messages, with their running sums and the sums of those. Tensors are (runs, samples)."""

    def __init__(self, constants: dict[str, Tensor], victim: int, is_summed: bool) -> None:
        self._sums, self._victim, self._is_summed = dict(constants), victim, is_summed

    def add(self, heard: dict[str, Tensor]) -> tuple[dict[str, Tensor], Tensor | None]:
        """All that is at hand after the next round, and the victim's message in it."""
        if self._is_summed:
            for name, values in heard.items():
                once, twice = (f"{kind} {name.partition(':')[2]}" for kind in ("sum", "sum of sums"))
                self._sums[once] = values.double() + self._sums.get(once, 0)
                self._sums[twice] = self._sums[once] + self._sums.get(twice, 0)
        own = (values for name, values in heard.items() if f" from {self._victim} to " in name)
        return self._sums | heard, next(own, None)


@dataclass(frozen=True)
class Sparse(Roundwise):
    """It takes the victim's weights from the general estimator."""

    sparse: Recipes

    def read(self) -> Iterator[Estimate]:
        as_sent, device = self._as_sent(), self.view.model.device
        k, gradient, slack = -1, torch.empty(0), None
        for estimate in super().read():
            while k < estimate.round and (following := next(as_sent, None)):
                k, gradient, slack = following
            if k == estimate.round:
                slack = None if slack is None else slack.to(device)
                yield replace(estimate, gradient=gradient.to(device), slack=slack)

    def _as_sent(self) -> Iterator[tuple[int, Tensor, Tensor | None]]:
        view, recipes, reader = self.view, self.sparse, Reader(self.view)
        constants = {name: x.cpu() for name, x in reader.constants(view.start).items()}
        so_far, before = _Heard(constants, view.victim, recipes.is_summed), torch.zeros(1)
        for heard in view.stream(channels.senders_read(view)):
            known, own = so_far.add({name: values.cpu() for name, values in reader.of(heard).items()})
            recipe = recipes.by_round.get(heard.index)
            if recipe is None or own is None or not known.keys() >= set(recipe.heard):
                continue
            found = regression.combine(recipe.coefficients, [known[name] for name in recipe.heard])[0, 0]
            is_sent = own[0] != 0
            if recipes.is_summed:
                slack = recipe.slack * own[0, is_sent].abs().median().nan_to_num(0) * ~is_sent
                yield heard.index - recipes.lag, (found - before).float(), slack
                before = found
            else:
                yield heard.index - recipes.lag, found.float() * is_sent, None


def _recipe(known: dict[str, Tensor], own: Tensor, truth: Tensor) -> _Recipe | None:
    is_sent = own != 0
    is_left_out = ~is_sent & (truth != 0)
    if is_sent.sum() < _FEWEST or is_left_out.float().mean() < _LEFT_OUT:
        return None
    at_sent = [values[is_sent][None] for values in known.values()]
    coefficients = regression.solve(*regression.moments(at_sent, [truth[is_sent][None]], 1))
    (found,) = regression.combine(coefficients, list(known.values()))
    slack = (found - truth)[is_left_out].abs().quantile(_NEARLY_ALL) / own[is_sent].abs().median()
    return _Recipe(list(known), coefficients, error_of(found[is_sent], truth[is_sent]), float(slack))


def _recipes(
    view: View, constants: dict[str, Tensor], steps: Iterable[ShadowStep], lag: int, is_summed: bool
) -> Recipes:
    so_far, by_round = _Heard(constants, view.victim, is_summed), {}
    truths, total = deque[Tensor | None]([None] * (lag + 1), lag + 1), torch.zeros(1)
    for k, step in enumerate(steps):
        gradient = torch.stack(step.gradients).double().mean(0) if step.gradients else None
        total = total if gradient is None else total + gradient
        truths.append(total if is_summed and gradient is not None else gradient)
        (known, own), truth = so_far.add(step.heard), truths[0]
        if own is not None and truth is not None and (recipe := _recipe(known, own, truth)):
            by_round[k] = recipe
    return Recipes(by_round, lag, is_summed)


def fit(view: View, reads_adam: bool) -> Recipes | None:
    """None unless the victim's messages are sparse, and exact where they are not zero."""

    def as_read(steps: Iterable[ShadowStep]) -> Iterable[ShadowStep]:
        return shadow_steps.through_adam(steps, view.training) if reads_adam else steps

    constants, pilot_steps = shadow_steps.pilot(view)
    pilot_steps = list(as_read(pilot_steps))
    for is_summed, lag in product((False, True), _LAGS):
        errors = [
            one.error for one in _recipes(view, constants, pilot_steps, lag, is_summed).by_round.values()
        ]
        if 2 * len(errors) > len(pilot_steps) and median_high(errors) < _EXACT:
            constants, steps = shadow_steps.play(view)
            return _recipes(view, constants, as_read(steps), lag, is_summed)
    return None
