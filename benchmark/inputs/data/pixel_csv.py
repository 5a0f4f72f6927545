"""MNIST-style CSV: an image a row, with its label first or in a column that the header names."""

import re
from itertools import chain
from pathlib import Path

import numpy as np

from gossipleak.benchmark.inputs import csv_rows
from gossipleak.benchmark.inputs.data.dataset import MAX_BYTES, Arrays
from gossipleak.benchmark.inputs.decoding import read_text
from gossipleak.gossip.errors import InputError

_LABEL = {"label", "labels", "class", "target", "digit", "y"}
_INDEX = {"", "id", "index", "unnamed: 0"}


def _is_header(cells: list[str]) -> bool:
    counts_columns = cells == [str(column) for column in range(len(cells))]  # as pandas writes an array
    return (
        counts_columns or cells[0].lower() in _LABEL or sum(map(csv_rows.is_number, cells)) < len(cells) / 2
    )


def _pixel_columns(header: list[str], candidates: list[int]) -> list[int]:
    """Pixels that the header numbers, as pixel0 or 1x1, go in that order, without the other columns."""
    numbers = {column: re.findall(r"[0-9]{1,9}", header[column]) for column in candidates if header}
    numbered = {column: tuple(map(int, found)) for column, found in numbers.items() if found}
    return sorted(numbered, key=numbered.__getitem__) if len(numbered) > len(candidates) / 2 else candidates


def read(path: Path) -> tuple[Arrays, None]:
    rows = csv_rows.rows(read_text(path, MAX_BYTES // 4), str(path))
    first = next(rows)
    header = [cell.lower() for cell in first.cells] if _is_header(first.cells) else []
    skipped = int(bool(header) and header[0] in _INDEX)
    label = next((column for column, name in enumerate(header) if name in _LABEL), skipped)
    columns = _pixel_columns(header, [i for i in range(skipped, len(first.cells)) if i != label])
    labels, images = [], []
    for row in rows if header else chain([first], rows):
        if row.cells == first.cells and header:
            continue
        if not row.cells[label]:
            raise InputError(f"{row.where}: the label is empty. Fill it in, or remove the row.")
        labels.append(csv_rows.Row(row.where, [row.cells[label]]))
        images.append(csv_rows.Row(row.where, [row.cells[i] for i in columns]).numbers().astype(np.float32))
    if not images:
        raise InputError(f"{path} has a header and no images. Check that it is the right file.")
    if not any(csv_rows.is_number(row.cells[0]) for row in labels):
        return Arrays(np.stack(images), np.array([row.cells[0].casefold() for row in labels])), None
    numbers = np.concatenate([row.numbers() for row in labels])
    if np.ptp(numbers) == 0:
        raise InputError(
            f"{path}: every label is {numbers[0]:g}. Put the labels first, or head their column 'label'."
        )
    return Arrays(np.stack(images), numbers), None
