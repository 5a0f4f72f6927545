"""Our own CSV files. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gossipleak.benchmark.judging.columns import ROW, TEXT
from gossipleak.gossip.errors import InputError

_NEEDED = {*ROW, "trial", "status"} - {"run"}
_FORMULA = re.compile(r"^(?=\s*[=+\-@]|['\t\r])")
_NO_TEXT = re.compile("[\0\ud800-\udfff]")  # what a text file in UTF-8 cannot hold
_QUOTED_OR_END = re.compile(r'("[^"]*")|\r\n')


def _guarded(cell: object) -> object:
    return _FORMULA.sub("'", _NO_TEXT.sub("\ufffd", cell)) if isinstance(cell, str) else cell


def of_rows(rows: Sequence[Any], columns: Sequence[str]) -> pd.DataFrame:
    """Where pyarrow is installed, pandas would keep the text in it, and fail on any that is not UTF-8."""
    with pd.option_context("mode.string_storage", "python"):
        return pd.DataFrame(rows, columns=columns)


def dumps(frame: pd.DataFrame, warnings: Sequence[str] = ()) -> str:
    """`run` tells compared results apart, so it is left out where there is only one.

    The file has no place for notes, so any `warnings` get a last column.
    """
    frame = frame.assign(warnings=" ".join(warnings)) if warnings else frame
    columns = {name: frame[name].array for name in frame if name != "run" or frame["run"].any()}
    for name in [name for name in columns if not pd.api.types.is_numeric_dtype(frame[name])]:
        columns[name] = np.array([_guarded(cell) for cell in columns[name].tolist()], object)
    # Before Python 3.13, a cell with a carriage return is quoted only if rows end in one.
    text = pd.DataFrame(columns).to_csv(index=False, float_format="%.6g", lineterminator="\r\n")
    return _QUOTED_OR_END.sub(lambda found: found[1] or "\n", text)


def loads(text: str, columns: Sequence[str], where: str) -> pd.DataFrame:
    """A column that the text lacks is left blank, unless it says which row this is or how it ended."""
    advice = "Restore the file, or run its suite again."
    try:
        frame = pd.read_csv(io.StringIO(text), dtype=object, keep_default_na=False, index_col=False)
    except ValueError as error:
        raise InputError(f"{where} is damaged ({str(error).strip()}). {advice}") from None
    if missing := [column for column in columns if column not in frame and column in _NEEDED]:
        raise InputError(
            f"{where} lacks the column {missing[0]!r}: it was edited or saved in another form. {advice}"
        )
    cells = frame.reindex(columns=columns).to_numpy(object, na_value="")
    parsed: dict[str, pd.Series | np.ndarray] = {}
    for column, own in zip(columns, cells.T):
        if column in TEXT:
            parsed[column] = pd.Series([cell.removeprefix("'") for cell in own], dtype=object)
            continue
        try:
            parsed[column] = pd.to_numeric(own)
        except ValueError as error:
            raise InputError(
                f"{where} has text among the numbers of {column!r} ({error}). {advice}"
            ) from None
    return pd.DataFrame(parsed)
