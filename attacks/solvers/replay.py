"""Tracking a model with no dense first layer, by a differentiable replay of the victim's steps.

The victim's first steps are replayed one by one, and each later window of rounds as one step. That gives the
weights along its path. With those held still, the track is a sum of gradients of the images, whose lengths
least squares gives in closed form. We fit the images to that, with each value weighted by its precision and
under a prior, then replay the path with the better images, and repeat.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from gossipleak.attacks.estimators.labels import infer
from gossipleak.attacks.estimators.track import Track
from gossipleak.attacks.interface.attack import Guess
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.attacks.priors.knowledge import Knowledge
from gossipleak.attacks.solvers import lbfgs

_PASSES = 3
_FIRST_STEPS, _FITTED = 8, 0.1  # replayed singly, until the victim gives its labels all but this probability
_RESOLUTION = 1e-7  # of float32: the least that a relative residual can mean


@dataclass(frozen=True)
class _Path:
    weights: Tensor  # (steps, D) where each step is taken
    shares: Tensor  # (steps, images) each image's part in it
    counted: Tensor  # (windows, steps) 1 where a window's displacement includes a step


class _Replay:
    def __init__(self, view: View, track: Track) -> None:
        self._view, self._track = view, track
        self.labels = infer(view, track.estimate(view.start))
        # Precisions are close to a product of one factor for the window and one for the value.
        self._by_window = track.precision.mean(1) / track.precision.mean()
        self._by_value = track.precision.mean(0) / track.precision.mean()
        self._total = self._size(track.displacement) + 1e-30

    def _size(self, windows: Tensor) -> Tensor:
        return (windows.square() * self._by_value).sum(1, dtype=torch.float64) @ self._by_window.double()

    def _doubt(self, weights: Tensor, images: Tensor) -> Tensor:
        """(images,) the probability that the model gives to wrong labels."""
        chances = self._view.model.logits(weights[None], images[None])[0].softmax(1)
        return chances.scatter(1, self.labels[:, None], 0).sum(1) + 1e-20

    def _steps(self, weights: Tensor, shares: Tensor, images: Tensor) -> Tensor:
        """(steps, D) gradients whose error has a set size: a fitted victim's is too small to follow."""

        def error(logits: Tensor) -> Tensor:
            own = functional.one_hot(self.labels, logits.shape[2])
            return (logits.masked_fill(own.bool(), -torch.inf).softmax(2) - own) * shares[..., None]

        return self._view.model.pullback(weights, images.expand(len(weights), *images.shape), error)

    def path(self, images: Tensor) -> _Path:
        track, start, windows = self._track, self._view.start, len(self._by_window)
        taken: list[tuple[Tensor, Tensor]] = []

        def take(weights: Tensor) -> tuple[Tensor, float]:
            doubt = self._doubt(weights, images)
            taken.append((weights, doubt / doubt.sum()))
            return self._steps(weights[None], taken[-1][1][None], images)[0], float(doubt.mean())

        counted = torch.eye(windows, device=images.device)
        if not track.cumulative or start is None:  # the messages are the weights
            for weights in track.weights:
                take(weights)
        else:
            moved = torch.zeros_like(start)
            for _ in range(_FIRST_STEPS):
                step, doubt = take(start - moved)
                moved = moved + track.step_size * doubt * step
                if self._doubt(start - moved, images).mean() < _FITTED:
                    break
            for before, z, observed in zip([start, *track.weights], track.weights, track.displacement):
                weights = (before + z) / 2 - moved
                step = take(weights)[0]
                weighted = step * self._by_value
                length = (weighted @ (observed - moved) / (weighted @ step + 1e-30)).clamp(min=0)
                taken.pop()
                moved = moved + length * take(weights - length * step / 2)[0]
            counted = torch.cat([counted.new_ones(windows, len(taken) - windows), counted.cumsum(0)], 1)
        weights, shares = map(torch.stack, zip(*taken))
        return _Path(weights, shares, counted)

    def residual(self, path: _Path, images: Tensor) -> Tensor:
        """The share of the track that the best lengths leave unexplained."""
        steps, observed = self._steps(path.weights, path.shares, images), self._track.displacement
        with torch.no_grad():  # at their optimum, the lengths add nothing to the derivative
            weighted, counted = steps * self._by_value, path.counted * self._by_window[:, None]
            gram = ((weighted @ steps.T) * (path.counted.T @ counted)).double()
            overlap = ((weighted @ observed.T) * counted.T).sum(1).double()
            ridge = torch.diag(1e-5 * gram.diagonal() + 1e-200)
            lengths = torch.linalg.solve(gram + ridge, overlap).float()
        return self._size(torch.addmm(observed, path.counted * lengths, steps, alpha=-1)) / self._total


def invert(view: View, track: Track, knowledge: Knowledge, iterations: int) -> Guess:
    if track.cumulative and view.start is None:
        raise Unsupported("the public start, or a dense first layer")
    replay, shape = _Replay(view, track), (view.images, *view.model.shape)
    noise = torch.rand(shape, generator=view.generator()).to(view.model.device)
    point = (knowledge.typical(replay.labels, noise) + 0.02 * noise).view(1, -1)
    passes = min(_PASSES, iterations) if track.cumulative or view.images > 1 else 1
    for _ in range(passes):
        path = replay.path(point.view(shape))

        def objective(points: Tensor, _: Tensor, path: _Path = path) -> Tensor:
            # The log is the likelihood with the noise level unknown, so the prior fades as the fit improves.
            fit = (
                track.displacement.numel()
                / 2
                * (replay.residual(path, points.view(shape)) + _RESOLUTION).log()
            )
            return fit.float() + knowledge.energy(points.view(1, *shape), replay.labels[None])

        box = lbfgs.unit_box(point, point.shape[1])
        point = lbfgs.minimize(objective, point, box, iterations // passes, -torch.inf, 0)[0]
    return Guess(point.view(shape), float(replay.residual(path, point.view(shape))))
