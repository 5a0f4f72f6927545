"""Tracking a model with no dense first layer, by replaying the victim's steps.

Replaying candidate images gives the weights along the victim's path. With those held still, we fit the images
to the track, under a prior. Then we replay the path with the better images, and repeat until they settle.
Where the model has a wide dense layer, its features are fitted before, or instead of, the whole gradient.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gossipleak.attacks.estimators.labels import infer
from gossipleak.attacks.estimators.track import Track
from gossipleak.attacks.interface.attack import Guess
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.attacks.priors.knowledge import Knowledge
from gossipleak.attacks.solvers import lbfgs
from gossipleak.attacks.solvers.misfits import FeatureMisfit, GradientMisfit, Residual, Windows
from gossipleak.attacks.solvers.objectives import require_second_derivative
from gossipleak.attacks.solvers.paths import Victim
from gossipleak.attacks.solvers.wide import WideLayer

Energy = Callable[[Tensor], Tensor]

_PRECISE = 0.1  # under this residual there is fine detail to gain
_PRECISE_EFFORT = 5  # times the usual evaluations
_LAST_CHANGE = 0.003  # a pass is the last if the images change by a share under this or the residual
_RESOLUTION = 1e-9  # the least that a residual can mean in float32
_GRAIN, _MOST_GRAIN = 0.2, 0.15  # noise left in a pixel: this times the residual, up to a limit


def invert(view: View, track: Track, knowledge: Knowledge, iterations: int) -> Guess:
    """The images, (view.images, C, H, W), that best explain `track`.

    Each fit takes at most `iterations` evaluations, or five times as many if the track is precise.
    """
    require_second_derivative(view.model)
    windows = Windows.of(track, start_known=view.start is not None)
    if windows.centred and len(windows.observed) < 2:
        raise Unsupported("the public start, a dense first layer, or more rounds")
    labels = _labels(view, track, windows)
    victim, energy = Victim(view.model, labels, track, view.start, windows.by_value), knowledge.energy(labels)
    noise = torch.rand(view.images, *view.model.shape, generator=view.generator()).to(view.model.device)
    images = (knowledge.typical(labels, noise) + 0.02 * noise).clamp(0, 1)

    guess = _search(view, victim, windows, energy, images, iterations)
    if not guess.residual > _PRECISE:
        return guess
    grain = min(_GRAIN * guess.residual, _MOST_GRAIN)
    clean = torch.stack([knowledge.denoise(image, grain) for image in guess.images])
    return replace(guess, images=clean.clamp(0, 1))


def _search(
    view: View, victim: Victim, windows: Windows, energy: Energy, images: Tensor, iterations: int
) -> Guess:
    by_gradients, layer = GradientMisfit(victim, windows), WideLayer.of(view.model)
    if layer is not None and layer.dense.outputs > view.images:
        by_features = FeatureMisfit(victim, windows, layer, view.generator("axes"))
        guess = _fit(by_features, energy, images, iterations)
        if guess.residual > _PRECISE and victim.track.cumulative:  # the other layers would add only cost
            return guess
        images = guess.images
    return _fit(by_gradients, energy, images, iterations)


def _labels(view: View, track: Track, windows: Windows) -> Tensor:
    if not windows.centred:
        return infer(view, track.estimate(view.start))
    # The unknown start is in every displacement, so the gradient shows only in how they grow.
    steps, weights = windows.by_window.new_tensor(track.steps), windows.by_window
    ahead = steps - weights @ steps / weights.sum()
    slope = (weights * ahead) @ windows.observed / (weights @ ahead.square())
    return infer(view, replace(track.estimate(track.state), gradient=slope))


def _fit(misfit: GradientMisfit | FeatureMisfit, energy: Energy, images: Tensor, iterations: int) -> Guess:
    """Passes grow longer, since the path changes less and less."""
    spent, budget = 0, iterations
    while True:
        residual, before = misfit.near(images), images
        evaluations = min(max(misfit.first_pass * len(images), spent), budget - spent)
        images = _descend(residual, misfit.values, energy, images, evaluations)
        spent += evaluations
        left = float(residual(images))
        if left < _PRECISE:
            budget = _PRECISE_EFFORT * iterations
        change = float((images - before).norm() / images.norm())
        if spent >= budget or not change > max(left, _LAST_CHANGE):
            return Guess(images, left)


def _descend(residual: Residual, values: int, energy: Energy, images: Tensor, evaluations: int) -> Tensor:
    def objective(points: Tensor, _: Tensor) -> Tensor:
        # The log is the likelihood with the noise level unknown, so the prior fades as the fit improves.
        candidates = points.view_as(images)
        fit = values / 2 * (residual(candidates) + _RESOLUTION).log()
        return fit.float().to(points.device) + energy(candidates)

    start = images.reshape(1, -1)
    box = lbfgs.unit_box(start, images.numel())
    return lbfgs.minimize(objective, start, box, evaluations, -torch.inf, 0)[0].view_as(images)
