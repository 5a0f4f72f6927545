"""Tracking a model with no dense first layer, by replaying the victim's steps.

Replaying candidate images gives the weights along the victim's path. With those held still, we fit the images
to the track, under a prior. Then we replay the path with the better images, and repeat until they settle.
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
from gossipleak.attacks.solvers.paths import Victim
from gossipleak.attacks.solvers.wide import WideLayer

Energy = Callable[[Tensor], Tensor]

_FIRST_PASS = 10  # evaluations for each image
_PRECISE, _PRECISE_EFFORT = 0.1, 5  # under this residual there is detail to gain, for this many times the work
_SETTLED = 0.3  # times the residual: a pass that changes the images by a smaller share is the last
_SOLVED = 1e-5  # a residual that leaves nothing to see
_RESOLUTION = 1e-9  # the least that a residual can mean in float32


def invert(view: View, track: Track, knowledge: Knowledge, iterations: int) -> Guess:
    """The images that best explain `track`, in at most `iterations` evaluations, or more if it is precise."""
    windows = Windows.of(track, start_known=view.start is not None)
    if windows.centred and len(windows.observed) < 2:
        raise Unsupported("the public start, a dense first layer, or more rounds")
    labels = _labels(view, track, windows)
    victim, energy = Victim(view.model, labels, track, view.start, windows.by_value), knowledge.energy(labels)
    noise = torch.rand(view.images, *view.model.shape, generator=view.generator()).to(view.model.device)
    images = (knowledge.typical(labels, noise) + 0.02 * noise).clamp(0, 1)

    by_gradients, layer = GradientMisfit(victim, windows), WideLayer.of(view.model)
    if layer is None or layer.dense.outputs <= view.images:
        return _fit(by_gradients, energy, images, iterations)
    by_features = FeatureMisfit(victim, windows, layer, view.generator("axes"))
    images = _fit(by_features, energy, images, iterations).images
    residual = float(by_gradients.near(images)(images))
    if track.cumulative or residual < _SOLVED:
        return Guess(images, residual)
    return _fit(by_gradients, energy, images, iterations)  # the other layers may know what the features lose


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
        evaluations = min(max(_FIRST_PASS * len(images), spent), budget - spent)
        images = _descend(residual, misfit.values, energy, images, evaluations)
        spent += evaluations
        left = float(residual(images))
        if left < _PRECISE:
            budget = _PRECISE_EFFORT * iterations
        change = float((images - before).norm() / images.norm())
        if _LOG: print(f"[{type(misfit).__name__[0]}{evaluations} {left:.1e} {change:.3f}]", end="")
        if spent >= budget or not change > _SETTLED * max(left, _FLOOR):
            return Guess(images, left)

_LOG=False
_FLOOR=0.01

def _descend(residual: Residual, values: int, energy: Energy, images: Tensor, evaluations: int) -> Tensor:
    def objective(points: Tensor, _: Tensor) -> Tensor:
        # The log is the likelihood with the noise level unknown, so the prior fades as the fit improves.
        candidates = points.view_as(images)
        fit = values / 2 * (residual(candidates) + _RESOLUTION).log()
        return fit.float().to(points.device) + energy(candidates)

    start = images.reshape(1, -1)
    box = lbfgs.unit_box(start, images.numel())
    return lbfgs.minimize(objective, start, box, evaluations, -torch.inf, 0)[0].view_as(images)
