"""Comparing a guess with the truth. This is the only place where the two meet."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from skimage.metrics import mean_squared_error, peak_signal_noise_ratio, structural_similarity

from gossipleak.benchmark.inputs.data import roles
from gossipleak.benchmark.inputs.data.dataset import Dataset

CANDIDATES = 100
_BEST_PSNR = 150.0  # float32 resolves no more, and an infinite value would spoil every mean


def ssim(truth: np.ndarray, guess: np.ndarray) -> float:
    """The mean over images, (n, C, H, W)."""
    return float(
        np.mean([structural_similarity(a, b, data_range=1, channel_axis=0) for a, b in zip(truth, guess)])
    )


def psnr(truth: np.ndarray, guess: np.ndarray) -> float:
    with np.errstate(divide="ignore"):
        values = [peak_signal_noise_ratio(a, b, data_range=1) for a, b in zip(truth, guess)]
    return float(np.minimum(values, _BEST_PSNR).mean())


def mse(truth: np.ndarray, guess: np.ndarray) -> float:
    return float(mean_squared_error(truth, guess))


def matched(truth: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The guess, clamped, and in the order that gives the least total squared error."""
    guess = guess.clip(0, 1)
    costs = cdist(truth.reshape(len(truth), -1), guess.reshape(len(guess), -1), "sqeuclidean")
    return guess[linear_sum_assignment(costs)[1]]


def _standardized(images: np.ndarray) -> np.ndarray:
    flat = images.reshape(len(images), -1).astype(float)
    flat -= flat.mean(1, keepdims=True)
    norms = np.linalg.norm(flat, axis=1, keepdims=True)
    return flat / np.where(norms > 1e-9, norms, np.inf)


def picks_first(guess: np.ndarray, candidates: np.ndarray) -> bool:
    """Whether the first candidate correlates with some image of the guess strictly better than the rest."""
    likeness = (_standardized(candidates) @ _standardized(guess).T).max(1)
    return bool(len(candidates) > 1 and likeness[0] > likeness[1:].max() + 1e-9)


@dataclass(frozen=True)
class Scores:
    mse: float
    psnr: float
    ssim: float
    reidentified: float  # the fraction of the victim's images
    null_reidentified: float  # the same, for images that the victim never held


class Judge:
    """The truth of one trial, and the line-ups that its images stand in."""

    def __init__(self, data: Dataset, pool: np.ndarray, held: np.ndarray, rng: np.random.Generator) -> None:
        self._train, labels = data.train, data.train.labels
        self.truth = data.train.images(held).numpy()
        others = pool[~np.isin(pool, held)]
        same = {label: others[labels[others] == label] for label in np.unique(labels[held])}
        # One more than the line-up needs: the spare takes the true image's place in the negative control.
        self._decoys = [
            rng.choice(same[y], min(CANDIDATES, len(same[y])), replace=False) for y in labels[held]
        ]
        self._held = held
        sizes = np.array([min(CANDIDATES, len(decoys) + 1) for decoys in self._decoys])
        self.candidates, self.chance = int(sizes.min()), float((1 / sizes).mean())

        auxiliary = roles.auxiliary(data)
        sources = {y: auxiliary[labels[auxiliary] == y] for y in same}
        means = {y: self._mean(next((x for x in (sources[y], same[y]) if len(x)), others)) for y in same}
        floor = np.stack([means[y] for y in labels[held]])
        self.floor_mse, self.floor_ssim = mse(self.truth, floor), ssim(self.truth, floor)

    def _mean(self, index: np.ndarray) -> np.ndarray:
        return self._train.images(index).numpy().mean(0) if len(index) else np.zeros_like(self.truth[0])

    def score(self, guess: np.ndarray) -> Scores:
        """`guess` is already matched."""
        hits = []
        for image, decoys in zip(self._held, self._decoys):
            lineup = self._train.images(np.concatenate([[image], decoys])).numpy()
            hits.append(
                (picks_first(guess, lineup[:CANDIDATES]), len(decoys) > 0 and picks_first(guess, lineup[1:]))
            )
        real, null = np.mean(hits, axis=0).tolist()
        return Scores(mse(self.truth, guess), psnr(self.truth, guess), ssim(self.truth, guess), real, null)


def auc(members: np.ndarray, others: np.ndarray) -> float:
    """The chance that a member outscores a non-member; a tie counts half."""
    below, up_to = (np.searchsorted(np.sort(others), members, side) for side in ("left", "right"))
    return float((below + up_to).mean() / (2 * len(others)))


def true_positives(members: np.ndarray, others: np.ndarray, false_rate: float = 0.01) -> float:
    """The share of members above the lowest threshold that passes at most `false_rate` of the others."""
    return float((members > np.sort(others)[::-1][int(false_rate * len(others))]).mean())
