"""A table's values as the text that people read. Every format starts from this grid."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from gossipleak.benchmark.judging.columns import TEXT
from gossipleak.benchmark.judging.verdicts import EMPTY_DELTA, EMPTY_EPSILON
from gossipleak.benchmark.reporting.parts import Table

HEADINGS = {
    "attack_options": "attack options",
    "victim_images": "images",
    "mse": "MSE",
    "ssim": "SSIM",
    "ssim_low": "low",
    "ssim_high": "high",
    "success_rate": "success",
    "reidentified": "re-identified",
    "floor_ssim": "floor SSIM",
    "agent_accuracy": "agents' accuracy",
    "accuracy_low": "low",
    "accuracy_high": "high",
    "bits_per_value": "bits",
    "bits_sparse": "sparse bits",
    "delta_round": "delta a round",
    "delta_total": "delta a run",
    "auc": "AUC",
    "auc_low": "low",
    "auc_high": "high",
    "tpr_at_1pct": "TPR at 1% FPR",
    "null_auc": "null AUC",
    "delta_lower": "delta at least",
    "delta_estimate": "estimate",
    "delta_proven": "proven at most",
}
_WHOLE = {"rounds", "trials", "failed", "runs", "games", "victim_images", "candidates"}
_SIGNIFICANT = {
    "r",
    "mse",
    "bits_per_value",
    "bits_sparse",
    "saturation",
    "epsilon",
    "delta_round",
    "delta_total",
}
_EMPTY_FROM = {
    "delta_round": EMPTY_DELTA,
    "delta_total": EMPTY_DELTA,
    "delta_proven": EMPTY_DELTA,
    "epsilon": EMPTY_EPSILON,
}
_USUAL = {
    "victim_images": 1,
    "labels": "inferred",
    "failed": 0,
    "candidates": 100,
    "saturation": 0,
    "runs": 1,
}


@dataclass(frozen=True)
class Column:
    name: str
    heading: str
    numeric: bool
    texts: list[str]


def _text(column: str, value: Any) -> str:
    if column in TEXT:
        return " ".join(str(value).split())
    if pd.isna(value):
        return ""
    if column in _WHOLE:
        return f"{value:.0f}"
    text = f"{value:.3g}" if column in _SIGNIFICANT or column.endswith("_error") else f"{value:.3f}"
    text = f"{value:g}" if column == "r" else text.replace("-0.000", "0.000")
    return f"{text} (empty)" if value >= _EMPTY_FROM.get(column, float("nan")) else text


def grid(table: Table) -> list[Column]:
    """The shown columns, but for those that are blank, or say only what is usual, in every row."""
    columns = []
    for name in table.shown:
        values = table.frame[name]
        texts = [_text(name, value) for value in values]
        if any(texts) and not (name in _USUAL and (values.dropna() == _USUAL[name]).all()):
            columns.append(Column(name, HEADINGS.get(name, name.replace("_", " ")), name not in TEXT, texts))
    return columns
