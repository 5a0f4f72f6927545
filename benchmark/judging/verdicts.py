"""The rules that turn evidence into one of a few words. docs/scoring.md states them for users."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gossipleak.attacks.interface.read_plan import Doubt
from gossipleak.benchmark.judging.evidence import Evidence, failure, joined
from gossipleak.benchmark.judging.metrics import EMPTY_EPSILON
from gossipleak.benchmark.judging.reasons import Fault

VIOLATED, LEAKS, WITHIN, NO_LEARNING, NO_VERDICT, NOT_TESTED, NO_LEAK, NO_CONTROL = STRONGEST_FIRST = (
    "bound violated",
    "leaks",
    "leaks within bound",
    "does not learn",
    "no verdict",
    "not fully tested",  # of a defense, never of one attack
    "no leak found",
    "control failed",
)
LEAKING = VIOLATED, LEAKS, WITHIN
ALONE = "alone"  # the defense that sends nothing
ALSO_NO_LEARNING = "it also does not learn"
CONCLUSIVE, UNDECIDED = (*LEAKING, NO_LEAK), (NO_VERDICT, NO_CONTROL)
# For summing up several settings: assurance comes last, so that it needs every one of them.
WORST_FIRST = (*(word for word in STRONGEST_FIRST if word != NO_LEAK), NO_LEAK)
_KEPT_GAIN, _LEAST_GAIN = 0.75, 0.05
_LUCKY_GAIN = 0.01  # by which training alone may lead without a defense being called useless
_MOST_SATURATED = 1e-3  # of the values sent. A few weights that stray past r change nothing
_TINY_SHARD = 0.25  # of the median agent's images


@dataclass(frozen=True)
class Standing:
    """What is known of a defense under a threat, before any attack."""

    fault: str = ""  # why it is no useful training
    failure: str = ""  # of its accuracy runs
    unfair: str = ""  # why this setting cannot show how well it learns
    saturation: str = ""  # why it is not the algorithm that its name promises
    useless: str = ""  # why agents would do better not to talk at all
    epsilon: float = math.nan  # claimed
    proven: float = math.nan  # the epsilon that `proofs` vouches for
    obstacle: str = ""  # why its code does not confirm its claim
    claim: str = ""  # why the threat is outside what its authors claim
    harm: str = ""  # what a liar did to the accuracy
    refutable: float = math.nan  # its audit could have refuted any epsilon under this; NaN with no audit

    @property
    def audited(self) -> bool:
        return self.epsilon < self.refutable


@dataclass(frozen=True)
class Ruling:
    verdict: str
    note: str


def is_saturated(shares: ArrayLike) -> bool:
    """From the `saturation` of a cell's runs. The paper requires r to be above every value that is sent."""
    return bool((np.asarray(shares, float) > _MOST_SATURATED).any())


def saturation(runs: pd.DataFrame) -> str:
    if not is_saturated(runs["saturation"]):
        return ""
    share = runs["saturation"].max()
    return f"saturated: {share:.1%} of the values lay beyond r, so this is not the paper's algorithm. Raise r"


def unfair_noise(runs: pd.DataFrame) -> str:
    """For a defense whose noise follows from a target epsilon."""
    fewest = runs["smallest_shard"].min()
    if not fewest < _TINY_SHARD * runs["median_shard"].min():
        return ""
    return (
        f"accuracy is low because an agent with {fewest:.0f} image(s) needs far more noise than the others, "
        'and that noise reaches every model. Set victim.images = "all", with an even split'
    )


def reached(runs: pd.DataFrame) -> float:
    """The better of the two accuracies. Agents that never talk cannot average, and have only their own."""
    kinds = ["agent_accuracy"] if (runs["defense"] == ALONE).any() else ["accuracy", "agent_accuracy"]
    return float(runs[kinds].mean().max())


def _gain(runs: pd.DataFrame) -> float:
    """Over guessing."""
    return reached(runs) - float(runs["guessing"].mean())


def learning_fault(runs: pd.DataFrame, control_runs: pd.DataFrame) -> str:
    """Why this is no useful training, or nothing. A run that crashed or was stopped tells neither way."""
    if (runs["reason"] == Fault.DIVERGED).any():
        return (
            f"{failure(runs)}. Lower its step size: saved weights often need a tenth of the default or less"
        )
    if (runs["status"] != "ok").any():
        return ""
    if _gain(runs) < _LEAST_GAIN:
        return "accuracy is within 5 points of guessing"
    if (
        len(control_runs)
        and ALONE not in set(runs["defense"])
        and _gain(runs) < _KEPT_GAIN * _gain(control_runs)
    ):
        return "it keeps under three quarters of D-PSGD's gain over guessing"
    return ""


def uselessness(runs: pd.DataFrame, alone: float) -> str:
    """`alone` is the mean accuracy of agents that never talk."""
    if reached(runs) + _LUCKY_GAIN < alone:
        return f"of no use here: agents that train alone reach {alone:.0%}"
    return ""


def assures(proven: float) -> bool:
    """Whether this proven epsilon, which is NaN if there is none, promises anything."""
    return proven <= EMPTY_EPSILON


def unconfirmed(claimed: float, proven: float, obstacle: str = "") -> str:
    is_bare = claimed >= 0 and math.isnan(proven)
    return (
        f"its claimed epsilon, {claimed:.3g}, is not confirmed{obstacle and f': {obstacle}'}"
        if is_bare
        else ""
    )


def refutable(own: Evidence, control: Evidence | None) -> float:
    """The epsilon under which an audit could refute a claim: no more than it shows with no defense."""
    if control is None or own.failure or own.doubt:
        return 0.0
    return min(own.ceiling, control.least_epsilon)


def _rule(own: Evidence | None, control: Evidence | None, standing: Standing) -> tuple[str, str]:
    lost = own.failure if own else ""
    failed = joined(lost, standing.failure and f"accuracy run: {standing.failure}")
    if own and own.contradiction:
        return VIOLATED, joined(own.contradiction, failed)
    if own and own.leaks:
        remark = failed or (standing.fault and (standing.unfair or f"{ALSO_NO_LEARNING}: {standing.fault}"))
        return (WITHIN, remark) if assures(standing.proven) else (LEAKS, remark)
    if standing.fault and standing.unfair:
        return NO_VERDICT, joined(lost, standing.unfair)
    if standing.fault:
        return NO_LEARNING, joined(lost, standing.fault)
    if own is None:
        return NO_VERDICT, failed or "no attack was run"
    if own.doubt == Doubt.CROPPED:  # which may well be why its control fails too
        return NO_VERDICT, joined(failed, own.doubt.value)
    if control and control.hint and not control.leaks:
        return NO_VERDICT, failed or f"too few trials: with no defense it {control.hint}, which may be luck"
    if not (control and control.leaks):
        return NO_CONTROL, failed or f"with no defense, {control.diagnosis if control else 'it was not run'}"
    if failed or own.doubt or standing.saturation:
        return NO_VERDICT, failed or (own.doubt.value if own.doubt else "")
    if not own.achieved:
        return NO_VERDICT, "too few trials to tell a large leak from none"
    return NO_LEAK, f"this attack {own.achieved}"


def judge(own: Evidence | None, control: Evidence | None, standing: Standing) -> Ruling:
    """`own` is None where no attack was run, and `control` is the same attack's evidence with no defense."""
    verdict, note = _rule(own, control, standing)
    on_claim = (
        "" if verdict == VIOLATED else unconfirmed(standing.epsilon, standing.proven, standing.obstacle)
    )
    on_use = "" if standing.fault else standing.useless
    remarks = standing.saturation, on_claim, on_use, own.remark if own else "", standing.harm, standing.claim
    return Ruling(verdict, joined(note, *remarks))


def credited(weaker: str, own_note: str, proven: float) -> Ruling:
    note = f"it leaks to an adversary that sees and knows less than this one ({weaker})"
    return Ruling(WITHIN if assures(proven) else LEAKS, joined(note, own_note and f"on its own: {own_note}"))
