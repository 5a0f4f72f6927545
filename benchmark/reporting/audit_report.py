"""The report of an audit: what the games show of delta, beside what is proven."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from gossipleak.benchmark.judging.columns import DEFENSE
from gossipleak.benchmark.judging.intervals import rate_interval
from gossipleak.benchmark.reporting import names
from gossipleak.benchmark.reporting.figures import style
from gossipleak.benchmark.reporting.parts import Finding, Picture, Report, Table
from gossipleak.benchmark.running.output.stored import Stored

VIOLATED, HOLDS, UNCLAIMED = "bound violated", "within the bound", "no bound claimed"
_SHOWN = [
    "run",
    *DEFENSE,
    "rounds",
    "pair",
    "games",
    "delta_lower",
    "delta_estimate",
    "delta_proven",
    "verdict",
]


def summarize(games: pd.DataFrame) -> pd.DataFrame:
    """The confidence is for the whole table, so its bounds, two a row, share the risk equally."""
    rows: list[Any] = games.to_dict("records")
    for row in rows:
        if row["status"] != "ok":
            row["verdict"] = row["status"]
            continue
        tail = (1 - row["confidence"]) / (2 * len(rows))
        true, false = (
            rate_interval(row[hits], row["games"], tail) for hits in ("true_positives", "false_positives")
        )
        row["delta_estimate"] = (row["true_positives"] - row["false_positives"]) / row["games"]
        row["delta_lower"] = max(0.0, true[0] - false[1])
        proven = row["delta_proven"]
        row["verdict"] = (
            UNCLAIMED if math.isnan(proven) else VIOLATED if row["delta_lower"] > proven else HOLDS
        )
    return pd.DataFrame(rows, columns=_SHOWN)


def _findings(summary: pd.DataFrame) -> Iterator[Finding]:
    for (scene, name), rows in names.labelled(summary).groupby(["scene_name", "defense_name"], sort=False):
        bad = rows[~rows["verdict"].isin([HOLDS, UNCLAIMED])]
        row = (bad if len(bad) else rows).iloc[0]
        text = (
            f"after {row['rounds']} round{'s' * int(row['rounds'] > 1)} delta is at least "
            f"{row['delta_lower']:.3f}"
        )
        text += (
            f", and the claim is at most {row['delta_proven']:.3f}" if pd.notna(row["delta_proven"]) else ""
        )
        yield Finding(
            scene, row["verdict"], f"{name}: {text if pd.notna(row['delta_lower']) else row['verdict']}."
        )


def _pictures(summary: pd.DataFrame) -> Iterator[Picture]:
    for scene, rows in style.scenes(names.labelled(summary)):
        axes, looks = style.panel(scene, "rounds", "delta", log_x=True), style.looks(rows)
        for name, own in rows.groupby("defense_name", sort=False):
            axes.plot(
                own["rounds"],
                own["delta_proven"],
                **style.but(looks[name], marker="_" if len(own) == 1 else ""),
            )
            axes.plot(
                own["rounds"],
                own["delta_lower"],
                **style.but(looks[name], linestyle="", markevery=1),
                label=name,
            )
        axes.set_ylim(0, 1.03)
        yield style.picture(
            "audit",
            scene,
            "Lines are the proven upper bounds on delta, and markers the measured lower bounds.",
            axes,
        )


def report(stored: Stored) -> Report:
    games = stored.tables["trials"]
    summary = summarize(games)
    notes = [
        "A state is held at either value of the pair, and sent for that many rounds. "
        "Each value is played in that many games.",
        "The lower bounds are Clopper-Pearson's, and all hold together with confidence "
        f"{games['confidence'].min():g}.",
        "Empty: the proven bound is 1 or as good as 1, and promises nothing.",
    ]
    table = Table("summary", "Measured and proven delta", summary, _SHOWN, notes)
    failed = int((~summary["verdict"].isin([HOLDS, UNCLAIMED])).sum())
    return Report([table], list(_findings(summary)), lambda: _pictures(summary), failed)
