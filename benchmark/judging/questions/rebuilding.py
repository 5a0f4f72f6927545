"""What does each of the victim's few images look like?"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gossipleak.attacks.interface.attack import Attack, Guess
from gossipleak.attacks.interface.read_plan import Doubt
from gossipleak.benchmark.inputs.suite.schema import Victim
from gossipleak.benchmark.judging import evidence, recognition, scoring, single_trial
from gossipleak.benchmark.judging.columns import Row
from gossipleak.benchmark.judging.contradictions import Claim
from gossipleak.benchmark.judging.evidence import Evidence
from gossipleak.benchmark.judging.intervals import distinct, rate_interval
from gossipleak.benchmark.judging.questions.images import FEW_IMAGES, ImageQuestion
from gossipleak.benchmark.judging.questions.question import Scored
from gossipleak.benchmark.training.simulator import Truth

_MOST_IMAGES = 1024  # that an attack is asked to guess
# What makes a control fail, as seen on the tuning images: a gradient's norm, a batch's size, a residual.
_VANISHING, _LARGE_BATCH, _UNMATCHED = 1e-2, 8, 0.05


@dataclass(frozen=True)
class _SelfReport:
    """What an attack said of its own guess."""

    residual: float
    gradient_norm: float


class Rebuilding(ImageQuestion):
    name = "rebuilding"
    guesses_all = True
    measures = ("reidentified",)
    of_recording = staticmethod(single_trial.of_reconstruction)

    def suits(self, attack: Attack) -> bool:
        return True

    def built_in(self, held: float) -> str:
        return "tracking" if held <= FEW_IMAGES else ""

    def lacks(self, victim: Victim, held: int) -> str:
        if victim.images == "all" or held > _MOST_IMAGES:
            return "a victim with few images; span, unmix and membership suit larger ones"
        return ""

    def score(self, attack: Attack, truth: Truth, answer: Guess) -> Scored:
        judge = _judge(truth)
        guess = judge.matched(answer.images.numpy())
        history = {step: judge.matched(images.numpy()) for step, images in sorted(answer.history.items())}
        errors = [(step, scoring.mse(judge.posed(images), images)) for step, images in history.items()]
        said = _SelfReport(answer.residual, answer.gradient_norm)
        arrays = {
            "truth": judge.truth,
            "guess": guess,
            "baseline": judge.baseline,
            "curve": np.array(errors).reshape(-1, 2),
        }
        recognized, _ = recognition.in_trial(truth, guess)
        return Scored([judge.baselines, judge.score(guess), recognized, said], arrays)

    def unanswered(self, truth: Truth) -> list[scoring.Baselines]:
        return [] if self.lacks(truth.world.setup.victim, len(truth.held)) else [_judge(truth).baselines]

    def shown_by(self, done: pd.DataFrame, bounds: Row) -> Evidence:
        told = (done["reidentified"] > 0.5) | (done["candidates"] < 2)
        outright = told & evidence.is_rebuilt(done["ssim"], done["floor_ssim"])
        share, chance = evidence.Tally.of(done, "reidentified"), done["chance"].mean()
        return Evidence(
            leaks=share.beats(chance)
            or self.recognizes(done)
            or bool(outright.mean() >= evidence.OUTRIGHT_SHARE),
            diagnosis=_diagnose(done),
            doubt=Doubt.FEW_CANDIDATES if done["candidates"].min() < 2 else None,
            bound=share.most,
            achieved=share.achieved("re-identified"),
            hint=share.hint("re-identifies") if done["candidates"].min() >= 2 else "",
        )

    def contradiction(self, done: pd.DataFrame, bounds: Row, level: float) -> str:
        claim, hits = Claim.of(bounds, done, level / 2, swap=True), evidence.Tally.of(done, "reidentified")
        picked = claim.against_rates(hits, done["chance"].mean(), "re-identifies {} of the images")
        return picked or super().contradiction(done, bounds, level / 2)

    def pool(self, trials: pd.DataFrame, bounds: Row) -> Row:
        scores = super().pool(trials, bounds)
        if trials["reidentified"].notna().any():
            share, victims = trials["reidentified"].sum() / len(trials), distinct(trials)
            scores["reidentified"] = share
            scores["reidentified_low"], scores["reidentified_high"] = rate_interval(share * victims, victims)
            scores["null_reidentified"] = trials["null_reidentified"].sum() / len(trials)
            scores["success_rate"] = (trials["ssim"] >= scoring.SUCCESS_SSIM).mean()
        return scores


def _judge(truth: Truth) -> scoring.Judge:
    decoys = truth.deal.outsiders if truth.staging.withheld else truth.pool
    augment = truth.world.setup.training.augment
    return scoring.Judge(truth.world.data, decoys, truth.held, truth.rng("decoys"), augment)


def _diagnose(done: pd.DataFrame) -> str:
    norm, residual = (done[column].dropna().median() for column in ("gradient_norm", "residual"))
    images = int(done["held"].max())
    if norm < _VANISHING:
        return f"the gradient has all but vanished (norm {norm:.1g}). Attack an earlier round"
    if images >= _LARGE_BATCH:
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
