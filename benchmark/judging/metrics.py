"""The one registry of columns: how each is headed, rounded and drawn, and which way is better."""

import math
from dataclasses import dataclass
from typing import Any

from gossipleak.benchmark.judging.scoring import SUCCESS_SSIM

EMPTY_DELTA, EMPTY_EPSILON = 0.995, 20.0  # bounds that promise nothing
BASELINE = "no-information baseline"
DIFFERENCE = "_difference"  # ends the name of a paired difference
_ALONE = "alone_accuracy", "training alone"


@dataclass(frozen=True)
class Measure:
    text: str  # its heading
    meaning: str = ""  # empty where the heading says it all
    form: str = "z.3f"
    brief: str = ""  # a shorter heading, for a narrow page
    empty_from: float = math.inf  # a bound this large promises nothing
    limits: tuple[float, float] = (0, math.inf)  # that its values, and so its intervals, keep to
    higher_leaks: bool | None = None  # None for what measures no leak
    higher_is_better: bool | None = None  # for a cost, such as accuracy or bits
    baseline: tuple[str | float, str] | None = (
        None  # what a blind guess scores, as a column or a number; its name
    )
    bound: str = ""  # the column of the upper bound that it is measured against
    drawn_from: float | None = None  # its axis runs from here to 1
    is_logarithmic: bool = False
    cell: str = "{}"  # a template for its value in a grid of verdicts
    feat: str = "scores {}"  # a template for what an attack did

    @property
    def is_share(self) -> bool:
        """Of the victim's images."""
        return self.drawn_from == 0 and self.limits == (0, 1)


def _share(text: str, meaning: str = "", **more: Any) -> Measure:
    return Measure(text, meaning, limits=(0, 1), **more)


def _leak(text: str, meaning: str, baseline: tuple[str | float, str] | None = None, **more: Any) -> Measure:
    """A rate that rises with the leak."""
    return _share(text, meaning, higher_leaks=True, baseline=baseline, **more)


def _error(text: str, meaning: str = "") -> Measure:
    return Measure(text, meaning, ".3g", higher_is_better=False, is_logarithmic=True)


def _count(text: str, meaning: str = "") -> Measure:
    return Measure(text, meaning, ".0f")


def _interval(name: str, of: str) -> dict[str, Measure]:
    return {
        f"{name}_low": Measure(f"{of} low", f"lower end of the 95% interval of the mean {of}"),
        f"{name}_high": Measure(f"{of} high", "its upper end"),
    }


MEASURES = {
    "victim_images": _count("images held", "how many images the victim trains on"),
    "r": Measure("r", "the quantizer's threshold", "g"),
    "rounds": Measure(
        "rounds read", "how many rounds of messages were used, at most all that were trained", ".0f", "rounds"
    ),
    "trials": _count("trials"),
    "failed": _count("failed", "trials that gave no result; each counts as a miss"),
    "runs": _count("runs"),
    "seconds": Measure(
        "seconds",
        "an attack's time for a trial; trials of one batch share theirs",
        ".3g",
        higher_is_better=False,
    ),
    "mse": Measure(
        "MSE",
        "mean squared error between guess and original, with pixels in [0, 1]",
        "#.3g",
        higher_leaks=False,
        baseline=("floor_mse", BASELINE),
        is_logarithmic=True,
    ),
    "floor_mse": Measure(
        "baseline MSE",
        "the no-information baseline: the same for the mean image of the true class, which uses no message",
        "#.3g",
    ),
    "psnr": Measure("PSNR", form=".1f", higher_leaks=True),
    "ssim": Measure(
        "SSIM",
        "structural similarity of guess and original; 1 is a copy",
        limits=(-1, 1),
        higher_leaks=True,
        baseline=("floor_ssim", BASELINE),
        drawn_from=0,
    ),
    **_interval("ssim", "SSIM"),
    "floor_ssim": Measure(
        "baseline SSIM",
        "the no-information baseline: the same for the mean image of the true class, which uses no message",
    ),
    "success_rate": _leak(
        f"SSIM over {SUCCESS_SSIM:g}", "share of the trials that reach this SSIM", drawn_from=0
    ),
    "reidentified": _leak(
        "re-identified",
        "share of guesses that pick the true image out of others of its class",
        ("chance", "chance"),
        brief="re-id",
        drawn_from=0,
        cell="{} re-identified",
        feat="re-identifies {} of the images",
    ),
    "candidates": _count("candidates", "images that it is picked from"),
    "recognized": _leak(
        "recognized",
        "share of the victim's images that are some guess's nearest in the whole data set",
        ("null_recognized", "images never held"),
        drawn_from=0,
        cell="{} recognized",
        feat="gets {} of the victim's images recognized",
    ),
    "recognized_listener": _leak(
        "recognized, passive",
        "share of the victim's images that a passive adversary's guesses recognize",
        brief="images, passive",
        drawn_from=0,
    ),
    "recognized_liar": _leak(
        "recognized, active",
        "the same for a malicious neighbour, who chooses what it sends",
        brief="images, active",
        drawn_from=0,
    ),
    "null_recognized": _share("null recognized", "the same for as many images that the victim never held"),
    "damage": Measure(
        "gradient noise", "the noise in the estimate of a round's gradient, over that gradient", ".2g"
    ),
    "recovered": _leak(
        "images recovered",
        "share of all the victim's images that a guess copies, at SSIM 0.9 or more",
        ("null_recovered", "images never held"),
        drawn_from=0,
        cell="{} recovered",
        feat="recovers {} of the victim's images",
    ),
    "precision": _leak("right guesses", "share of the guesses that copy one of the victim's images"),
    "leak_bound": _leak(
        "leak at most", "95% upper bound on this attack's share of hits, or AUC, where it found no leak"
    ),
    "auc": _leak(
        "AUC",
        "chance that a member of the victim's data outscores a non-member; 0.5 is chance",
        (0.5, "chance"),
        drawn_from=0.5,
        cell="AUC {}",
        feat="reaches membership AUC {} (chance 0.50)",
    ),
    **_interval("auc", "AUC"),
    "true_rate": _leak("true-positive rate", ""),
    "tpr_at_1pct": _leak(
        "TPR at 1% FPR",
        "share of members found when 1% of non-members are taken for members",
        (0.01, "chance"),
    ),
    "tpr_at_01pct": _leak(
        "TPR at 0.1% FPR",
        "share of members found when 0.1% of non-members are taken for members",
        (0.001, "chance"),
    ),
    "null_auc": _share("null AUC", "non-members against non-members, a control that should give 0.5"),
    "inference_error": Measure(
        "error",
        "L1 distance from the answer to the truth",
        higher_leaks=False,
        baseline=("null_inference_error", "other victims"),
    ),
    **_interval("inference_error", "error"),
    "null_inference_error": Measure("null error", "the same to the truths of other victims"),
    "nearer": _leak(
        "nearer own victim",
        "chance that the answer is nearer to its own victim's truth than to another's; 0.5 is chance",
        (0.5, "chance"),
        brief="nearer",
        drawn_from=0.5,
        cell="nearer {}",
        feat="comes nearer to its own victim's truth than to another's with chance {} (0.50 by luck)",
    ),
    "gradient_error": Measure(
        "gradient error",
        "L2 distance from the guess to the victim's gradient, over that gradient's norm",
        higher_leaks=False,
        baseline=("null_gradient_error", "no message"),
    ),
    **_interval("gradient_error", "gradient error"),
    "null_gradient_error": Measure("null error", "the same for a guess that saw no message"),
    "gradient_explained": _leak(
        "gradient explained",
        "one less the square of the gradient error",
        (0.0, "no message"),
        brief="gradient",
        drawn_from=0,
        cell="gradient {}",
        feat="explains {} of the gradient's square norm",
    ),
    "kind": Measure("canaries", "their kind: chosen gradients, worst-case images or natural images"),
    "guesses": _count(
        "canaries guessed",
        "each canary is in the victim's data with probability 1/2; how many the audit guesses",
    ),
    "right": _count("guesses right"),
    "epsilon_lower": Measure(
        "measured epsilon",
        "95% lower bound from canaries, for adding or removing one example",
        ".2f",
        higher_leaks=True,
        baseline=("epsilon_ceiling", "ceiling: every guess right"),
        bound="epsilon",
        cell="epsilon ≥ {}",
        feat="shows that epsilon is at least {}",
    ),
    "epsilon_estimate": Measure(
        "estimated epsilon",
        "an estimate and no bound: that of the Gaussian mechanism with this AUC",
        ".2f",
        higher_leaks=True,
    ),
    "epsilon_ceiling": Measure("its ceiling", "the epsilon measured if every guess were right", ".2f"),
    "epsilon": Measure(
        "epsilon add/remove",
        "over the run and under this threat, for adding or removing one example",
        ".3g",
        brief="epsilon",
        empty_from=EMPTY_EPSILON,
        higher_is_better=False,
    ),
    "epsilon_swap": Measure(
        "epsilon swap",
        "likewise, for replacing one example by another",
        ".3g",
        empty_from=EMPTY_EPSILON,
        higher_is_better=False,
    ),
    "epsilon_derived": Measure(
        "derived epsilon",
        "an upper bound from the algorithm's code, at the claim's delta",
        ".3g",
        brief="derived",
        empty_from=EMPTY_EPSILON,
        higher_is_better=False,
    ),
    "epsilon_proven": Measure(
        "proven epsilon",
        "a built-in defense's own, or a confirmed claim, at delta 1e-5",
        ".3g",
        empty_from=EMPTY_EPSILON,
        higher_is_better=False,
    ),
    "rank": Measure("rank", "one more than the number of defenses that are significantly better", ".0f"),
    "unranked": Measure("why not ranked"),
    "accuracy": _share(
        "accuracy",
        "test accuracy of the average of the agents' models",
        brief="acc.",
        higher_is_better=True,
        baseline=_ALONE,
    ),
    "alone_accuracy": _share("accuracy alone", "mean test accuracy of agents that train alone"),
    "gain_kept": Measure(
        "gain kept",
        "share of what D-PSGD gains over training alone",
        "z.2f",
        limits=(-math.inf, math.inf),
        higher_is_better=True,
    ),
    **_interval("accuracy", "accuracy"),
    "agent_accuracy": _share(
        "agents' accuracy",
        "mean test accuracy of the agents' own models",
        brief="agents' acc.",
        baseline=_ALONE,
        higher_is_better=True,
    ),
    **{
        f"{name}_accuracy": _share(f"{name} accuracy", higher_is_better=True)
        for name in ("victim", "train", "test")
    },
    **{f"{name}_loss": _error(f"{name} loss") for name in ("train", "test")},
    "bits_per_value": Measure(
        "bits sent",
        "traffic for each weight in a message; 32 is uncompressed",
        ".3g",
        "bits",
        higher_is_better=False,
    ),
    "bits_sent": Measure("bits sent so far", "for each weight, on one link in one direction", ".3g"),
    "distance": _count("links from adversary to victim"),
    "bits_sparse": Measure(
        "sparse bits", "the same in a code that skips zeros", ".3g", higher_is_better=False
    ),
    "saturation": Measure("saturation", "share of the values that lay beyond r", ".3g"),
    "delta_round": Measure(
        "delta, one round",
        "proven between states at L1 distance 1, not between data sets",
        ".3g",
        empty_from=EMPTY_DELTA,
    ),
    "delta_total": Measure(
        "delta, whole run", "that bound on states, over all rounds", ".3g", empty_from=EMPTY_DELTA
    ),
    "pair": Measure("pair", "the two values between which the adversary must decide"),
    "games": _count("games", "how often each of the two is played"),
    "delta_lower": Measure("delta at least", "measured lower bound", bound="delta_proven"),
    "delta_estimate": Measure("delta estimate", "true-positive rate less false-positive rate"),
    "delta_proven": Measure("claimed at most", "the defense's own bound on delta", empty_from=EMPTY_DELTA),
    "first_error": Measure("first error", "the agents' distance from the minimizer at the start", ".3g"),
    "peak_error": Measure("peak error", "the largest distance from the minimizer in a run", ".3g"),
    "agent_error": _error("agents' error", "the agents' distance from the minimizer at the end"),
    "average_error": _error("average's error", "that of the average of the agents"),
    "consensus_error": _error("consensus error", "the agents' mean squared distance from their average"),
    "consensus_rate": Measure("consensus rate", "p in k^-p, fitted to that over the last 90% of the run"),
    "lemma_rate": Measure("lemma's rate", "Lemma 3 promises any rate under this"),
}


_OWN: dict[str, Measure] = {}  # of users' metrics, as the results that were last opened describe them


def define(name: str, higher_leaks: bool, meaning: str) -> None:
    limits, baseline = (-math.inf, math.inf), (f"floor_{name}", BASELINE)
    _OWN[name] = Measure(name, meaning, ".3g", limits=limits, higher_leaks=higher_leaks, baseline=baseline)
    _OWN[f"floor_{name}"] = Measure(f"baseline {name}", MEASURES["floor_ssim"].meaning, ".3g", limits=limits)


def of(column: str) -> Measure:
    if column.endswith(DIFFERENCE):
        base = of(column.removesuffix(DIFFERENCE))
        form = "+.3g" if "g" in base.form else "+z.3f"
        return Measure(
            f"{base.text} difference",
            base.meaning,
            form,
            limits=(-math.inf, math.inf),
            higher_leaks=base.higher_leaks,
            higher_is_better=base.higher_is_better,
            baseline=(0, "no difference"),
        )
    return MEASURES.get(column) or _OWN.get(column) or Measure(column.replace("_", " "))
