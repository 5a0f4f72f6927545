"""One measure of leakage for each attack, whatever its kind."""

import math
from dataclasses import dataclass

import pandas as pd

from gossipleak.benchmark.judging import verdicts
from gossipleak.benchmark.reporting import phrases
from gossipleak.benchmark.reporting.names import Row, records

# For summing up several scenes: comfort comes last, so that it needs every one of them.
WORST_FIRST = (*(word for word in verdicts.STRONGEST_FIRST if word != verdicts.NO_LEAK), verdicts.NO_LEAK)
CONCLUSIVE = (*verdicts.LEAKING, verdicts.NO_LEAK)


@dataclass(frozen=True)
class Measure:
    column: str
    axis: str
    short: str  # a template for a grid's cell
    sentence: str  # a template that follows the attack's name

    def text(self, row: Row) -> str:
        value = row[self.column]
        return phrases.percent(value) if self.column in ("reidentified", "recovered") else f"{value:.2f}"


MEASURES = {  # a row's own is the first that it has
    measure.column: measure
    for measure in (
        Measure("reidentified", "share re-identified", "{} re-identified", "re-identifies {} of the images"),
        Measure("recovered", "share of images rebuilt", "{} rebuilt", "rebuilds {} of the victim's images"),
        Measure("epsilon_lower", "measured epsilon", "epsilon ≥ {}", "shows that epsilon is at least {}"),
        Measure("auc", "membership AUC", "AUC {}", "reaches membership AUC {} (chance 0.50)"),
    )
}


def combined(*tables: pd.DataFrame) -> pd.DataFrame:
    """The attacked rows of all `tables`. `measure` names each one's own, and `leak` is its value."""
    rows = []
    for row in (row for table in tables for row in records(table) if row["attack"]):
        column = next((column for column in MEASURES if pd.notna(row.get(column, math.nan))), "")
        rows.append({**row, "measure": column, "leak": row.get(column, math.nan)})
    columns = dict.fromkeys(column for table in tables for column in table)
    return pd.DataFrame(rows, columns=[*columns, "measure", "leak"])


def worst_first(rows: pd.DataFrame) -> pd.DataFrame:
    """Of combined rows: by verdict, then images before membership, then by the size of the leak."""
    kinds = {column: place for place, column in enumerate(MEASURES)}
    keyed = rows.assign(rank=rows["verdict"].map(WORST_FIRST.index), kind=rows["measure"].map(kinds))
    keyed = keyed.sort_values(["rank", "kind", "leak", "ssim"], ascending=[True, True, False, False])
    return rows.loc[keyed.index]
