"""The report of the convex example."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gossipleak.benchmark.judging import evidence
from gossipleak.benchmark.judging.columns import CONVEX, ERRORS, spell
from gossipleak.benchmark.judging.intervals import mean_interval
from gossipleak.benchmark.judging.summary import groups, guarantee
from gossipleak.benchmark.reporting import names
from gossipleak.benchmark.reporting.figures import style
from gossipleak.benchmark.reporting.parts import Finding, Picture, Report, Table
from gossipleak.benchmark.running.output.stored import Stored

_SHOWN = [
    *CONVEX,
    "trials",
    "failed",
    "first_error",
    "peak_error",
    *ERRORS,
    "consensus_rate",
    "lemma_rate",
    "saturation",
    "delta_round",
    "delta_total",
    "note",
]
_AXES = dict(zip(ERRORS, ("error of the agents", "error of the agents' average", "squared consensus error")))


def decay_rate(rounds: pd.Series, errors: pd.Series) -> float:
    """The p of k^-p that fits the last nine tenths of the run best."""
    late = (rounds >= rounds.max() / 10) & (errors > 0) & np.isfinite(errors)
    return (
        float(-np.polyfit(np.log(rounds[late]), np.log(errors[late]), 1)[0]) if late.sum() > 2 else math.nan
    )


def _summary(stored: Stored) -> pd.DataFrame:
    curves = {repr(key): curve for key, curve in groups(stored.tables["curves"], CONVEX)}
    rows = []
    for key, runs in groups(stored.tables["trials"], CONVEX):
        row = key | {
            "trials": len(runs),
            "failed": (runs["status"] != "ok").sum(),
            "note": evidence.failure(runs),
        }
        row |= runs[["peak_error", *ERRORS, "saturation"]].mean().to_dict()
        row["agent_error_low"], row["agent_error_high"] = mean_interval(
            runs["agent_error"][runs["status"] == "ok"], 0, math.inf
        )
        if (curve := curves.get(repr(key))) is not None:
            first = curve.iloc[0]
            row |= first[["lemma_rate", "delta_round", "delta_total"]].to_dict()
            row |= {"first_error": first["agent_error"], "guarantee": guarantee(row)}
            row |= {"consensus_rate": decay_rate(curve["round"], curve["consensus_error"])}
        rows.append(row)
    return pd.DataFrame(
        rows, columns=[*_SHOWN[:-1], "agent_error_low", "agent_error_high", "guarantee", "note"]
    )


def _finding(row: Any) -> Finding:
    text = (
        f"{names.defense(row)}: the agents' error starts at {row['first_error']:.2g}, peaks at "
        f"{row['peak_error']:.3g} and ends at {row['agent_error']:.2g}."
    )
    text += f" The squared consensus error falls at rate {row['consensus_rate']:.2f}"
    text += (
        f"; Lemma 3 promises any rate under {row['lemma_rate']:.2g}." if pd.notna(row["lemma_rate"]) else "."
    )
    return Finding(names.scene(row), "", f"{names.defense(row)}: {row['note']}." if row["failed"] else text)


def _pictures(stored: Stored) -> Iterator[Picture]:
    for scene, curves in style.scenes(names.labelled(stored.tables["curves"])):
        for column, label in _AXES.items():
            axes, looks = style.panel(scene, "round + 1", label, log_x=True, log_y=True), style.looks(curves)
            for name, curve in curves.groupby("defense_name", sort=False):
                values = curve[column].where(np.isfinite(curve[column]) & (curve[column] > 0))
                axes.plot(curve["round"] + 1, values, label=name, **looks[name])
            last = curves[curves["defense_name"] == name].iloc[-1]
            if column == "consensus_error" and last["lemma_rate"] > 0 and 0 < last[column] < math.inf:
                ends = np.array([last["round"] / 100 + 1, last["round"] + 1])
                guide = 3 * last[column] * (ends / ends[1]) ** -last["lemma_rate"]
                axes.plot(ends, guide, label="slope of Lemma 3", **style.FLOOR)
            yield style.picture(column, scene, f"The {label}, averaged over the runs.", axes)


def report(stored: Stored) -> Report:
    summary = _summary(stored)
    notes = [
        "Errors are distances to the closed-form minimizer, and means over the runs. "
        "The peak is each run's largest.",
        "The consensus error is the agents' mean squared distance from their average. "
        "Its rate is the p of k^-p, fitted over the last nine tenths of the run.",
        "Delta is proven between states at L1 distance 1. Empty: "
        "it is 1 or as good as 1, and promises nothing.",
        f"Unless a row says otherwise: {spell(stored.manifest.shared)}.",
    ]
    table = Table("summary", "Convex estimation", summary, _SHOWN, notes)
    return Report(
        [table],
        [_finding(row) for row in summary.to_dict("records")],
        lambda: _pictures(stored),
        int(summary["failed"].sum()),
    )
