"""Two measures of how much of a track some images leave unexplained, given the victim's path."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gossipleak.attacks.estimators.track import Track
from gossipleak.attacks.solvers.paths import Path, Victim
from gossipleak.attacks.solvers.wide import WideLayer

Residual = Callable[[Tensor], Tensor]  # images (n, C, H, W) -> the share unexplained, in float64 on the CPU

_TINY = 1e-30
_SPARE_AXES = 3  # mixes of a wide layer's units that are kept, beyond one for each image
_RIDGE = 1e-2  # on the errors of steps with similar features, if nearly all is noise
_FEATURE_STEPS = 5  # a noisy track tells no more sets of features apart


def _precise(tensor: Tensor) -> Tensor:
    """In float64, which only the CPU is sure to have."""
    return tensor.cpu().double()


def _solve(gram: Tensor, overlap: Tensor, ridge: float) -> Tensor:
    damped = gram + torch.diag(ridge * gram.diagonal() + 1e-200)
    solution: Tensor = torch.linalg.solve_ex(damped, overlap)[0]
    return solution


def _centre(rows: Tensor, weights: Tensor) -> Tensor:
    return rows - weights @ rows / weights.sum()


@dataclass(frozen=True)
class Windows:
    """A track's displacements. Each one's precision is a factor for the window times one for the value."""

    observed: Tensor  # (K, D)
    by_window: Tensor  # (K,)
    by_value: Tensor  # (D,)
    centred: bool  # whether they shared an unknown offset, which has been removed

    @classmethod
    def of(cls, track: Track, start_known: bool) -> "Windows":
        by_window, by_value = track.precision.mean(1), track.precision.mean(0)
        centred = track.cumulative and not start_known
        observed = _centre(track.displacement, by_window) if centred else track.displacement
        return cls(observed, by_window / by_window.mean(), by_value / by_value.mean(), centred)

    def counted(self, path: Path) -> Tensor:
        """(K, steps) how much of each step is in each of `observed`."""
        return _centre(path.counted, self.by_window) if self.centred else path.counted

    def size(self, windows: Tensor) -> Tensor:
        """The weighted sum of squares of `windows`, (K, D)."""
        return _precise((windows.square() * self.by_value).sum(1)) @ _precise(self.by_window)


class GradientMisfit:
    """The track is a sum of gradients along the path, whose lengths least squares gives in closed form."""

    first_pass = 14  # evaluations for each image, after which the path is worth replaying

    def __init__(self, victim: Victim, windows: Windows) -> None:
        self._victim, self._windows = victim, windows
        self._total = float(windows.size(windows.observed)) + _TINY
        self.values = windows.observed.numel()

    def near(self, images: Tensor) -> Residual:
        """The residual on the path of `images`, which holds for others that are close to them."""
        windows, path = self._windows, self._victim.path(images)
        counted = windows.counted(path)
        trusted = counted.T * windows.by_window
        targets, shared = trusted @ windows.observed, trusted @ counted

        def residual(images: Tensor) -> Tensor:
            steps = self._victim.directions(path, images)
            with torch.no_grad():  # at their optimum, the lengths add nothing to the derivative
                weighted = steps * windows.by_value
                gram, overlap = (weighted @ steps.T) * shared, torch.linalg.vecdot(weighted, targets)
                lengths = _solve(_precise(gram), _precise(overlap), 1e-6).float().to(steps.device)
            return (
                windows.size(torch.addmm(windows.observed, counted * lengths, steps, alpha=-1)) / self._total
            )

        return residual


class FeatureMisfit:
    """Each step moves a dense layer by (errors at its units) x (its inputs, the images' features).

    With the errors left to least squares, only the features must be computed. They take one pass through the
    layers before, and unlike a ReLU network's gradient they change continuously with the images.
    """

    first_pass = 25

    def __init__(
        self, victim: Victim, windows: Windows, layer: WideLayer, generator: torch.Generator
    ) -> None:
        self._victim, self._windows, self._layer = victim, windows, layer
        precision = layer.dense.matrix(windows.by_value)
        weighted = layer.dense.matrix(windows.observed) * precision
        # The errors change little from step to step, so a few mixes of the units hold the signal.
        pooled = torch.tensordot(windows.by_window, weighted, 1) / precision.mean(0).sqrt()
        axes = _leading_axes(pooled, len(victim.labels) + _SPARE_AXES, generator)
        by_mix = axes.square().T @ precision
        self._mixes = _precise(axes.T @ weighted / by_mix)  # (K, mixes, features)
        self._by_feature = _precise(by_mix.mean(0))
        sizes = (self._mixes.square() @ self._by_feature).sum(1)
        self._total = float(sizes @ _precise(windows.by_window)) + _TINY
        self.values = self._mixes.numel()

    def near(self, images: Tensor) -> Residual:
        """The residual on the path of `images`, which holds for others that are close to them."""
        windows, path = self._windows, self._victim.path(images)
        if self._victim.track.cumulative:
            path = path.coarse(_FEATURE_STEPS)
        counted = _precise(windows.counted(path)).repeat_interleave(len(images), 1)
        trusted = counted.T * _precise(windows.by_window)
        targets, shared = torch.tensordot(trusted, self._mixes, 1), trusted @ counted

        def residual(images: Tensor, ridge: float) -> Tensor:
            features = _precise(self._layer.features(path.weights, images))
            weighted = features * self._by_feature
            gram, overlap = (weighted @ features.T) * shared, (targets @ weighted[..., None])[..., 0]
            return 1 - (_solve(gram, overlap, ridge) * overlap).sum() / self._total

        noise = float(residual(images, 1e-9))
        return lambda images: residual(images, _RIDGE * noise + 1e-9)


def _leading_axes(matrix: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """(rows, at most `count`) orthonormal, and near the leading left singular vectors, by power iteration."""
    matrix = matrix / (matrix.abs().max() + _TINY)
    axes = torch.randn(len(matrix), min(count, len(matrix)), generator=generator)
    for _ in range(4):
        axes = torch.linalg.qr((matrix @ (matrix.T @ axes.to(matrix.device))).cpu())[0]
    return axes.to(matrix.device)
