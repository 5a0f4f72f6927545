"""The general estimator for single rounds: each round's gradient from the few rounds around it.

Two regressions on shadow runs serve each round. The first gives the victim's model. Where messages are not
models, it builds on the models of the rounds before. The second gives the gradient that was taken there.
Where messages show Adam's steps better than they show the gradients, it reads those steps.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from statistics import median_high

import torch
from torch import Tensor

from gossipleak.attacks.estimators import channels, regression, shadow_steps
from gossipleak.attacks.estimators.decoding import Reader
from gossipleak.attacks.estimators.estimate import ROUNDING, Estimate, error_of
from gossipleak.attacks.estimators.readability import Fitted
from gossipleak.attacks.estimators.shadow_steps import RUNS, ShadowStep
from gossipleak.attacks.interface.view import Unsupported, View

_BEFORE = 2  # rounds before a gradient's own that are read for it: momentum takes two
LAGS = (0, 1, 2)  # and those after it: it shows at once, in the next model, or once that one's key has come
_AS_GOOD = 0.8  # of the best signal-to-noise ratio, with which a shorter lag is preferred
_FAINT = (1 - 0.25**2) ** 0.5  # the error at a cosine of 0.25, past which the regression's own noise prevails
_EXACT = 1e-5  # share of a mix's variance that may be unexplained, for it to count as free of all else
_NEGLIGIBLE = 1e-8  # of the strongest mix's variance: a weaker mix is float32's rounding
_OWN_SHARE = 1e-2  # of a mix, at least, that is this round's gradients


@dataclass(frozen=True)
class _Recipe:
    heard: list[str]
    builds_on: int  # how many earlier models the first regression takes
    for_place: Tensor  # (1 or 2, heard + builds_on): that of the first local step, and of the last
    for_gradient: Tensor  # (1, heard + 1), the last for the model
    error: float


@dataclass(frozen=True)
class Recipes:
    by_round: dict[int, _Recipe]  # the last one that each reads
    lag: int
    adam_error: float | None = None  # where Adam's steps are read, the error of taking them for gradients

    @property
    def error(self) -> float:
        """Of a typical round."""
        return median_high(recipe.error for recipe in self.by_round.values())


class _Surroundings:
    """What is at hand for one gradient. Tensors are (runs, samples)."""

    def __init__(self, constants: dict[str, Tensor], lag: int) -> None:
        self._constants = constants
        self.rounds = deque[dict[str, Tensor]](maxlen=_BEFORE + 1 + lag)
        self.places = deque[Tensor](maxlen=_BEFORE)  # the victim's last models, as estimated

    def known(self) -> dict[str, Tensor]:
        return self._constants | {name: values for one in self.rounds for name, values in one.items()}


@dataclass(frozen=True)
class Roundwise(Fitted[Iterator[Estimate]]):
    recipes: Recipes

    @property
    def error(self) -> float:
        return max(self.recipes.error, self.recipes.adam_error or 0)

    def read(self) -> Iterator[Estimate]:
        view, reader = self.view, Reader(self.view)
        window = _Surroundings(
            {name: x.cpu() for name, x in reader.constants(view.start).items()}, self.recipes.lag
        )
        for heard in view.stream(channels.senders_read(view)):
            window.rounds.append({name: values.cpu() for name, values in reader.of(heard).items()})
            known, recipe = window.known(), self.recipes.by_round.get(heard.index)
            if recipe is None:
                continue
            if not known.keys() >= set(recipe.heard) or len(window.places) < recipe.builds_on:
                window.places.clear()  # a recording has a gap
                continue
            rows = [known[name] for name in recipe.heard]
            place, *last = regression.combine(
                recipe.for_place, rows + list(window.places)[: recipe.builds_on]
            )
            (gradient,) = regression.combine(recipe.for_gradient, [*rows, place])
            window.places.appendleft(place)
            device = view.model.device
            yield Estimate(
                gradient[0].float().to(device),
                place[0].float().to(device),
                error=max(recipe.error, self.recipes.adam_error or 0),
                round=heard.index - self.recipes.lag,
                last_weights=last[0][0].float().to(device) if last else None,
                is_rescaled=self.recipes.adam_error is not None,
            )


def _mix(variance: Tensor, explained: Tensor, own: int) -> Tensor:
    """(gradients,) the mean of the first `own`, a round's; or another mix, if only that can be read exactly.

    With momentum and local steps together, or with a mask that never changes, no message shows that mean
    alone. Some mix of this round's gradients and the last one's can still be free of all else.
    Both matrices are (gradients, gradients): their second moments, and those of their estimates.
    """

    def is_exact(mix: Tensor) -> bool:
        return bool(1 - mix @ explained @ mix / (mix @ variance @ mix) <= _EXACT)

    mean = (torch.arange(len(variance)) < own).double() / own
    if is_exact(mean):
        return mean
    for count in (own, len(variance)):  # a mix of fewer rounds holds fewer images
        strengths, axes = torch.linalg.eigh(variance[:count, :count])
        whiten = axes * torch.where(strengths > _NEGLIGIBLE * strengths[-1], strengths.rsqrt(), 0)
        best = whiten @ torch.linalg.eigh(whiten.T @ explained[:count, :count] @ whiten)[1][:, -1]
        best = torch.nn.functional.pad(best, (0, len(variance) - count))
        weight = best[:own].sum()
        if is_exact(best) and weight.abs() > _OWN_SHARE * best.abs().sum():
            return best / weight
    return mean


def _recipe(window: _Surroundings, step: ShadowStep, earlier: list[Tensor]) -> _Recipe:
    """For the gradients of `step`. It is fitted on the first runs, and its error is that of the last."""
    known = window.known()
    rows, gradients = list(known.values()), step.gradients + earlier
    exact = bool(regression.unexplained(rows, step.places[:1]) < ROUNDING**2 / 1000)
    before = [] if exact else list(window.places)
    ends = step.places[:1] + step.places[1:][-1:]
    for_place = regression.solve(*regression.moments(rows + before, ends, RUNS))
    place = regression.combine(for_place, rows + before)[0]
    window.places.appendleft(place)

    gram, cross = regression.moments([*rows, place], gradients, RUNS)
    for_each = regression.solve(gram, cross)
    variance = regression.moments(gradients, gradients[:1], RUNS)[0]
    mix = _mix(variance, for_each @ cross, len(step.gradients))[None]
    (found,) = regression.combine(mix @ for_each, [*rows, place])
    (real,) = regression.combine(mix, gradients)
    return _Recipe(list(known), len(before), for_place, mix @ for_each, error_of(found[-RUNS:], real[-RUNS:]))


def _recipes(constants: dict[str, Tensor], steps: Iterable[ShadowStep], lag: int) -> Recipes:
    window, by_round = _Surroundings(constants, lag), {}
    recent = deque([ShadowStep({}, [], [])] * (lag + 2), lag + 2)  # from the round before the gradient's
    for k, step in enumerate(steps):
        window.rounds.append(step.heard)
        recent.append(step)
        if recent[1].gradients and any(window.rounds):
            by_round[k] = _recipe(window, recent[1], recent[0].gradients)
    return Recipes(by_round, lag)


def _signal_to_noise(recipes: Recipes) -> float:
    return 1 / max(recipes.error, ROUNDING) ** 2 - 1


def _best_lag(constants: dict[str, Tensor], steps: list[ShadowStep]) -> Recipes | None:
    pilots = [pilot for lag in LAGS if (pilot := _recipes(constants, steps, lag)).by_round]
    enough = _AS_GOOD * max(map(_signal_to_noise, pilots), default=0)
    return next((pilot for pilot in pilots if _signal_to_noise(pilot) >= enough), None)


def fit(view: View) -> Recipes:
    constants, pilot_steps = shadow_steps.pilot(view)
    pilot, adam_error = _best_lag(constants, pilot_steps), None
    if pilot and view.training.is_adam:
        of_adam = _best_lag(constants, list(shadow_steps.through_adam(pilot_steps, view.training)))
        if of_adam and _AS_GOOD * _signal_to_noise(of_adam) > _signal_to_noise(pilot):
            pilot, adam_error = of_adam, pilot.error
    lag = pilot.lag if pilot else 1  # an algorithm may talk only later
    constants, steps = shadow_steps.play(view, loud=pilot is not None and pilot.error > _FAINT)
    if adam_error is not None:
        steps = shadow_steps.through_adam(steps, view.training)
    recipes = _recipes(constants, steps, lag)
    if not recipes.by_round:
        raise Unsupported("messages, and this adversary receives none")
    return replace(recipes, adam_error=adam_error)
