"""Fits one set of images to all the sums of a run. Stacked, 16 rounds of 64 units are one layer of 1,024.

The stacked sums are Y, (K units, width). The model gives the direction of each image's error at each time.
Its size is free, since nobody knows how often the image was drawn. Mixed over time, those errors are A,
(n, K units), and they may stray by C at a price. For images X, (n, width), the fit minimizes

    |W (Y - (A + C)^T X)|^2 + price |C W|^2 + variance (prior of X and of the sizes)

W whitens the errors, which are much alike within a class. The variance stands for the noise and for all that
is not yet explained, and falls as the fit goes on. Each step solves for C, and then moves X and the sizes by
Adam. Adam's steps stay long, so the guesses wander among the sets that fit. Their running mean is returned.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gossipleak.attacks.priors.knowledge import Knowledge
from gossipleak.attacks.whole_set.ink_layer import InkLayer
from gossipleak.attacks.whole_set.sums import Sums
from gossipleak.gossip.rounds.examples import Examples

# All were tuned on the tuning images. Each image's whitened errors have about unit length.
_FIRST_PRICE, _LAST_PRICE = 500.0, 100.0
_STRAY = 0.015  # the squared length of an image's C
_AXES, _RIDGE = 256, 1.0  # of the errors that are whitened, and the variance added, over their mean variance
_KNOWN_PRICE = 0.05  # of an image that is known, over the others'. So its errors take out nearly all its part
_IMAGE_STEP, _SIZE_STEP, _BETAS = 0.4, 0.1, (0.9, 0.98)  # of Adam
_PRICE_OF_ROUND, _PRICE_OF_IMAGE = 60.0, 2.0  # of a squared log of a size: in one round, and in all
_MEMORY = 0.1  # the share of the steps that the running mean covers
_POWER_STEPS = 2  # of the subspace iteration that finds those axes
_TINY = 1e-30


@dataclass(frozen=True)
class _Whitening:
    """Of vectors (..., K units). It has few axes, so its cost grows only as the rounds do."""

    axes: Tensor  # (K units, axes)
    factors: Tensor  # (axes,)
    scale: Tensor

    @classmethod
    def fit(cls, errors: Tensor, noise: float) -> "_Whitening":
        """From typical `errors`, (n, K units). `noise` is the variance under which they cannot be seen."""
        axes = errors[:_AXES].T
        for _ in range(_POWER_STEPS):
            axes = torch.linalg.qr(errors.T @ (errors @ axes)).Q
        _, lengths, turn = torch.linalg.svd(errors @ axes, full_matrices=False)
        ridge = _RIDGE * errors.square().mean() + noise + _TINY
        unscaled = cls(axes @ turn.T, (1 + lengths.square() / len(errors) / ridge).rsqrt(), torch.ones(()))
        length = unscaled(errors).square().sum(1).mean().sqrt()
        return cls(unscaled.axes, unscaled.factors, 1 / (length + _TINY))

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.scale * (vectors + (vectors @ self.axes * (self.factors - 1)) @ self.axes.T)

    def undo(self, vectors: Tensor) -> Tensor:
        return (vectors + (vectors @ self.axes * (1 / self.factors - 1)) @ self.axes.T) / self.scale


class SetFit:
    def __init__(self, ink: InkLayer, sums: Sums, knowledge: Knowledge, images: int) -> None:
        self._ink, self._sums, self._knowledge, self._images = ink, sums, knowledge, images
        typical = sums.mixed(ink.errors(sums.weights, ink.examples.images, ink.examples.labels))
        self._whiten = _Whitening.fit(typical, sums.noise / images)
        self._noise = sums.noise * float(self._whiten.scale) ** 2

    def _target(self, values: Tensor) -> Tensor:
        """(width, K units)"""
        return self._whiten(values.flatten(0, 1).T)

    def run(self, start: Examples, known: int, steps: int, progress: Callable[[float], None]) -> Examples:
        """The guesses after the first `known`, which stay as they are. Those that explain most come first."""
        sums, labels, count = self._sums, start.labels, len(start.labels)
        images, mean = start.images.clone().requires_grad_(), start.images.clone()
        times, energy = len(sums.weights), self._knowledge.energy(labels[None])
        shapes = (times, count, 1), (1, count, 1), (times, 1, 1)
        of_round, of_image, of_time = logs = [mean.new_zeros(shape, requires_grad=True) for shape in shapes]
        optimizer = torch.optim.Adam(logs, _SIZE_STEP, _BETAS)
        optimizer.add_param_group({"params": images, "lr": _IMAGE_STEP})
        target, share = self._target(sums.values), self._images / count
        stray = _STRAY / target.shape[1]
        relative = mean.new_ones(count, 1)
        relative[:known] = _KNOWN_PRICE

        for step in range(steps):
            variance = self._noise + stray * _FIRST_PRICE * (_LAST_PRICE / _FIRST_PRICE) ** (step / steps)
            prices = relative * variance / stray
            with torch.enable_grad():
                sizes = share * (of_round + of_image + of_time).exp()
                modelled = self._whiten(sums.mixed(sizes * self._ink.errors(sums.weights, images, labels)))
                rows = self._ink.rows(images)

            gram = rows @ rows.T
            strays = torch.linalg.inv(gram + prices.diagflat()) @ (rows @ target - gram @ modelled)
            errors = modelled + strays
            on_rows = errors @ errors.T @ rows - errors @ target.T

            with torch.enable_grad():
                misfit = (rows * on_rows).sum() - (modelled * prices * strays).sum()
                of_sizes = (
                    _PRICE_OF_ROUND * of_round.square().sum() + _PRICE_OF_IMAGE * of_image.square().sum()
                )
                of_images = energy(images[None], labels.new_zeros(1)).sum()
                optimizer.zero_grad()
                (misfit / variance + of_sizes / 2 + of_images).backward()
            if sums.aim is not None and step % sums.aim_every == 0:
                guessed = self._whiten.undo(errors).T @ rows
                target = self._target(sums.aim(guessed.view_as(sums.values)))
            optimizer.step()
            images.nan_to_num_(0).clamp_(0, 1)
            images[:known] = start.images[:known]
            mean.lerp_(images, min(1 / (_MEMORY * steps), 1))
            progress(step / steps)
        order = known + errors[known:].norm(dim=1).argsort(descending=True, stable=True)
        return Examples(mean[order], labels[order])
