"""What a layer's inputs look like: a Gaussian of a few principal components, inside a box."""

from dataclasses import dataclass

import torch
from torch import Tensor

_AXES, _ITERATIONS = 200, 3  # that are kept, and the passes over the examples that find them
# The rest were tuned on the tuning images.
_SHRUNK_AXES = 96  # along which `denoise` keeps more than elsewhere
_LEAST_FLOOR = 0.02  # of a value's mean variance
_TRUST = 0.3  # in the Gaussian. At full trust a guess drifts from its own image to a typical one
_SPARSITY = 0.4  # the push to the background, for a value that always lies there, per standard deviation
_RIDGE = 0.006  # of the total variance: weaker axes are not amplified in whitening


@dataclass(frozen=True)
class Components:
    """Vectors are (..., width)."""

    mean: Tensor
    axes: Tensor  # (width, K), the strongest first
    variances: Tensor  # (K,) along them
    variance: float  # summed over the width
    low: Tensor  # (width,) each
    high: Tensor
    sparsity: Tensor  # (width,) how often each value lies at the background, negative if that is `high`

    @classmethod
    def fit(cls, examples: Tensor, low: Tensor, high: Tensor) -> "Components":
        """From `examples`, (n, width), which lie between `low` and `high`."""
        mean = examples.mean(0)
        centred = (examples - mean) / len(examples) ** 0.5
        # Subspace iteration, from a start that is the same in every run.
        axes = centred[:_AXES].T
        for _ in range(_ITERATIONS):
            axes = torch.linalg.qr(centred.T @ (centred @ axes)).Q
        _, deviations, turn = torch.linalg.svd(centred @ axes, full_matrices=False)
        axes, variances = axes @ turn.T, deviations.square()
        variance = max(float(centred.square().sum()), torch.finfo().eps)
        at_low, at_high = (examples <= low).float().mean(0), (examples >= high).float().mean(0)
        sparsity = at_low if at_low.sum() >= at_high.sum() else -at_high
        return cls(mean, axes, variances, variance, low, high, sparsity)

    def draw(self, count: int, spread: float, rng: torch.Generator) -> Tensor:
        """(count, width) vectors that stray from the mean `spread` times as far as real ones do."""
        along = torch.randn(count, len(self.variances), generator=rng).to(self.mean.device)
        return (self.mean + spread * (along * self.variances.sqrt()) @ self.axes.T).clamp(self.low, self.high)

    def denoise(self, noisy: Tensor, noise: Tensor) -> Tensor:
        """The likely vectors behind `noisy`, whose values have errors of variance `noise`, (..., 1).

        A push towards the background, then a Wiener filter, then the box.
        """
        width, axes, variances = len(self.mean), self.axes[:, :_SHRUNK_AXES], self.variances[:_SHRUNK_AXES]
        floor = max(2 * (self.variance - float(variances.sum())), _LEAST_FLOOR * self.variance) / width
        push = _SPARSITY * self.sparsity / (self.variance / width) ** 0.5
        centred = (noisy - self.mean).addcmul_(noise, push, value=-1)
        kept_elsewhere = floor / (floor + _TRUST * noise)
        kept_along = (variances + floor) / (variances + floor + _TRUST * noise)
        filtered = ((centred @ axes) * (kept_along - kept_elsewhere)) @ axes.T
        return filtered.addcmul_(centred, kept_elsewhere).add_(self.mean).clamp_(self.low, self.high)

    def whitening(self) -> Tensor:
        """(width, K) takes centred vectors to coordinates in which unrelated ones are near orthogonal."""
        return self.axes / (self.variances + _RIDGE * self.variance).sqrt()
