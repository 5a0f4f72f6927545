"""What the trials of one attack on one defense show, and the statistics that questions share."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from gossipleak.attacks.interface.read_plan import Doubt
from gossipleak.benchmark.judging.intervals import distinct, mean_upper_bound, rate_interval
from gossipleak.benchmark.judging.reasons import FAILURES, Fault
from gossipleak.benchmark.judging.scoring import SUCCESS_SSIM

SIGNIFICANCE = 1e-3
CONFIDENCE = 0.95  # of each one-sided bound
LARGE_SHARE, LARGE_AUC = 0.3, 0.6  # an attack gets "no leak found" only if it is surely under these
FEWEST_TRIALS = 3  # a victim's images succeed or fail together, so one trial's many say little
OUTRIGHT_SHARE = 0.25  # of the images: rebuilding so many shows a leak, even with too few to beat chance
LEAST_CHANCE = 1e-5  # of rebuilding an image blindly


@dataclass(frozen=True)
class Evidence:
    leaks: bool = False
    failure: str = ""  # the commonest status of the failed trials, with their count
    diagnosis: str = ""  # the likely reason, should this be a control that shows no leak
    doubt: Doubt | None = None  # why a failure of this attack is no evidence
    fault: Fault | None = None  # of the failed trials: any other comes before a lack
    bound: float = math.nan  # the upper confidence bound on the leak
    achieved: str = ""  # that bound in words; empty if a large leak is still plausible
    hint: str = ""  # the leak in words, if it looks large
    least_epsilon: float = 0.0  # an audit shows that epsilon is at least this
    ceiling: float = 0.0  # for an audit, the most that `least_epsilon` could have been
    contradiction: str = ""  # what was measured that the claimed bound does not allow, in words
    remark: str = ""  # what the attack saw, whatever the verdict


def failure(trials: pd.DataFrame) -> str:
    failed = trials["status"][trials["status"] != "ok"].value_counts()
    if failed.empty:
        return ""
    others = f", and {failed.iloc[1:].sum()} other failures" if len(failed) > 1 else ""
    return f"{failed.index[0]} ({failed.iloc[0]} of {len(trials)}{others})"


def fault(trials: pd.DataFrame) -> Fault | None:
    found = set(trials["reason"][trials["status"] != "ok"])
    return next((one for one in (*FAILURES, Fault.LACKING) if one in found), Fault.CRASHED if found else None)


def doubt(done: pd.DataFrame) -> Doubt | None:
    """A reason that a later release added is still a doubt."""
    code = next(filter(None, done["reason"]), "")
    return Doubt.__members__.get(code.upper(), Doubt.UNREADABLE) if code else None


def is_rebuilt(ssim: ArrayLike, baseline: ArrayLike) -> np.ndarray:
    """Whether a guess is a copy, and at least halfway there from the no-information baseline."""
    return np.asarray(
        (np.asarray(ssim) >= SUCCESS_SSIM) & (np.asarray(ssim) > (1 + np.asarray(baseline)) / 2)
    )


def usable(trials: pd.DataFrame) -> pd.DataFrame:
    return trials[(trials["status"] == "ok") & (trials["usable"] != 0)]


def beats_chance(hits: int, count: int, chance: float, tests: int = 1) -> bool:
    return bool(special.bdtrc(hits - 1, count, chance) < SIGNIFICANCE / tests)


def joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def percent_up(share: float) -> str:
    """Rounded up, as a bound must be."""
    return f"{math.ceil(100 * share)}%" if share >= 0.01 else f"{math.ceil(1000 * share) / 10}%"


@dataclass(frozen=True)
class Tally:
    """How many of the victims' images an attack got, over all trials."""

    hits: int
    count: int
    most: float  # the upper confidence bound

    @classmethod
    def of(cls, trials: pd.DataFrame, share: str, held: str = "held") -> "Tally":
        """From the columns of a share and of the images that it is of. A reused image counts once.

        The bound is by the images, and where a trial has several, also by how the trials differ.
        """
        victims, shares = distinct(trials), trials[share]
        images = trials[held] * victims / len(trials)
        hits, count = round((shares * images).sum()), round(images.sum())
        by_images = rate_interval(hits, count, 1 - CONFIDENCE)[1]
        by_trials = rate_interval(shares.mean() * victims, victims, 1 - CONFIDENCE)[1]
        if count == victims or victims < FEWEST_TRIALS:
            return cls(hits, count, by_trials)
        by_spread = mean_upper_bound(shares, CONFIDENCE, victims)
        return cls(hits, count, min(by_trials, max(by_images, by_spread)))

    def beats(self, chance: float) -> bool:
        return beats_chance(self.hits, self.count, chance)

    def exceeds(self, null: "Tally") -> bool:
        """By Fisher's exact test: were the two kinds of image alike, hits would fall on them at random."""
        hits = np.arange(self.hits, min(self.count, self.hits + null.hits) + 1)
        total = self.hits + null.hits
        ways = _log_choose(self.count, hits) + _log_choose(null.count, total - hits)
        return bool(np.exp(ways - _log_choose(self.count + null.count, total)).sum() < SIGNIFICANCE)

    def achieved(self, verb: str) -> str:
        return f"{verb} less than {percent_up(self.most)} of the images" if self.most <= LARGE_SHARE else ""

    def hint(self, verb: str) -> str:
        return f"{verb} {self.hits} of {self.count} images" if self.hits > LARGE_SHARE * self.count else ""


def _log_choose(count: int, chosen: np.ndarray | int) -> np.ndarray:
    return np.asarray(-np.log(count + 1) - special.betaln(count - chosen + 1, chosen + 1))
