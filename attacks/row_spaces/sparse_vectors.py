"""Inputs found within one space, by their zeros or by those of their errors.

Mixing vectors fills in their zeros, so vectors that have many are the sparsest of their span. Digits are such
vectors, and so are the outputs of ReLUs, and the errors that ReLUs pass back. Reweighted least squares looks
for them from many starts at once.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gossipleak.attacks.row_spaces.spaces import Space, complement

_STARTS = 64  # in one pass, at most
_STEPS = 16
_SOFTNESS = 0, -3  # log10 of the size below which values count as small, in the first and last step
_ZERO = 5.0  # values within this many standard deviations of the noise are zeros
_SPARE = 4  # zeros beyond the rank, without which a vector may be sparse by chance
_NEGATIVE = 50.0  # how much more a negative value costs than a positive one
_STARTS_AN_INPUT = 4  # in one pass, since several starts end at the same input
_TOGETHER = 8  # starts whose normal equations are formed at once, within the cache
_LEAST_BLUR = 1e-6  # what the rounding of float32 leaves in a basis
_SAME = 0.9999  # the cosine from which two mixes are one
_UNSETTLED = 1e-3  # how far from zero the search leaves a value: its last softness
_SETTLING_STEPS = 3  # the set of zeros has stopped changing by then
_DIP = 1.5  # tolerances below zero that the least of hundreds of noisy zeros may reach
_EXCESS = 4.0  # times the noise's energy that true zeros may have: twice its deviation
_WHOLE_LEVERAGE = 0.999  # 1, but for rounding
# Of `near`, over an input's peak. They were tuned on the tuning images.
_CUTS = [*torch.linspace(0.14, 0.09, 300).tolist(), *torch.linspace(0.09, 0.02, 100).tolist()]  # of a zero
_TOLERANCES = 0.03, 0.0075, 0.002  # of a zero, in the last steps
_LEAST_ENERGY = 1e-6  # of a unit mix in its zeros, that counts as more than none
_MOST_FREE = 20  # axes that its zeros may leave open, as where a thin image lies within a thick one
_LEAST_LEVERAGE = 0.02
_PEAK = 40  # one value in so many makes up the peak


def by_zeros(space: Space, rng: torch.Generator, passes: int) -> list[Space]:
    """The non-negative inputs that their zeros single out in `space`, each as a space of rank 1.

    Each further pass starts at right angles to all that is found. A pass that finds nothing is the last.
    """
    if space.rank < 2:
        return [space] * space.rank
    return [space.line(mix) for mix in _sparsest(space, rng, passes, signed=False)]


def by_errors(matrix: Tensor, space: Space, rng: torch.Generator, passes: int) -> list[Space]:
    """Every input, or none, from the zeros in the columns of a gradient `matrix` with the row space `space`.

    This is the idea of SPEAR (Dimitrov, Baader, Müller and Vechev, 2024). The inputs may be dense.
    """
    gradient = matrix @ space.basis.T  # (units, rank), with orthogonal columns
    sizes = gradient.norm(dim=0)
    units, width = matrix.shape
    errors = _sparsest(
        Space((gradient / sizes).T, space.blur * (units / width) ** 0.5), rng, passes, signed=True
    )
    if len(errors) != space.rank:
        return []
    inputs, singular = torch.linalg.solve_ex(errors.T, sizes.double().diag())
    return [] if singular else [space.line(mix) for mix in normalize(inputs)]


def near(space: Space, starts: Tensor) -> list[Space | None]:
    """For each of `starts`, (n, width), the non-negative input that it leads to, if its zeros single one out.

    In a space of hundreds of inputs, reweighted least squares is too slow and too easily stuck. So steps of
    Douglas and Rachford (1956) first look for a point that is both sparse and in the space.
    """
    columns, _ = _columns(space)
    if columns.shape[1] <= space.rank + _SPARE:
        return [None] * len(starts)
    say = (space.basis.square().sum(0) + _LEAST_LEVERAGE).rsqrt()  # a pixel that is seldom lit tells more
    even = torch.linalg.qr((space.basis * say).T).Q
    into, back = even * say[:, None], even.T / say
    points = starts / _peaks(starts)
    for cut in _CUTS:
        sparse = points * (points > cut)
        spanned = (2 * sparse - points) @ into @ back
        points = (points + spanned - sparse) / _peaks(sparse)

    least = max(_LEAST_ENERGY, _ZERO**2 * float(space.blur.max()) ** 2)
    mixes = (_snap(columns, mix, least) for mix in (spanned @ space.basis.T).double())
    return [None if mix is None else space.line(mix) for mix in mixes]


def _snap(columns: Tensor, mix: Tensor, least: float) -> Tensor | None:
    """The unit mix near `mix` that is exactly zero where that is nearly so, if there is one.

    It lies along the axes that have less than the `least` energy in those columns.
    """
    for tolerance in _TOLERANCES:
        values = mix @ columns
        zeros = columns[:, values < tolerance * values.max()]
        energies, axes = torch.linalg.eigh((zeros @ zeros.T).nan_to_num(0))
        free = int((energies < least).sum())
        kept = axes[:, : max(free, 1)]
        mix = normalize(kept @ (kept.T @ mix), dim=0)
    is_single = 0 < free <= _MOST_FREE and zeros.shape[1] >= len(columns) + _SPARE
    return mix if is_single else None


def _peaks(vectors: Tensor) -> Tensor:
    """(n, 1) the mean of each one's largest values."""
    return vectors.topk(max(vectors.shape[1] // _PEAK, 1)).values.mean(1, keepdim=True).clamp(min=_LEAST_BLUR)


def _columns(space: Space) -> tuple[Tensor, Tensor]:
    """The columns of the basis that are more than noise, and that noise's deviation, (rank,)."""
    basis = space.basis.double()
    deviation = space.blur.double().clamp(min=_LEAST_BLUR) / basis.shape[1] ** 0.5
    return basis[:, (basis / deviation[:, None]).square().mean(0).sqrt() > _ZERO], deviation


def _sparsest(space: Space, rng: torch.Generator, passes: int, signed: bool) -> Tensor:
    """(n, rank) the unit mixes of the basis that their zeros single out."""
    columns, deviation = _columns(space)
    found = columns.new_empty(0, space.rank)
    if columns.shape[1] <= space.rank + _SPARE:
        return found

    # Only the pattern of zeros matters, so the search gives every column, and every direction, the same say.
    even, triangle = torch.linalg.qr(normalize(columns, dim=0).T)
    for _ in range(passes):
        unexplored = complement(found @ triangle.T)
        starts = even @ unexplored @ unexplored.T
        count = min(_STARTS_AN_INPUT * space.rank, _STARTS, len(starts))
        picks = torch.multinomial(starts.square().sum(1) + 1e-12, count, generator=rng)
        sparse = _sparsify(even.float(), normalize(starts[picks]).float(), 1.0 if signed else _NEGATIVE)
        before, tried = len(found), found
        for mix in normalize(torch.linalg.solve_triangular(triangle, sparse.double().T, upper=True).T):
            if _among(mix, tried):
                continue
            tried = torch.cat([tried, mix[None]])
            settled = _settle(columns, deviation, mix, signed)
            if settled is not None and not _among(settled, found):
                found = torch.cat([found, settled[None]])
        if len(found) == before or len(found) >= space.rank:
            break
    return found


def _among(mix: Tensor, others: Tensor) -> bool:
    return bool(((others @ mix).abs() > _SAME).any())


def _sparsify(even: Tensor, mixes: Tensor, negative_cost: float) -> Tensor:
    """Move unit `mixes`, (starts, rank), until the orthonormal `even`, (n, rank), maps each to many zeros."""
    even = even * len(even) ** 0.5
    across = even.T.contiguous()
    for softness in torch.logspace(*_SOFTNESS, _STEPS).tolist():
        values = mixes @ across
        weights = (values.square() + softness**2).reciprocal()
        weights = torch.where(values < 0, negative_cost * weights, weights)
        normal = torch.cat([(some[:, None] * across) @ even for some in weights.split(_TOGETHER)])
        mixes = normalize(torch.linalg.solve_ex(normal, mixes).result).nan_to_num()
    return mixes


def _settle(columns: Tensor, deviation: Tensor, mix: Tensor, signed: bool) -> Tensor | None:
    """The exact mix, (rank,), near `mix`, if its zeros leave no doubt about it.

    Let Z, (rank, zeros), be the columns at which the mix is zero, and Z Z^T = sum_k energy_k axis_k axis_k^T
    with the least energy first. The mix that makes those values smallest is axis_0. Noise of `deviation`,
    (rank,), alone gives axis k the energy noise_k = zeros * sum_r (deviation_r axis_kr)^2.
    """
    values = mix @ columns
    tolerance = _UNSETTLED * columns.norm(dim=0) + _ZERO * (mix * deviation).norm()
    for _ in range(_SETTLING_STEPS):
        zeros = columns[:, values.abs() < tolerance]
        if zeros.shape[1] < len(columns) + _SPARE:
            return None
        energies, axes = torch.linalg.eigh(zeros @ zeros.T)
        mix = axes[:, 0] * (axes[:, 0] @ mix).sign()
        values = mix @ columns
        tolerance = _ZERO * (mix * deviation).norm()
    noise = deviation.square() @ axes.square() * zeros.shape[1]
    has_negatives = not signed and values.min() < -_DIP * tolerance
    is_exact = energies[0] <= _EXCESS * noise[0]
    is_alone = (energies[1:] >= _ZERO**2 * noise[1:]).all()  # no other mix has these zeros
    if has_negatives or not is_exact or not is_alone:
        return None
    return mix if _is_firm(zeros, energies[1:], axes[:, 1:], noise[1:]) else None


def _is_firm(zeros: Tensor, energies: Tensor, axes: Tensor, noise: Tensor) -> bool:
    """Whether the other zeros would hold the mix in place if any one were released.

    A difference of two sparse vectors can be tuned to gain one more zero, and then rests on that zero alone.
    Over the axes beside the mix, releasing zero z lets the mix turn along

        pull_k = (z . axis_k) / energy_k,    with    leverage = sum_k energy_k pull_k^2.

    That turn has the energy `leverage` in all the zeros and leverage^2 in z. The rest must exceed the noise.
    """
    pulls = zeros.T @ axes / energies
    leverages = pulls.square() @ energies
    in_the_others = leverages * (1 - leverages)
    in_the_noise = pulls.square() @ noise
    return bool(((leverages < _WHOLE_LEVERAGE) & (in_the_others >= _ZERO**2 / 2 * in_the_noise)).all())
