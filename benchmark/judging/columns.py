"""The columns of the stored tables. docs/formats.md says what each means."""

from collections.abc import Mapping
from typing import Any

SCENE = ["run", "model", "setting", "victim_images", "labels"]  # rows of one scene share their victims
DEFENSE = ["defense", "r", "options"]
PROBE = ["threat", "attack", "attack_options"]
CELL = SCENE + DEFENSE
ROW = CELL + PROBE

TEXT = {*ROW, "status", "images", "verdict", "note", "guarantee", "pair"} - {"r", "victim_images"}
BOUNDS = ["delta_round", "delta_total", "epsilon", "epsilon_delta"]
UTILITY = ["accuracy", "agent_accuracy", "bits_per_value", "bits_sparse", "saturation", "guessing"]
SCORES = ["mse", "psnr", "ssim", "reidentified", "null_reidentified"]
BASELINES = ["floor_mse", "floor_ssim", "candidates", "chance"]
MEMBERSHIP = ["auc", "tpr_at_1pct", "null_auc", "null_tpr_at_1pct"]
LEARNING = ["round", "train_accuracy", "train_loss", "test_accuracy", "test_loss"]
CONVEX = ["run", "setting", *DEFENSE]
ERRORS = ["agent_error", "average_error", "consensus_error"]

_TRIAL = [*ROW, "rounds", "trial", "status"]
MEASURED = {  # the tables that each kind of result stores; all others follow from them
    "attack": {
        "trials": [*_TRIAL, *SCORES, *BASELINES, "residual", "gradient_norm", "seconds", "images"],
        "membership_trials": [*_TRIAL, *MEMBERSHIP, "seconds"],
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
    exact = {key: repr(x).removesuffix(".0") if isinstance(x, float) else x for key, x in options.items()}
    return ", ".join(f"{key}={str(x).lower() if isinstance(x, bool) else x}" for key, x in exact.items())
