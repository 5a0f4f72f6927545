"""Spaces spanned by a dense layer's inputs, each known only as well as the noise in a gradient allows.

The gradient of a dense layer is sum_i delta_i x_i^T. While a batch has fewer images than the layer has units,
the gradient's rows therefore span the batch's inputs x_i. Everything here is on the CPU.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor

SHARP = 0.02  # the largest relative error of a vector that may pass as an input
FAINT = 0.1  # a direction with more error than this tells nothing
_ROUNDING = 1e-3  # the smallest angle that a float32 cosine resolves
_CLEAR = 2.0  # how many times the noise a length must be to count as more than noise
_APART = 6.0  # the same for a direction to count as not shared. One that is missed leaves a mixture.
_GAP = 10.0  # the ratio of two singular values in a row at which images end and noise begins
_FOOT = 16  # the last one in so many singular values is taken for noise at the start


@dataclass(frozen=True)
class Space:
    basis: Tensor  # (rank, width) orthonormal
    blur: Tensor  # (rank,) how far each basis vector may lie from the true space. The errors are independent.

    @classmethod
    def spanned_by(cls, rows: Tensor, noise: Tensor) -> "Space":
        """The span of independent `rows`, (n, width), whose errors have the Gram matrix `noise`, (n, n)."""
        vectors = rows.double().numpy()
        variances, mixes = _generalized_eigh(noise.double().numpy(), vectors @ vectors.T)
        return cls(
            torch.from_numpy(mixes @ vectors).float(), torch.from_numpy(variances.clip(0) ** 0.5).float()
        )

    @property
    def rank(self) -> int:
        return len(self.blur)

    def without_faint(self) -> "Space":
        kept = self.blur < FAINT
        return self if kept.all() else Space(self.basis[kept], self.blur[kept])

    def line(self, mix: Tensor) -> "Space":
        """The space of rank 1 along the unit vector with these coordinates, (rank,)."""
        mix = mix.float()[None]
        return Space(mix @ self.basis, (mix * self.blur).norm(dim=1))

    def holds(self, vectors: Tensor, errors: Tensor) -> Tensor:
        """(n,) whether each unit vector, (n, width), lies in the space, given its own error, (n,)."""
        coordinates = vectors @ self.basis.T
        outside = (vectors - coordinates @ self.basis).norm(dim=1)
        expected = (coordinates * self.blur).norm(dim=1) + errors + _ROUNDING
        return outside < _CLEAR * expected

    def meet(self, other: "Space") -> "Space":
        """The intersection: the directions whose distance from `other` is no more than noise explains."""
        ours, theirs = self.basis.numpy(), other.basis.numpy()  # NumPy is the quicker on such small arrays
        cosines = (ours @ theirs.T).astype(float)
        identity = np.eye(self.rank)
        own_noise = identity * self.blur.numpy() ** 2
        carried = cosines * other.blur.numpy()
        other_noise = carried @ carried.T
        noise = own_noise + other_noise + _ROUNDING**2 * identity
        ratios, shared = _generalized_eigh(identity - cosines @ cosines.T, noise, below=_APART**2)
        if not len(ratios):
            return Space(self.basis[:0], self.blur[:0])

        # Both spaces give an estimate of the shared directions. The sharper estimate weighs more.
        own_error, other_error = shared @ own_noise @ shared.T, shared @ other_noise @ shared.T
        weight = other_error.trace() / (own_error.trace() + other_error.trace() + 1e-30)
        own_part, other_part = np.float32(weight * shared), np.float32((1 - weight) * shared @ cosines)
        rows = own_part @ ours + other_part @ theirs
        # Yet the blurrier space helps to choose the directions, so its error counts in full.
        excess = ratios.clip(1) ** 0.5
        error = excess[:, None] * (own_error + other_error) * excess
        return Space.spanned_by(torch.from_numpy(rows), torch.from_numpy(error)).without_faint()


def complement(rows: Tensor) -> Tensor:
    """(width, width - n) orthonormal columns at right angles to `rows`, (n, width)."""
    return torch.linalg.qr(rows.T, mode="complete").Q[:, len(rows) :]


def row_space(matrix: Tensor) -> Space:
    """What the rows of a low-rank `matrix`, (units, width), span above its noise. Pure noise has rank 0."""
    rows = matrix[matrix.abs().amax(1) != 0].double()
    gram = rows @ rows.T
    if len(rows) < 2 or not gram.isfinite().all():
        return Space(matrix[:0], matrix.new_empty(0))
    variances, mixes = torch.linalg.eigh(gram)
    values = variances.clamp(min=0).sqrt().flip(0)[: rows.shape[1]]
    rank, noise = _rank_and_noise(values.tolist())
    basis = mixes.flip(1)[:, :rank].T @ rows / values[:rank, None]
    return Space(basis.float(), (noise / values[:rank]).float())


def common_row_space(matrix: Tensor, most: int) -> Space | None:
    """What the rows of many gradients span, (rows, width), if a clear gap shows a rank of at most `most`."""
    _, values, axes = torch.linalg.svd(matrix.double().nan_to_num(0, 0, 0), full_matrices=False)
    values = values.clamp(min=torch.finfo(torch.float32).eps * float(values[0]))[: most + 1]
    gaps = (values[:-1] / values[1:]).nan_to_num(0)
    if not len(gaps) or gaps.max() < _GAP:
        return None
    rank = int(gaps.argmax()) + 1
    return Space(axes[:rank].float(), (values[rank] / values[:rank]).float())


def _rank_and_noise(values: list[float]) -> tuple[int, float]:
    """Noise gives descending singular `values` a flat tail. Climb from its foot to where it ends."""
    least = torch.finfo(torch.float32).eps * values[0]
    rank = len(values) - max(1, len(values) // _FOOT)
    while True:
        noise = max(values[(rank + len(values)) // 2], least)
        above = sum(value > _CLEAR * noise for value in values)
        if above >= rank:
            return above, noise
        rank = above


def _generalized_eigh(
    matrix: np.ndarray, metric: np.ndarray, below: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The values under `below` with `matrix` v = value `metric` v, and rows v, orthonormal in `metric`."""
    if len(metric) == 1 and below == np.inf:
        return (matrix / metric)[0], metric**-0.5
    values, vectors = eigh(matrix, metric, subset_by_value=(-np.inf, below), check_finite=False)
    return values, vectors.T
