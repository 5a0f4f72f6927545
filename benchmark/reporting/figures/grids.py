"""Originals beside reconstructions. They are always a row's first trials, never its best."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gossipleak.benchmark.reporting.figures import style
from gossipleak.benchmark.reporting.parts import Picture
from gossipleak.benchmark.running.output.atomic import slug
from gossipleak.benchmark.running.output.stored import RowKey, row_key

Gallery = Mapping[RowKey, np.ndarray]
_CELL, _GAP = 0.36, 0.1  # inches
_A_SHEET = {"attack_name": 3, "defense_name": 20}  # more go on further sheets
_STORY = (
    ("dpsgd", "dlg", "D-PSGD\nunder DLG"),
    ("ternary", "dlg", "ternary, r = {r:g}\nunder DLG"),
    ("ternary", "tracking", "ternary, r = {r:g}\nunder tracking"),
)


def strip(images: np.ndarray) -> np.ndarray:
    """(n, C, H, W) side by side with white edges, as (H, W) or (H, W, 3)."""
    row = np.hstack(
        list(np.pad(images.transpose(0, 2, 3, 1), ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=255))
    )
    return row[..., 0] if row.shape[2] == 1 else row


class Sheet:
    """Rows of images in blocks, with a name left of each row and above each block."""

    def __init__(self, rows: int, blocks: int, images: int, cell: float = _CELL) -> None:
        self._cell, self._block = cell, images * cell + _GAP
        self._width, self._height = blocks * self._block - _GAP, rows * cell
        self.figure = Figure((self._width, self._height))

    def put(self, row: int, block: int, images: np.ndarray) -> None:
        left, width = block * self._block / self._width, len(images) * self._cell / self._width
        axes = self.figure.add_axes(
            (left, 1 - (row + 1) * self._cell / self._height, width, self._cell / self._height)
        )
        axes.imshow(strip(images), cmap="gray", vmin=0, vmax=255, interpolation="none")
        axes.set_axis_off()

    def name_row(self, row: int, text: str, right: bool = False) -> None:
        x = 1 + 0.05 / self._width if right else -0.05 / self._width
        self.figure.text(
            x, 1 - (row + 0.5) * self._cell / self._height, text, ha="left" if right else "right", va="center"
        )

    def name_corner(self, text: str) -> None:
        place = -0.05 / self._width, 1 + 0.04 / self._height
        self.figure.text(*place, style.wrap(text, 22), ha="right", va="bottom", color="#555555")

    def name_block(self, block: int, text: str) -> None:
        middle = ((block + 0.5) * self._block - _GAP / 2) / self._width
        self.figure.text(
            middle, 1 + 0.04 / self._height, style.wrap(text, int(16 * self._block)), ha="center", va="bottom"
        )


def _shown(scored: pd.DataFrame, gallery: Gallery) -> pd.DataFrame:
    return scored.loc[[label for label, row in scored.iterrows() if row_key(row) in gallery]]


def _grid(scene: str, rows: pd.DataFrame, gallery: Gallery) -> Figure:
    defenses, attacks = list(rows["defense_name"].unique()), list(rows["attack_name"].unique())
    truth = gallery[row_key(rows.sort_values("failed", kind="stable").iloc[0])][0][: 12 // len(attacks)]
    sheet = Sheet(1 + len(defenses), len(attacks), max(len(truth), 4))
    sheet.name_corner(scene)
    for place, name in enumerate(["original", *defenses]):
        sheet.name_row(place, style.wrap(name, 26))
    for block, name in enumerate(attacks):
        sheet.name_block(block, name)
        sheet.put(0, block, truth)
    for _, row in rows.iterrows():
        guess = gallery[row_key(row)][1][: len(truth)]
        sheet.put(1 + defenses.index(row["defense_name"]), attacks.index(row["attack_name"]), guess)
    return sheet.figure


def reconstructions(scored: pd.DataFrame, gallery: Gallery) -> Iterator[Picture]:
    for scene, rows in style.scenes(_shown(scored, gallery)):
        sheets = [rows[column].factorize()[0] // most for column, most in _A_SHEET.items()]
        for _, own in islice(rows.groupby(sheets), style.MOST_SCENES):
            yield Picture(f"reconstructions-{slug(scene)}", scene, _grid(scene, own, gallery), in_page=False)


def overview(scored: pd.DataFrame, gallery: Gallery) -> Iterator[Picture]:
    """The benchmark's story in four rows, from the first scene that has all of it."""
    for scene, rows in style.scenes(_shown(scored, gallery)):
        rows = rows.sort_values(["r", "rounds"], ascending=[True, False], kind="stable")
        found = [
            rows[(rows["defense"] == defense) & (rows["attack"] == attack)] for defense, attack, _ in _STORY
        ]
        if not all(map(len, found)):
            continue
        story: list[Any] = [some.iloc[0] for some in found]
        truth = gallery[row_key(story[0])][0]
        sheet = Sheet(4, 1, len(truth), 0.48)
        sheet.put(0, 0, truth)
        sheet.name_row(0, "original")
        sheet.name_block(0, scene)
        for place, (row, (_, _, name)) in enumerate(zip(story, _STORY), 1):
            sheet.put(place, 0, gallery[row_key(row)][1][: len(truth)])
            sheet.name_row(place, name.format(r=row["r"]))
            sheet.name_row(place, f"mean SSIM\n{row['ssim']:z.2f}", right=True)
        yield Picture("overview", f"{scene}: the first victims, and the mean SSIM over all.", sheet.figure)
        return
