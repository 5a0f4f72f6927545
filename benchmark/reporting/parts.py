"""What a report is made of, before it is given a format."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    frame: pd.DataFrame
    shown: Sequence[str]  # the columns that people read; the CSV has all
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Picture:
    name: str  # of its files
    caption: str
    figure: Figure
    in_page: bool = True


@dataclass(frozen=True)
class Finding:
    heading: str
    verdict: str
    text: str


@dataclass(frozen=True)
class Report:
    tables: Sequence[Table]  # the first is the summary
    findings: Sequence[Finding]
    pictures: Callable[[], Iterable[Picture]]
    failed: int  # trials and runs that should have given a result and did not
