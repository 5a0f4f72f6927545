"""A table's values as the text that people read. Every format starts from these columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from gossipleak.benchmark.judging.columns import TEXT
from gossipleak.benchmark.judging.verdicts import NO_LEAK
from gossipleak.benchmark.reporting import headings, phrases
from gossipleak.benchmark.reporting.parts import Table, footnotes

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
    meaning: str
    numeric: bool
    texts: list[str]


def number(column: str, value: float) -> str:
    if pd.isna(value):
        return ""
    heading = headings.of(column)
    text = format(value, ".0f" if 1000 <= value < 1e6 and heading.form == ".3g" else heading.form)
    return f"{text} (no guarantee)" if value >= heading.empty_from else text


def one_line(text: Any) -> str:
    """Without line breaks, or control codes that a terminal would obey."""
    return " ".join("".join(char if char.isprintable() else " " for char in str(text)).split())


def _texts(rows: pd.DataFrame, name: str) -> list[str]:
    values = rows.get(f"{name}_name", rows[name])
    if name in TEXT:
        return [one_line(phrases.model(value) if name == "model" else value) for value in values]
    if name == "victim_images":
        return [number(name, value) or "all" for value in values]
    if name == "leak_bound":  # beside any other verdict it would be false comfort, or beside the point
        values = values.where(rows["verdict"] == NO_LEAK)
    return [number(name, value) for value in values]


def _says_nothing(values: pd.Series, name: str) -> bool:
    if name not in _USUAL:
        return False
    known = values if name == "victim_images" else values.dropna()
    return bool((known == _USUAL[name]).all())


def columns(table: Table, without: Collection[str] = ("r",)) -> list[Column]:
    """The shown columns, but for those that are blank, or say only what is usual, in every row.

    A defense's name includes its r, so that column is left out unless `without` says otherwise.
    """
    found = []
    for name in table.shown:
        texts = _texts(table.labelled, name)
        if name in without or not any(texts) or _says_nothing(table.labelled[name], name):
            continue
        heading = headings.of(name)
        found.append(Column(name, heading.text, heading.meaning, name not in TEXT, texts))
    return found


def with_footnotes(found: Sequence[Column]) -> tuple[list[Column], list[str]]:
    """The columns with a number in place of each row's note, and the numbered notes."""
    marks = footnotes(text for column in found if column.name == "note" for text in column.texts)
    marked = [
        replace(column, texts=[text and f"[{marks[text]}]" for text in column.texts])
        if column.name == "note"
        else column
        for column in found
    ]
    return marked, [f"[{number}] {note}" for note, number in marks.items()]
