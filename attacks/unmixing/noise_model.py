"""How the messages damage a gradient, measured by running the estimator on a shadow run.

A fit aims at the gradients G that are likely, given their estimates E and the gradients P that its guesses
give so far. Three laws of E are learned, on a shadow run.

**Across rounds.** Error feedback sends part of a gradient late, and rounding a model spoils two steps in
opposite ways. So for a few rounds in a row, E = A G + noise of covariance S, with A and S (rounds, rounds).
Each round aims at its least-squares value, given the guesses of the others:

    P + diag(A^T S^-1 A)^-1 A^T S^-1 (E - A P)

**Missing at random.** Where an estimate is exact or else zero, whatever the gradient was, the fit aims at
P in the places of the zeros.

**Value by value.** Where values are pruned, clipped or cut to signs, an estimate e says only which g are
possible. The law of e given g is then a histogram, and the fit aims at

    E[g | e, p],    if g ~ N(p, doubt^2)

which is the output step of approximate message passing (Rangan, 2011). Inputs that are seldom lit have far
smaller gradients than others, so columns of like size have a histogram and a doubt of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

TOGETHER = 4  # rounds in one fit. More would leave the cache, and could not use each other's images
# In units of a root mean square:
_REACH = 10  # of a histogram, on either side of zero
_CELL = 1 / 6  # of g and of e
_FINE_CELL = 1 / 24  # of p
_SIZES = 5  # classes of columns, each half as large as the last
# These were tuned on the tuning images.
_DOUBT = 0.33  # in units of the column's size
_STRETCH = 1.7  # of a correction, which is otherwise too timid where most values say little
_MISFIT = 0.3  # the share of a gradient that its guesses miss, which is noise to the rounds beside it
_DEPENDENT = 0.02  # the share of the noise's variance, or of its size's, that g must tell for a table to help
_LINKED = 0.1  # the share of the noise that the other rounds must tell, for rounds to count as linked
_NEARLY_EXACT = 0.99  # a cosine past which neither law gains anything
_AS_LARGE = 0.5  # the mean square of dropped values over that of the others, if chance drops them
_ROUNDED_ZERO = 1e-3  # of a root mean square, which a difference of two models leaves of a zero
_FAINTEST = 0.01  # the least cosine that is told from chance
_TINY = 1e-30

Aim = Callable[[Tensor], Tensor]  # from P to the aim, both (rounds, units, width)


def _cells(values: Tensor, width: float) -> Tensor:
    last = round(2 * _REACH / width)
    return (values / width).add_(last / 2 + 0.5).clamp_(0, last).long()


def _centres(width: float) -> Tensor:
    return torch.linspace(-_REACH, _REACH, round(2 * _REACH / width) + 1)


def size_of(values: Tensor) -> Tensor:
    """(..., 1, 1) the root mean square of matrices."""
    return values.square().mean((-2, -1), keepdim=True).sqrt().clamp(min=_TINY)


def cosine(one: Tensor, other: Tensor) -> float:
    return float(torch.cosine_similarity(one.flatten(), other.flatten(), 0, eps=_TINY))


@dataclass(frozen=True)
class AcrossRounds:
    mixing: Tensor  # A
    noise: Tensor  # S, with what the guesses miss

    @classmethod
    def fit(cls, gradients: Tensor, estimates: Tensor) -> "AcrossRounds":
        """From at least TOGETHER rounds, (rounds, units, width)."""
        G, E = (x.unfold(0, TOGETHER, 1).reshape(-1, TOGETHER).T.double() for x in (gradients, estimates))
        A = E @ G.T @ torch.linalg.pinv(G @ G.T)
        noise, missed = E - A @ G, _MISFIT * G.square().sum(1)
        S = noise @ noise.T + (A * missed) @ A.T
        return cls(A.float(), (S / S.trace().clamp(min=_TINY)).float())

    def _weighed(self, rounds: int) -> tuple[Tensor, Tensor]:
        """A, and A^T S^-1, for so many rounds."""
        A, S = self.mixing[:rounds, :rounds], self.noise[:rounds, :rounds]
        return A, A.T @ torch.linalg.pinv(S)

    @property
    def gain(self) -> float:
        """The share of a round's noise that the other rounds take away."""
        A, weighed = self._weighed(TOGETHER)
        alone = A.diagonal().square() / self.noise.diagonal()
        return float(1 - alone.sum() / (weighed @ A).trace())

    def aim(self, estimates: Tensor) -> Aim:
        A, weighed = (matrix.to(estimates.device) for matrix in self._weighed(len(estimates)))
        steps = weighed / (weighed @ A).diagonal()[:, None].clamp(min=_TINY)
        heard, others = torch.tensordot(steps, estimates, 1), (steps @ A).fill_diagonal_(0)
        return lambda guessed: heard - torch.tensordot(others, guessed, 1)


@dataclass(frozen=True)
class ByValue:
    """Each round is scaled by the size of its own estimate."""

    cosine: float
    ratio: float
    classes: Tensor  # (width,) of the columns
    sizes: Tensor  # (classes,) their root mean squares
    tables: Tensor  # (classes, cells of e, fine cells of p) E[g - cosine e | e, p]

    @classmethod
    def fit(cls, truths: Tensor, estimates: Tensor, cosine: float, ratio: float) -> "ByValue":
        """From values of unit size, (rounds, units, width)."""
        columns = truths.square().mean((0, 1)).sqrt().clamp(min=_TINY)
        largest = (columns.pow(4).sum() / columns.square().sum()).sqrt()
        classes = (largest / columns).log2().round().clamp(0, _SIZES - 1).long()
        sizes = largest / 2 ** torch.arange(_SIZES)
        tables = []
        for number, size in enumerate(sizes):
            own = classes == number
            tables.append(_tabulate(truths[..., own].flatten(), cosine * estimates[..., own].flatten(), size))
        return cls(cosine, ratio, classes, sizes, torch.stack(tables))

    def aim(self, estimates: Tensor) -> Aim:
        classes, sizes, tables = (x.to(estimates.device) for x in (self.classes, self.sizes, self.tables))
        unit, expected = self.ratio * size_of(estimates), self.cosine * self.ratio * estimates
        rows = (classes * tables.shape[1] + _cells(expected / unit, _CELL)) * tables.shape[2]

        def aimed(guessed: Tensor) -> Tensor:
            beyond = tables.take(_cells(guessed / (unit * sizes[classes]), _FINE_CELL).add_(rows))
            return guessed.lerp(beyond.mul_(unit).add_(expected), _STRETCH)

        return aimed


@dataclass(frozen=True)
class Missing:
    gain: float  # the gradient over its estimate, where that is not zero
    share: float  # of the gradient's energy that is missing

    @classmethod
    def fit(cls, gradients: Tensor, estimates: Tensor) -> "Missing | None":
        """None unless the values that are there are exact, and the others are about as large."""
        is_zero = _is_zero(estimates)
        kept, found, lost = (
            gradients[~is_zero],
            estimates[~is_zero],
            gradients[is_zero & ~_is_zero(gradients)],
        )
        if not (
            cosine(kept, found) > _NEARLY_EXACT and lost.square().mean() > _AS_LARGE * kept.square().mean()
        ):
            return None
        return cls(
            float(kept @ found / (found @ found)), float(lost.square().sum() / gradients.square().sum())
        )

    def aim(self, estimates: Tensor) -> Aim:
        is_zero, found = _is_zero(estimates), self.gain * estimates
        is_missing = is_zero & ~is_zero.all(-2, keepdim=True) & ~is_zero.all(-1, keepdim=True)
        return lambda guessed: guessed.where(is_missing, found)


def _is_zero(values: Tensor) -> Tensor:
    return values.abs() < _ROUNDED_ZERO * size_of(values)


def _tabulate(truths: Tensor, expected: Tensor, size: Tensor) -> Tensor:
    """E[g - expected | cell of expected, fine cell of p / size], from values (samples,)."""
    centres = _centres(_CELL)
    side = len(centres)
    pairs = _cells(expected, _CELL) * side + _cells(truths / size, _CELL)
    counts = torch.bincount(pairs, minlength=side**2).view(side, side)
    gaps = torch.bincount(pairs, truths - expected, side**2).view(side, side) / counts.clamp(min=1)
    likelihood = counts / counts.sum(0).clamp(min=1)  # of e's cell, given g's
    nearness = -(((_centres(_FINE_CELL)[:, None] - centres) / _DOUBT) ** 2) / 2
    belief = (likelihood.log()[:, None] + nearness).softmax(2).nan_to_num(0)  # an e never seen is believed
    return (belief * gaps[:, None]).sum(2)


def _told(truths: Tensor, noise: Tensor) -> float:
    """The share of the variance of `noise` that the cell of the true value explains."""
    cells, noise = _cells(truths, _CELL).flatten(), (noise - noise.mean()).flatten()
    between = torch.bincount(cells, noise).square() / torch.bincount(cells).clamp(min=1)
    return float((between.sum() / noise.square().sum()).nan_to_num(0))


@dataclass(frozen=True)
class NoiseModel:
    cosine: float  # between the estimate and the gradient
    ratio: float  # the gradient's size over the estimate's
    law: AcrossRounds | ByValue | Missing | None = (
        None  # None where the estimate is the gradient plus plain noise
    )

    @classmethod
    def between(cls, gradients: Tensor, estimates: Tensor) -> "NoiseModel":
        """From some rounds in a row, each (rounds, units, width)."""
        ratio = float((size_of(gradients) / size_of(estimates)).median())
        truths, scaled = gradients / (ratio * size_of(estimates)), estimates / size_of(estimates)
        likeness = max(cosine(truths, scaled), _FAINTEST)
        if likeness > _NEARLY_EXACT:
            return cls(likeness, ratio)
        if missing := Missing.fit(gradients, estimates):
            return cls(likeness, ratio, missing)
        if len(gradients) > TOGETHER:
            # What all rounds share, such as the sign given to zeros, links none of them.
            changes = AcrossRounds.fit(gradients - gradients.mean(0), estimates - estimates.mean(0))
            if changes.gain > _LINKED:
                return cls(likeness, ratio, AcrossRounds.fit(gradients, estimates))
        noise = scaled / likeness - truths
        if max(_told(truths, noise), _told(truths, noise.abs())) > _DEPENDENT:
            return cls(likeness, ratio, ByValue.fit(truths, scaled, likeness, ratio))
        return cls(likeness, ratio)

    @property
    def size(self) -> float:
        """Of the noise over that of the gradient, in the unbiased multiple of an estimate."""
        return float(max(1 / self.cosine**2 - 1, 0) ** 0.5)

    def unbiased(self, estimates: Tensor) -> Tensor:
        """The multiple of the estimates that is the gradient plus something uncorrelated."""
        return estimates * (self.ratio / self.cosine)
