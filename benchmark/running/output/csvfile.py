"""Our own CSV files. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

import io
from collections.abc import Collection, Sequence

import pandas as pd

from gossipleak.benchmark.judging.columns import TEXT
from gossipleak.gossip.errors import InputError

_FORMULA = r"^(?=\s*[=+\-@]|['\t\r])"


def dumps(frame: pd.DataFrame) -> str:
    """`run` tells compared results apart, so it is left out where there is only one."""
    frame = frame.copy() if frame["run"].any() else frame.drop(columns="run")
    for column in TEXT.intersection(frame):
        frame[column] = frame[column].fillna("").astype(object).replace(_FORMULA, "'", regex=True)
    return frame.to_csv(index=False, float_format="%.6g", lineterminator="\n")


def loads(text: str, columns: Sequence[str], where: str, optional: Collection[str] = ()) -> pd.DataFrame:
    """A column of `optional` that the text lacks is left blank."""
    advice = "Restore the file, or run its suite again."
    try:
        frame = pd.read_csv(io.StringIO(text), dtype=object, keep_default_na=False, index_col=False)
    except ValueError as error:
        raise InputError(f"{where} is damaged ({str(error).strip()}). {advice}") from None
    if missing := [column for column in columns if column not in frame and column not in ("run", *optional)]:
        raise InputError(
            f"{where} lacks the column {missing[0]!r}: it was edited or saved in another form. {advice}"
        )
    frame = frame.reindex(columns=columns, fill_value="").fillna("")
    for column in columns:
        if column in TEXT:
            frame[column] = pd.Series([cell.removeprefix("'") for cell in frame[column]], dtype=object)
            continue
        try:
            frame[column] = pd.to_numeric(frame[column].to_numpy(object))
        except ValueError as error:
            raise InputError(
                f"{where} has text among the numbers of {column!r} ({error}). {advice}"
            ) from None
    return frame
