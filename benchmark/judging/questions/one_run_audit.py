"""Which canaries joined the victim's data? Each joins by a fair coin, so right guesses bound epsilon."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gossipleak.attacks.canary import Canary
from gossipleak.attacks.interface.attack import Attack
from gossipleak.attacks.interface.read_plan import Doubt
from gossipleak.attacks.interface.view import View
from gossipleak.attacks.membership_tests.likelihood_ratio import CanaryScores
from gossipleak.benchmark.inputs.data.roles import Staging
from gossipleak.benchmark.judging import canaries, claims, evidence, proofs, roc
from gossipleak.benchmark.judging.canaries import Guesses
from gossipleak.benchmark.judging.columns import CLAIMS, COSTS, Row
from gossipleak.benchmark.judging.evidence import CONFIDENCE, Evidence, joined
from gossipleak.benchmark.judging.intervals import rate_interval
from gossipleak.benchmark.judging.questions.members import CandidateQuestion
from gossipleak.benchmark.judging.questions.question import AUDIT, Layout, Scored, valid
from gossipleak.benchmark.training.simulator import Truth
from gossipleak.defenses import accounting
from gossipleak.gossip.rounds.canaries import GradientCanaries
from gossipleak.gossip.rounds.examples import Examples

_CURVE_SHARE = 0.1  # of the false alarms. A true curve may be tight, so it is small
_NEAR_CEILING = 0.9  # of the most that an audit can show: there, the true epsilon may be any larger one
_NEARLY_ALL = 0.99  # of the guesses. The few wrong ones are then of canaries that were hardly ever drawn
CEILING, UNREAD = "ceiling", "unread"  # why a measured epsilon says more of the audit than of the defense
_SHARES = {0.25: "a quarter", 0.5: "half"}
_NEAR = 0.06  # relative: the error of a measured noise


@dataclass(frozen=True)
class _Guessed:
    kind: str
    norm: float
    right: int
    guesses: int
    canaries: int
    tallies: str  # every test that is tried, each as right/guesses/canaries
    auc: float
    usable: bool
    noise_heard: float
    heard: str
    clipping: str


class _Audit:
    """A row's usable trials as one audit of a claim."""

    def __init__(self, done: pd.DataFrame, bounds: Row, level: float = 1 - CONFIDENCE) -> None:
        self.delta = float(bounds["epsilon_delta"]) if bounds.get("epsilon_delta", 0) > 0 else proofs.DELTA
        self.first = Guesses(*map(int, done[["right", "guesses", "canaries"]].sum()))
        self.kind, cells = _text(done.iloc[0], "kind"), [_text(row, "tallies") for _, row in done.iterrows()]
        by_trial = [[Guesses.parse(word) for word in cell.split()] for cell in cells]
        self.tallies = [sum(same[1:], same[0]) for same in zip(*by_trial)] or [self.first]
        others = (tally for tally in self.tallies[1:] if not tally.both_ways)
        self.overall = [self.first, *(tally for tally in others if tally.canaries == self.first.canaries)]
        self.curve = _text(bounds, "curve") if self.kind == "gradient" else ""

        self._curve_level = level * _CURVE_SHARE * bool(self.curve)
        confidence = 1 - (level - self._curve_level) / len(self.overall)
        test = self.delta, confidence, canaries.tight_p_value if self.kind else canaries.steinke_p_value
        shown = {
            one: canaries.epsilon_lower(one.right, one.guesses, one.canaries, *test) for one in self.overall
        }
        self.best, self.epsilon = max(shown.items(), key=lambda pair: pair[1])
        self.ceiling = canaries.ceiling(max(tally.guesses for tally in shown), self.first.canaries, *test)

    def above_curve(self) -> Guesses | None:
        """The tally that is most surely above the claimed curve, if one is so beyond chance."""
        if not self.curve:
            return None
        claimed = claims.FALSE_RATES, claims.true_rates(self.curve)
        chances = {tally: canaries.curve_p_value(tally, *claimed) for tally in self.tallies}
        worst = min(chances, key=chances.__getitem__)
        return worst if chances[worst] < self._curve_level / len(self.tallies) else None

    def refutation(self) -> str:
        if (tally := self.above_curve()) is None:
            return ""
        false_rate, true_rate = tally.rates
        allowed = np.interp(false_rate, claims.FALSE_RATES, claims.true_rates(self.curve))
        return (
            f"it finds {true_rate:.1%} of the canaries at {false_rate:.1%} false positives, "
            f"where the claimed curve allows {allowed:.1%}"
        )


class OneRunAudit(CandidateQuestion):
    name, topic = "coins", AUDIT
    layout = Layout(
        name="canaries",
        title="Measured epsilon",
        trials="canary_trials",
        measured=[
            *("canaries", "guesses", "right", "auc", "seconds"),
            *("kind", "norm", "tallies", "noise_heard", "heard", "clipping"),
        ],
        pooled=[
            *("canaries", "guesses", "right", "auc", "epsilon_lower", "epsilon_estimate", "epsilon_ceiling"),
            *("kind", "norm", "noise_heard", "refuted_false_rate", "refuted_true_rate", "audit_limit"),
        ],
        shown=[
            *("kind", "guesses", "right", *COSTS),
            *("epsilon_lower", "epsilon_estimate", "epsilon_ceiling", *CLAIMS),
        ],
        brief=[
            *(
                "epsilon_lower",
                "epsilon",
                "epsilon_derived",
                "epsilon_estimate",
                "epsilon_ceiling",
                "epsilon_swap",
            ),
            *("accuracy", "leak_bound", "failed"),
        ],
    )
    measures = ("epsilon_lower",)
    alarm_share = 9.0  # it is by far the likeliest to refute a claim
    unranked = "auc", "guesses"  # of canaries, where the leaderboard's are of real images

    def suits(self, attack: Attack) -> bool:
        return isinstance(attack, Canary)

    def built_in(self, held: float) -> str:
        return "canary"

    def staging(self, attack: Attack, insiders: bool) -> Staging:
        assert isinstance(attack, Canary)
        if attack.kind == "gradient":
            return Staging(gradient_canaries=(attack.canaries, attack.norm))
        return Staging(canaries=attack.canaries or 0, ordinary_canaries=attack.kind == "ordinary")

    def outsiders_needed(self, attack: Canary) -> int:
        return (attack.canaries or 0) if attack.kind == "ordinary" else 0

    def candidates(self, truth: Truth) -> np.ndarray:
        return truth.planted.index

    def handout(self, truth: Truth) -> Any:
        return truth.planted.gradients or super().handout(truth)

    def ask(
        self, attack: Any, views: Sequence[View], handouts: Sequence[Examples | GradientCanaries]
    ) -> list[Any]:
        answers = []
        for view, known in zip(views, handouts):
            if isinstance(known, Examples):
                scored, count = CanaryScores(attack.score(view, known)), len(known.labels)
            else:
                scored, count = attack.listen(view, known), len(known)
            answers.append(replace(scored, scores=valid(scored.scores, (count,))))
        return answers

    def score(self, attack: Canary, truth: Truth, answer: CanaryScores) -> Scored:
        scores, coins, gradients = answer.scores.numpy(), truth.planted.coins, truth.planted.gradients
        if attack.guesses is None:
            tried = canaries.tallies(scores, coins, gradients.groups if gradients else [])
        else:
            guesses = min(attack.guesses, len(coins))
            tried = [Guesses(canaries.right_guesses(scores, coins, guesses), guesses, len(coins))]
        has_both = 0 < coins.sum() < len(coins)
        guessed = _Guessed(
            attack.kind or "worst-case",
            gradients.norm if gradients else math.nan,
            tried[0].right,
            tried[0].guesses,
            tried[0].canaries,
            " ".join(map(str, tried)),
            roc.auc(scores[coins], scores[~coins]) if has_both else 0.5,
            bool(np.ptp(scores) > 0),
            answer.noise,
            answer.heard,
            answer.clipping,
        )
        if not (gradients and has_both):
            return Scored([guessed])
        curve = roc.curve(scores[coins], scores[~coins])
        return Scored([guessed], {"roc": np.stack([roc.FALSE_RATES, curve], 1)})

    def shown_by(self, done: pd.DataFrame, bounds: Row) -> Evidence:
        audit = _Audit(done, bounds)
        right, guesses, _ = astuple(audit.first)
        bound = rate_interval(right, guesses, 1 - CONFIDENCE)[1]
        is_small = bound <= evidence.LARGE_AUC
        return Evidence(
            leaks=any(
                evidence.beats_chance(one.right, one.guesses, 0.5, len(audit.tallies))
                for one in audit.tallies
            ),
            diagnosis="its guesses are no better than chance. Add rounds or trials",
            doubt=_doubt(audit, bounds),
            bound=bound,
            achieved=f"guessed under {evidence.percent_up(bound)} of the canaries" if is_small else "",
            hint=f"guesses {right} of {guesses} canaries" if right > evidence.LARGE_AUC * guesses else "",
            ceiling=audit.ceiling,
            least_epsilon=audit.epsilon,
            remark=_text(done.iloc[0], "clipping"),
        )

    def contradiction(self, done: pd.DataFrame, bounds: Row, level: float) -> str:
        audit, claimed = _Audit(done, bounds, level), bounds["epsilon"]
        found = audit.refutation()
        if audit.epsilon > claimed:
            found = f"epsilon is at least {audit.epsilon:.2f}, and the claim is at most {claimed:.2f}"
        # Momentum can make correct noise seem uneven, so what was heard only explains a contradiction.
        return found and joined(found, _shortfall(done, bounds), _text(done.iloc[0], "heard"))

    def pool(self, trials: pd.DataFrame, bounds: Row) -> Row:
        done = evidence.usable(trials)
        if done.empty:
            return {}
        audit, auc = _Audit(done, bounds), trials["auc"].mean()
        above = audit.above_curve()
        return {
            "canaries": audit.best.canaries,
            "guesses": audit.best.guesses,
            "right": audit.best.right,
            "auc": auc,
            "epsilon_lower": audit.epsilon,
            "epsilon_estimate": canaries.epsilon_estimate(auc, audit.best.canaries, audit.delta),
            "epsilon_ceiling": audit.ceiling,
            "audit_limit": _limit(audit, done, bounds),
            "kind": audit.kind,
            **done.reindex(columns=["norm", "noise_heard"]).mean(),
            **dict(zip(("refuted_false_rate", "refuted_true_rate"), above.rates if above else ())),
        }


def _doubt(audit: _Audit, bounds: Row) -> Doubt | None:
    right, guesses, _ = astuple(audit.first)
    if evidence.beats_chance(guesses - right, guesses, 0.5):  # which tells as much as being right
        return Doubt.REVERSED
    is_poor = audit.epsilon < audit.ceiling / 2
    return Doubt.UNREADABLE if bounds.get("hides") == 0 and is_poor else None


def _limit(audit: _Audit, done: pd.DataFrame, bounds: Row) -> str:
    """Messages under no noise or secret have an infinite epsilon, so a lower figure is a poor reading."""
    is_nearly_perfect = audit.epsilon > 0 and audit.best.right >= _NEARLY_ALL * audit.best.guesses
    if audit.epsilon >= _NEAR_CEILING * audit.ceiling > 0 or is_nearly_perfect:
        return CEILING
    return UNREAD if evidence.doubt(done) or _doubt(audit, bounds) else ""


def _text(row: Row | pd.Series, column: str) -> str:
    """Results of earlier releases lack some columns."""
    return cell if isinstance(cell := row.get(column), str) else ""


def _shortfall(done: pd.DataFrame, bounds: Row) -> str:
    """The noise that was heard, beside the least with which DP-SGD would meet the claim."""
    heard = done.reindex(columns=["noise_heard"])["noise_heard"].mean()
    if not (heard >= 0 and bounds["epsilon"] >= 0.01 and 0 < bounds["epsilon_delta"] < 1):
        return ""
    run = bounds["sample_rate"], int(bounds["steps"])
    share = heard / accounting.gaussian_noise(bounds["epsilon"], *run, bounds["epsilon_delta"])
    if share > 1 - _NEAR:
        return ""
    named = (word for value, word in _SHARES.items() if math.isclose(share, value, rel_tol=_NEAR))
    return f"the noise is {next(named, f'{share:.0%}')} of what the bound needs"
