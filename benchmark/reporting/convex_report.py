"""The report of the convex example."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gossipleak.benchmark.judging.columns import ERRORS, Row, records
from gossipleak.benchmark.judging.convex import SHOWN
from gossipleak.benchmark.judging.judged import Judged
from gossipleak.benchmark.reporting.figures import style
from gossipleak.benchmark.reporting.figures.panels import Panels
from gossipleak.benchmark.reporting.names import Names
from gossipleak.benchmark.reporting.parts import Finding, Opening, Picture, Report, Table
from gossipleak.benchmark.running.output.stored import Stored

_AXES = dict(zip(ERRORS, ("error of the agents", "error of the agents' average", "squared consensus error")))


def _finding(row: Row) -> Finding:
    if row["note"]:
        return Finding(row["scene_name"], "", f"{row['defense_name']}: {row['note']}.")
    text = (
        f"{row['defense_name']}: the agents' error starts at {row['first_error']:.2g}, peaks at "
        f"{row['peak_error']:.3g} and ends at {row['agent_error']:.2g}. "
        f"The squared consensus error falls at rate {row['consensus_rate']:.2f}"
    )
    if pd.notna(row["lemma_rate"]):
        text += f"; Lemma 3 promises any rate under {row['lemma_rate']:.2g}"
    return Finding(row["scene_name"], "", f"{text}.")


def _opening(summary: pd.DataFrame) -> Opening:
    closer = (summary["agent_error"] < summary["first_error"]) & (summary["failed"] == 0)
    return Opening(
        f"The agents end nearer the minimizer than they began in {closer.sum()} of {len(summary)} cases."
    )


def _pictures(curves: pd.DataFrame) -> Iterator[Picture]:
    looks = style.looks(curves)
    for column, label in _AXES.items() if len(curves) else ():
        panels = Panels(curves, "round + 1", label, log_x=True, log_y=True, line="defense_name")
        for axes, rows in panels:
            for name, curve in rows.groupby("defense_name", sort=False):
                values = curve[column].where(np.isfinite(curve[column]) & (curve[column] > 0))
                axes.plot(curve["round"] + 1, values, label=name, markevery=0.2, **looks[str(name)])
            last = rows.iloc[-1]
            if column == "consensus_error" and last["lemma_rate"] > 0 and 0 < last[column] < math.inf:
                ends = np.array([last["round"] / 100 + 1, last["round"] + 1])
                guide = 3 * last[column] * (ends / ends[1]) ** -last["lemma_rate"]
                axes.plot(ends, guide, label="slope of Lemma 3", **style.FLOOR)
        yield panels.picture(column, f"The {label}, averaged over the runs.")


def report(stored: Stored, judged: Judged) -> Report:
    summary, names = judged.frames["summary"], Names(stored)
    labelled = names.label(summary)
    notes = ["The minimizer is known in closed form. Errors are means over the runs.", names.common_setting()]
    notes += names.warnings()
    shown = [column for column in SHOWN if column != "options"]
    brief = [*ERRORS, "peak_error", "consensus_rate", "lemma_rate", "failed", "delta_round"]
    table = Table("summary", "Convex estimation", summary, labelled, shown, brief, list(filter(None, notes)))
    return Report(
        [table],
        _opening(summary),
        [_finding(row) for row in records(labelled)],
        lambda: _pictures(names.label(stored.tables["curves"])),
        judged.failed,
    )
