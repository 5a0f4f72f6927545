"""Taking known inputs out of a batch, so that what is left spans the unknown ones alone.

A space fixes its unknown inputs only up to adding known ones. The ReLUs after the layer fix the rest: a known
input adds nothing to the gradient of a unit that it leaves off.
"""

import torch
from torch import Tensor

from gossipleak.attacks.solvers.spaces import Space, complement

_SPARE = 3  # equations beyond the unknowns, from which a fit's error is judged


def peel(matrix: Tensor, space: Space, known: Tensor, off: Tensor) -> Space | None:
    """The span of the other inputs, or None if too few units are off to tell.

    `space` is the row space of the gradient `matrix`, (units, width), and holds the inputs `known`,
    (n, width). `off`, (n, units), marks the units that each of those surely leaves off.
    """
    basis = space.basis.double()
    gradient, inside = matrix.double() @ basis.T, known.double() @ basis.T
    others = complement(inside).T
    off = off & matrix.any(1)
    spare = off.sum(1) - len(others)
    if not len(others) or spare.min() < _SPARE:
        return None

    # gradient = along_known @ inside + along_others @ others. On the units that a known input leaves off,
    # its column of along_known comes only from its part in the other inputs, which regression then gives.
    along_known, along_others = gradient @ torch.linalg.pinv(inside), gradient @ others.T
    designs = off[:, :, None] * along_others
    targets = (off * along_known.T)[:, :, None]
    inverses, singular = torch.linalg.inv_ex(designs.mT @ designs)
    if singular.any():
        return None
    parts = inverses @ designs.mT @ targets
    variances = (targets - designs @ parts).square().sum((1, 2)) / spare
    mixes = others + parts[..., 0].T @ inside

    carried = mixes * space.blur
    noise = carried @ carried.T + (variances[:, None, None] * inverses).sum(0)
    return Space.spanned_by(mixes @ basis, noise).without_faint()
