"""Tracking a model with no dense first layer, by a differentiable replay of the victim's steps.

Each window of rounds is replayed as one step of free length, taken at the weights that the public path and the
earlier steps give. The loss is the likelihood of the track, each value weighted by its precision, plus a prior.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from attacks import labels
from attacks.base import Guess
from attacks.estimators.track import Track, track
from attacks.model import Model, label_error
from attacks.solvers import lbfgs
from attacks.tracking.knowledge import Knowledge
from attacks.view import Unsupported, View

_LENGTH_SCALE = 0.5  # of the step-length variables
_RESOLUTION = 1e-7  # of float32: the least that a relative residual can mean


def _step(model: Model, weights: Tensor, images: Tensor, guessed: Tensor, length: Tensor) -> Tensor:
    def error(logits: Tensor) -> Tensor:
        # Unit length, because a victim that has fitted its image has an error too small to optimize through.
        wrong = logits.scatter(2, guessed[..., None], -torch.inf).softmax(2)
        return label_error(guessed, 1.0)(wrong.clamp(min=1e-30).log()) * length[..., None]

    return model.pullback(weights, images, error)


def invert(views: Sequence[View], rounds: int | None, knowledge: Knowledge, iterations: int) -> list[Guess]:
    tracks = [track(view, rounds) for view in views]
    if tracks[0].cumulative and views[0].start is None:
        raise Unsupported("the public start, or a dense first layer")
    model, cumulative = views[0].model, tracks[0].cumulative
    guessed = torch.stack([labels.infer(view, one.estimate(view.start)) for view, one in zip(views, tracks)])
    observed, precision, path = _stack(views, tracks)
    total = (precision * observed.square()).sum((1, 2)) + 1e-30
    shape = (views[0].images, *model.shape)
    first = knowledge.typical(guessed, observed.new_empty(len(views), *shape))
    noise = torch.stack([torch.rand(shape, generator=view.generator()) for view in views]).to(first)
    first, pixels = first + 0.02 * noise, first[0].numel()

    def residual(images: Tensor, lengths: Tensor, rows: Tensor) -> Tensor:
        moved, unexplained = torch.zeros_like(observed[rows, 0]), total.new_zeros(len(rows))
        for k in range(observed.shape[1]):
            moved = moved * cumulative
            moved = moved + _step(model, path[rows, k] - moved, images, guessed[rows], lengths[:, k])
            unexplained = unexplained + (precision[rows, k] * (observed[rows, k] - moved).square()).sum(1)
        return unexplained / total[rows]

    unit = _first_length(model, path[:, 0], first, guessed, observed, precision)

    def unpack(points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lengths = points[:, pixels:].view(len(rows), -1, views[0].images)
        return points[:, :pixels].view(-1, *shape), unit[rows, None, None] * _LENGTH_SCALE * lengths, rows

    def objective(points: Tensor, rows: Tensor) -> Tensor:
        # The log is the likelihood with the noise level left unknown, so the prior fades as the fit improves.
        fit = observed[0].numel() / 2 * (residual(*unpack(points, rows)) + _RESOLUTION).log()
        return fit + knowledge.energy(points[:, :pixels].view(-1, *shape), guessed[rows])

    lengths = first.new_full((len(views), observed.shape[1], views[0].images), 0.3 / _LENGTH_SCALE)
    lengths[:, 0] = 1 / _LENGTH_SCALE
    points = torch.cat([first.flatten(1), lengths.flatten(1)], 1)
    points = lbfgs.minimize(objective, points, lbfgs.unit_box(points, pixels), iterations, -torch.inf, 0)[0]
    found = unpack(points, torch.arange(len(views), device=points.device))
    return [Guess(images, left) for images, left in zip(found[0], residual(*found).tolist())]


def _stack(views: Sequence[View], tracks: Sequence[Track]) -> tuple[Tensor, Tensor, Tensor]:
    """(trials, windows, D) each: displacements, precisions, and the weights that each window's step begins from."""
    path = torch.stack([one.weights for one in tracks])
    for row, view in enumerate(views):
        if tracks[row].cumulative and view.start is not None:
            path[row, 0] = view.start  # most of the first window's steps come at its very beginning
    return (
        torch.stack([one.displacement for one in tracks]),
        torch.stack([one.precision for one in tracks]),
        path,
    )


def _first_length(
    model: Model, weights: Tensor, images: Tensor, guessed: Tensor, observed: Tensor, precision: Tensor
) -> Tensor:
    """(trials,) the length of the one step that best explains the first window."""
    step = _step(model, weights, images, guessed, torch.ones_like(guessed, dtype=images.dtype))
    weighted = precision[:, 0] * step
    return (weighted * observed[:, 0]).sum(1).abs() / ((weighted * step).sum(1) + 1e-30)
