"""MNIST-style CSV: an image a row, with its label first or in a column that the header names."""

from itertools import chain
from pathlib import Path

import numpy as np

from benchmark import sheet
from benchmark.data.dataset import MAX_BYTES, Arrays
from benchmark.text import read_text
from defenses.errors import InputError

_LABEL = {"label", "labels", "class", "target", "digit", "y"}
_INDEX = {"", "id", "index", "unnamed: 0"}


def _is_header(cells: list[str]) -> bool:
    counts_columns = cells == [str(column) for column in range(len(cells))]  # as pandas writes an array
    return counts_columns or cells[0].lower() in _LABEL or not any(map(sheet.is_number, cells[-1:]))


def read(path: Path) -> tuple[Arrays, None]:
    rows = sheet.rows(read_text(path, MAX_BYTES // 4), str(path))
    first = next(rows)
    header = [cell.lower() for cell in first.cells] if _is_header(first.cells) else []
    skipped = int(bool(header) and header[0] in _INDEX)
    label = next((column for column, name in enumerate(header) if name in _LABEL), skipped)
    labels, images = [], []
    for row in rows if header else chain([first], rows):
        if row.cells == first.cells and header:
            continue
        if not row.cells[label]:
            raise InputError(f"{row.where}: the label is empty. Fill it in, or remove the row.")
        labels.append(sheet.Row(row.where, [row.cells[label]]))
        pixels = np.concatenate([row.numbers(slice(skipped, label)), row.numbers(slice(label + 1, None))])
        images.append(pixels.astype(np.float32))
    if not images:
        raise InputError(f"{path} has a header and no images. Check that it is the right file.")
    if not any(sheet.is_number(row.cells[0]) for row in labels):
        return Arrays(np.stack(images), np.array([row.cells[0].casefold() for row in labels])), None
    numbers = np.concatenate([row.numbers() for row in labels])
    if np.ptp(numbers) == 0:
        raise InputError(
            f"{path}: every label is {numbers[0]:g}. Put the labels first, or head their column 'label'."
        )
    return Arrays(np.stack(images), numbers), None
