"""The columns of the stored tables. docs/formats.md says what each means."""

from collections.abc import Mapping
from typing import Any

SCENE = ["run", "model", "setting", "victim_images", "labels"]  # rows of one scene share their victims
DEFENSE = ["defense", "r", "options"]
PROBE = ["threat", "attack", "attack_options"]
CELL = SCENE + DEFENSE
ROW = CELL + PROBE

TEXT = {
    *ROW,
    "status",
    "images",
    "verdict",
    "note",
    "guarantee",
    "pair",
    "doubt",
    "claim",
    "insiders",
    "links",
} - {"r", "victim_images"}
BOUNDS = ["delta_round", "delta_total", "epsilon", "epsilon_delta", "epsilon_swap"]
EXAMPLE_BOUNDS = BOUNDS[2:]
UTILITY = ["accuracy", "agent_accuracy", "bits_per_value", "bits_sparse", "saturation", "guessing"]
SCORES = ["mse", "psnr", "ssim", "reidentified", "null_reidentified"]
BASELINES = ["floor_mse", "floor_ssim", "candidates", "chance"]
MEMBERSHIP = ["auc", "tpr_at_1pct", "null_auc", "null_tpr_at_1pct", "tpr_at_01pct", "null_tpr_at_01pct"]
RECOVERY = ["recovered", "precision", "null_recovered", "guesses"]
PLACE = ["victim_agent", "distance", "insiders", "links"]
LEARNING = ["round", "train_accuracy", "train_loss", "test_accuracy", "test_loss"]
CONVEX = ["run", "setting", *DEFENSE]
ERRORS = ["agent_error", "average_error", "consensus_error"]

_TRIAL = [*ROW, "rounds", "trial", "status"]
_TRUST = ["usable", "doubt"]
SINCE_VERSION_2 = {
    *(*RECOVERY, *_TRUST, *MEMBERSHIP[-2:]),
    *("held", "members", "non_members", "epsilon_swap"),
}
MEASURED = {  # the tables that each kind of result stores; all others follow from them
    "attack": {
        "trials": [
            *_TRIAL,
            *SCORES,
            *BASELINES,
            "residual",
            "gradient_norm",
            "seconds",
            "images",
            *RECOVERY,
            "held",
            *_TRUST,
        ],
        "membership_trials": [*_TRIAL, *MEMBERSHIP, "seconds", "members", "non_members", *_TRUST],
        "canary_trials": [*_TRIAL, "canaries", "guesses", "right", "auc", "seconds", *_TRUST],
        "exposures": [*CELL, "threat", *PLACE, *EXAMPLE_BOUNDS, "noise", "claim"],
        "roc_curves": [*ROW, "false_rate", "true_rate"],
        "runs": [*CELL, "training_rounds", "trial", "status", *UTILITY, *BOUNDS],
        "attack_curves": [*ROW, "iteration", "mse"],
        "learning_curves": [*CELL, "trial", *LEARNING],
    },
    "convex": {
        "trials": [*CONVEX, "trial", "status", "peak_error", *ERRORS, "saturation"],
        "curves": [*CONVEX, "round", *ERRORS, "lemma_rate", "delta_round", "delta_total"],
    },
    "audit": {
        "trials": [
            *("run", *DEFENSE, "rounds", "status", "pair", "games", "true_positives", "false_positives"),
            *("confidence", "delta_proven"),
        ]
    },
}


def spell(options: Mapping[str, Any]) -> str:
    """Options as one cell of text."""
    return ", ".join(f"{key}={_spell_value(value)}" for key, value in options.items())


def _spell_value(value: Any) -> str:
    if isinstance(value, Mapping) and "name" in value:  # a stacked defense
        options = spell({key: item for key, item in value.items() if key != "name"})
        return f"{value['name']}({options})" if options else str(value["name"])
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value).lower() if isinstance(value, bool) else str(value)
