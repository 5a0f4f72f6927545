"""What the trials of one attack on one defense show, and what they rule out."""

import math
from dataclasses import dataclass

import pandas as pd
from scipy import special

from gossipleak.benchmark.judging import canaries
from gossipleak.benchmark.judging.intervals import mean_upper_bound, rate_interval
from gossipleak.benchmark.judging.scoring import SUCCESS_SSIM

SIGNIFICANCE = 1e-3
CONFIDENCE = 0.95  # of each one-sided bound
LARGE_SHARE, LARGE_AUC = 0.3, 0.6  # leaks that "no leak found" must rule out
USUAL_DELTA = 1e-5  # at which epsilon is measured, where no bound names a delta
_FEWEST_TRIALS = 3  # a victim's images succeed or fail together, so one trial's many say little
_RECOVERED = 0.25  # the share of trials recovered outright that shows a leak when candidates are too few
_LEAST_CHANCE = 1e-5  # of recovering an image blindly
_VANISHING, _LARGE_SET, _UNMATCHED = 1e-2, 8, 0.05


@dataclass(frozen=True)
class Evidence:
    leaks: bool = False
    failure: str = ""  # the commonest status of the failed trials, with their count
    diagnosis: str = ""  # the likely reason, should this be a control that shows no leak
    doubt: str = ""  # why a failure of this attack is no evidence
    bound: float = math.nan  # the upper confidence bound on the leak
    ruled_out: str = ""  # that bound in words; empty if a large leak is still plausible
    least_swap: float = 0.0  # the leak shows that the epsilon of a swap is at least this
    least_epsilon: float = 0.0  # likewise for adding or removing an example


def failure(trials: pd.DataFrame) -> str:
    failed = trials["status"][trials["status"] != "ok"].value_counts()
    if failed.empty:
        return ""
    others = f", and {failed.iloc[1:].sum()} other failures" if len(failed) > 1 else ""
    return f"{failed.index[0]} ({failed.iloc[0]} of {len(trials)}{others})"


def _usable(trials: pd.DataFrame) -> pd.DataFrame:
    return trials[(trials["status"] == "ok") & (trials["usable"] != 0)]


def _nothing(trials: pd.DataFrame) -> Evidence:
    reason = failure(trials) or "the attack returned nothing usable: flat images or equal scores"
    return Evidence(failure=reason, diagnosis=reason)


def _doubt(trials: pd.DataFrame) -> str:
    return next(filter(None, trials["doubt"]), "")


def _beats_chance(hits: int, count: int, chance: float) -> bool:
    return bool(special.bdtrc(hits - 1, count, chance) < SIGNIFICANCE)


def _share_bound(shares: pd.Series, hits: int, count: int) -> float:
    """By the images, and where a trial has several, also by how the trials differ."""
    bound = rate_interval(hits, count, 1 - CONFIDENCE)[1]
    if count == len(shares):
        return bound
    by_trials = rate_interval(shares.sum(), len(shares), 1 - CONFIDENCE)[1]
    if len(shares) < _FEWEST_TRIALS:
        return by_trials
    return min(by_trials, max(bound, mean_upper_bound(shares, CONFIDENCE)))


def _percent(share: float) -> str:
    """Rounded up, as a bound must be."""
    return f"{math.ceil(100 * share)}%" if share >= 0.01 else f"{math.ceil(1000 * share) / 10}%"


def _diagnose(done: pd.DataFrame) -> str:
    norm, residual = (done[column].dropna().median() for column in ("gradient_norm", "residual"))
    images = int(done["held"].max())
    if norm < _VANISHING:
        return f"the gradient has all but vanished (norm {norm:.1g}). Attack an earlier round"
    if images >= _LARGE_SET:
        return f"a batch of {images} images is too large for this attack. Try span or membership"
    if residual > _UNMATCHED:
        return (
            f"the optimizer diverged or stalled (residual {residual:.2g}). Allow more iterations or restarts"
        )
    if (done["reidentified"] > 0).all() or done["candidates"].min() < 2:
        return "there are too few trials or candidates to beat chance. Add trials or images"
    if math.isnan(residual):
        return (
            "its guesses are no better than chance. Check the attack with check_attack and look at its images"
        )
    return "other images match the gradient as well. Try an attack with a prior"


def of_reconstruction(trials: pd.DataFrame) -> Evidence:
    done = _usable(trials)
    if done.empty:
        return _nothing(trials)
    if done["guesses"].notna().any():
        return _of_recovery(trials, done)
    told = (done["reidentified"] > 0.5) | (done["candidates"] < 2)
    outright = told & (done["ssim"] >= SUCCESS_SSIM) & (done["ssim"] > done["floor_ssim"])
    hits, count = round((done["reidentified"] * done["held"]).sum()), int(done["held"].sum())
    chance, bound = done["chance"].mean(), _share_bound(done["reidentified"], hits, count)
    least_rate = rate_interval(hits, count, SIGNIFICANCE)[0]
    return Evidence(
        leaks=bool(_beats_chance(hits, count, chance) or outright.mean() >= _RECOVERED),
        failure=failure(trials),
        diagnosis=_diagnose(done),
        doubt=_doubt(done)
        or ("a class has too few images for a line-up" if done["candidates"].min() < 2 else ""),
        bound=bound,
        ruled_out=f"re-identifying over {_percent(bound)}" if bound <= LARGE_SHARE else "",
        least_swap=math.log(max(least_rate / chance, 1)),
    )


def _of_recovery(trials: pd.DataFrame, done: pd.DataFrame) -> Evidence:
    """For an attack that returns only the images that it is sure of."""
    hits, count = round((done["recovered"] * done["held"]).sum()), int(done["held"].sum())
    chance = max(done["null_recovered"].fillna(0).mean(), _LEAST_CHANCE)
    bound = _share_bound(done["recovered"], hits, count)
    return Evidence(
        leaks=_beats_chance(hits, count, chance),
        failure=failure(trials),
        diagnosis="it rebuilds no image. Add rounds, or lower training.batch_size",
        doubt=_doubt(done),
        bound=bound,
        ruled_out=f"rebuilding over {_percent(bound)}" if bound <= LARGE_SHARE else "",
    )


def of_membership(trials: pd.DataFrame) -> Evidence:
    done = _usable(trials)
    if done.empty:
        return _nothing(trials)
    # The standard error of the mean AUC if scores tell nothing.
    members, others = done["members"], done["non_members"]
    spread = math.sqrt(((members + others + 1) / (12 * members * others)).sum()) / len(done)
    auc = done["auc"].mean()
    bound = auc + special.ndtri(CONFIDENCE) * spread
    if len(done) >= _FEWEST_TRIALS:
        bound = max(bound, mean_upper_bound(done["auc"], CONFIDENCE))
    bound, least_auc = min(bound, 1.0), auc + special.ndtri(SIGNIFICANCE) * spread
    enough = bound <= LARGE_AUC and len(done) >= _FEWEST_TRIALS
    # Scores that are reliably the wrong way round tell as much as right ones.
    backwards = auc - special.ndtri(SIGNIFICANCE) * spread < 0.5
    return Evidence(
        leaks=bool(least_auc > 0.5),
        failure=failure(trials),
        diagnosis="its AUC is not clearly above 0.5. Add trials or rounds",
        doubt=_doubt(done)
        or ("its AUC is clearly under 0.5, so its scores do tell something" if backwards else ""),
        bound=bound,
        ruled_out=f"an AUC over {math.ceil(100 * bound) / 100:.2f}" if enough else "",
        least_swap=float(special.logit(max(least_auc, 0.5))),
    )


def pooled_guesses(trials: pd.DataFrame) -> tuple[int, int, int]:
    """Right guesses, guesses and canaries. Independent runs with coins of their own are one larger audit."""
    right, guesses, count = _usable(trials)[["right", "guesses", "canaries"]].sum().astype(int)
    return right, guesses, count


def of_canaries(trials: pd.DataFrame, delta: float) -> Evidence:
    if _usable(trials).empty:
        return _nothing(trials)
    right, guesses, count = pooled_guesses(trials)
    bound = rate_interval(right, guesses, 1 - CONFIDENCE)[1]
    return Evidence(
        leaks=_beats_chance(right, guesses, 0.5),
        failure=failure(trials),
        diagnosis="its guesses are no better than chance. Add rounds or trials",
        doubt=_doubt(_usable(trials)),
        bound=bound,
        ruled_out=f"guessing over {_percent(bound)} of the coins" if bound <= LARGE_AUC else "",
        least_epsilon=canaries.epsilon_lower(right, guesses, count, delta, CONFIDENCE),
    )
