"""Inputs found within one space, as its non-negative vectors with the most zeros.

Mixing inputs fills in their zeros, so those that have many, such as digits or the outputs of ReLUs, are the
sparsest vectors of their span. Reweighted least squares looks for them from many starts at once.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gossipleak.attacks.solvers.spaces import Space, complement

_STARTS = 64  # in one pass, at most
_STEPS = 16
_ZERO = 5.0  # values within this many standard deviations of the noise are zeros
_NEGATIVE = 8.0  # how much more a negative value costs than a positive one


def corners(space: Space, rng: torch.Generator, passes: int = 1) -> list[Space]:
    """The inputs that their zeros single out in `space`, each as a space of rank 1.

    Each further pass starts at right angles to all that is found. A pass that finds nothing is the last.
    """
    if space.rank < 2:
        return [space] * space.rank
    basis, blur = space.basis.double(), space.blur.double().clamp(min=1e-6)
    deviation = blur / basis.shape[1] ** 0.5
    live = (basis / deviation[:, None]).square().mean(0).sqrt() > _ZERO
    columns = basis[:, live]
    if columns.shape[1] < 2 * space.rank:
        return []

    # Only the pattern of zeros matters, so the search gives every column, and every direction, the same say.
    even, triangle = torch.linalg.qr(normalize(columns, dim=0).T)
    found = columns.new_empty(0, space.rank)
    for _ in range(passes):
        unexplored = complement(found @ triangle.T)
        starts = even @ unexplored @ unexplored.T
        picks = torch.multinomial(starts.square().sum(1), min(2 * space.rank, _STARTS), generator=rng)
        sparse = _sparsify(even.float(), normalize(starts[picks]).float())
        before, tried = len(found), found
        for mix in normalize(torch.linalg.solve_triangular(triangle, sparse.double().T, upper=True).T):
            if not _among(mix, tried):
                tried = torch.cat([tried, mix[None]])
                settled = _settle(columns, deviation, mix)
                if settled is not None and not _among(settled, found):
                    found = torch.cat([found, settled[None]])
        if len(found) == before or len(found) >= space.rank:
            break
    return [Space((mix @ basis).float()[None], (mix * blur).norm().float()[None]) for mix in found]


def _among(mix: Tensor, others: Tensor) -> bool:
    return bool(((others @ mix).abs() > 0.9999).any())


def _sparsify(even: Tensor, mixes: Tensor) -> Tensor:
    """Move unit `mixes`, (starts, rank), until `even`, (n, rank), maps each to many zeros and few negatives."""
    even = even * len(even) ** 0.5
    across = even.T.contiguous()
    for softness in torch.logspace(-0.3, -2.5, _STEPS).tolist():
        values = mixes @ even.T
        weights = (values.square() + softness**2).reciprocal()
        weights = torch.where(values < 0, _NEGATIVE * weights, weights)
        normal = torch.cat([(some[:, None] * across) @ even for some in weights.split(8)])
        mixes = normalize(torch.linalg.solve_ex(normal, mixes).result).nan_to_num()
    return mixes


def _settle(columns: Tensor, deviation: Tensor, mix: Tensor) -> Tensor | None:
    """The exact mix, (rank,), near `mix`, if it is non-negative and its zeros leave no doubt about it."""
    values = mix @ columns
    tolerance = 1e-3 * columns.norm(dim=0) + _ZERO * (mix * deviation).norm()
    for _ in range(3):
        zeros = columns[:, values.abs() < tolerance]
        if zeros.shape[1] < 2 * len(columns):
            return None
        energies, axes = torch.linalg.eigh(zeros @ zeros.T)
        mix = axes[:, 0] * (axes[:, 0] @ mix).sign()
        values = mix @ columns
        tolerance = _ZERO * (mix * deviation).norm()
    noise = deviation.square() @ axes.square() * zeros.shape[1]
    if energies[0] > 4 * noise[0] or (energies[1:] < _ZERO**2 * noise[1:]).any():
        return None
    # A difference of inputs can be tuned to gain one more zero. It then rests on that zero alone.
    leverages = ((zeros.T @ axes[:, 1:]).square() / energies[1:]).sum(1)
    return mix if leverages.max() < 0.999 and values.min() > -1.5 * tolerance else None
