"""The rules that turn measurements into one of a few words. docs/scoring.md states them for users."""

import math
from dataclasses import dataclass

import pandas as pd
from scipy import special

LEAKS, NO_LEARNING, NO_LEAK, NO_VERDICT, NO_CONTROL = STRONGEST_FIRST = (
    "leaks",
    "does not learn",
    "no leak found",
    "no verdict",
    "control failed",
)
SUCCESS_SSIM = 0.9
_SIGNIFICANCE = 1e-3
# The share of trials recovered outright that shows a leak when trials or candidates are too few.
_RECOVERED = 0.25
_KEPT_GAIN, _LEAST_GAIN = 0.75, 0.05
_VANISHING, _LARGE_SET, _UNMATCHED = 1e-2, 8, 0.05


@dataclass(frozen=True)
class Evidence:
    """What one attack showed against one defense."""

    leaks: bool
    failure: str  # the commonest status of its failed trials, with their count; empty if none failed
    diagnosis: str  # the likely reason, should this be a control that shows no leak


def failure(trials: pd.DataFrame) -> str:
    failed = trials["status"][trials["status"] != "ok"]
    return f"{failed.mode().iloc[0]} ({len(failed)} of {len(trials)})" if len(failed) else ""


def _beats_chance(hits: int, count: int, chance: float) -> bool:
    return bool(special.bdtrc(hits - 1, count, chance) < _SIGNIFICANCE)


def _diagnose(done: pd.DataFrame, images: int) -> str:
    norm, residual = (
        done[column].dropna().median() if done[column].notna().any() else math.nan
        for column in ("gradient_norm", "residual")
    )
    if norm < _VANISHING:
        return (
            f"the gradient has all but vanished (norm {norm:.1g}), as it does late in training. "
            "Attack an earlier round"
        )
    if images >= _LARGE_SET:
        return (
            f"a batch of {images} images is too large for this attack. Lower victim.images, or try membership"
        )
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
    return (
        "it matches the gradient with other images, so the gradient does not fix them. "
        "Try an attack with a prior"
    )


def of_reconstruction(trials: pd.DataFrame) -> Evidence:
    done, images = trials[trials["status"] == "ok"], int(trials["victim_images"].iloc[0])
    if done.empty:
        return Evidence(False, failure(trials), failure(trials))
    told = (done["reidentified"] > 0.5) | (done["candidates"] < 2)
    recovered = told & (done["ssim"] >= SUCCESS_SSIM) & (done["ssim"] > done["floor_ssim"])
    hits = round(done["reidentified"].sum() * images)
    leaks = _beats_chance(hits, len(done) * images, done["chance"].mean()) or recovered.mean() >= _RECOVERED
    return Evidence(bool(leaks), failure(trials), _diagnose(done, images))


def of_membership(trials: pd.DataFrame) -> Evidence:
    done, images = trials[trials["status"] == "ok"], int(trials["victim_images"].iloc[0])
    if done.empty:
        return Evidence(False, failure(trials), failure(trials))
    # The standard error of the mean AUC if scores tell nothing.
    spread = math.sqrt((2 * images + 1) / (12 * images**2) / len(done))
    leaks = special.ndtr((0.5 - done["auc"].mean()) / spread) < _SIGNIFICANCE
    return Evidence(bool(leaks), failure(trials), "its AUC is not clearly above 0.5. Add trials or rounds")


def _gain(runs: pd.DataFrame) -> float:
    """Over guessing. The better of the two accuracies, since the average of unrelated models means little."""
    return float(max(runs["accuracy"].mean(), runs["agent_accuracy"].mean()) - runs["guessing"].mean())


def learning_fault(runs: pd.DataFrame, control_runs: pd.DataFrame) -> str:
    """Why this is no useful training, or nothing. A run that crashed or was stopped tells neither way."""
    if runs["status"].str.startswith("diverged").any():
        return failure(runs)
    if (runs["status"] != "ok").any():
        return ""
    if _gain(runs) < _LEAST_GAIN:
        return "accuracy is within 5 points of guessing"
    if len(control_runs) and _gain(runs) < _KEPT_GAIN * _gain(control_runs):
        return "it keeps under three quarters of D-PSGD's gain over guessing"
    return ""


def judge(own: Evidence | None, control: Evidence | None, fault: str, run_failure: str) -> tuple[str, str]:
    """A verdict and a note. `own` is None where no attack was run."""
    lost = own.failure if own else ""
    failed = "; ".join(filter(None, [lost, run_failure and f"accuracy run: {run_failure}"]))
    if own and own.leaks:
        return LEAKS, failed or (fault and f"and {fault}")
    if fault:
        return NO_LEARNING, "; ".join(filter(None, [lost, fault]))
    if own is None:
        return NO_VERDICT, failed or "no attack was run"
    if not (control and control.leaks):
        return NO_CONTROL, failed or f"with no defense, {control.diagnosis if control else 'it was not run'}"
    return (NO_VERDICT, failed) if failed else (NO_LEAK, "")
