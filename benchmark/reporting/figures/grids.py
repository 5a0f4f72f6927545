"""Originals beside reconstructions. They are always a row's first trials, never its best."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gossipleak.benchmark.inputs.attack_plan import CONTROL
from gossipleak.benchmark.judging import verdicts
from gossipleak.benchmark.judging.columns import Row, records
from gossipleak.benchmark.reporting import leakage, phrases
from gossipleak.benchmark.reporting.figures import panels, style
from gossipleak.benchmark.reporting.parts import Picture
from gossipleak.benchmark.running.output.stored import RowKey, row_key

Gallery = Mapping[RowKey, np.ndarray]
_CELL, _GAP = 0.36, 0.1  # inches
_MOST_DEFENSES, _MOST_ATTACKS = 14, 3  # on one sheet
_WALL_WIDTH, _MOST_WALLS = 12, 5
_NAME_ROWS = 2  # above a wall, since its name may wrap
_STORY = ((CONTROL, "dlg"), ("ternary", "dlg"), ("ternary", "tracking"))
_IN_STORY = {phrases.family(CONTROL), "ternary", "unquantized"}


def strip(images: np.ndarray) -> np.ndarray:
    """(n, C, H, W) side by side with white edges, as (H, W) or (H, W, 3)."""
    images = images[:, : 1 if images.shape[1] < 3 else 3]
    row = np.hstack(
        list(np.pad(images.transpose(0, 2, 3, 1), ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=255))
    )
    return row[..., 0] if row.shape[2] == 1 else row


class Mosaic:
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

    def name_block(self, block: int, text: str, above_row: int = 0) -> None:
        middle = ((block + 0.5) * self._block - _GAP / 2) / self._width
        top = 1 + (0.03 - above_row * self._cell) / self._height
        self.figure.text(
            middle, top, style.wrap(text, max(int(16 * self._block), 16)), ha="center", va="bottom"
        )


def _pictured(rows: pd.DataFrame, gallery: Gallery, *measures: str) -> pd.DataFrame:
    has_images = pd.Series([row_key(row) in gallery for row in records(rows)], rows.index, bool)
    return rows[has_images & rows["measure"].isin(measures)]


def _richest_scene(rows: pd.DataFrame) -> pd.DataFrame:
    """The first of those with the most defenses."""
    return rows[
        rows["scene_name"] == rows.groupby("scene_name", sort=False)["defense_name"].nunique().idxmax()
    ]


def _strongest(rows: pd.DataFrame) -> list[Row]:
    """A row for each defense, in the suite's order."""
    # A rate at chance is noise, so SSIM decides among attacks that found no leak.
    rows = rows.assign(hits=rows["leak"].where(rows["verdict"].isin(verdicts.LEAKING), 0))
    return records(
        rows.sort_values(["hits", "ssim"], ascending=False).drop_duplicates("defense_name").sort_index()
    )


def _originals(rows: list[Row], gallery: Gallery) -> np.ndarray:
    """A failed trial blanks its original too, so they come from the row with the fewest failures."""
    return gallery[row_key(min(rows, key=lambda row: row["failed"]))][0]


def _story(rows: pd.DataFrame) -> list[Row]:
    """D-PSGD under DLG, and ternary under DLG and tracking, if that is what the suite is about."""
    if not set(rows["family_name"]) <= _IN_STORY:
        return []
    for _, scene in rows.groupby("scene_name", sort=False):
        scene = scene.sort_values(["r", "rounds"], ascending=[True, False], kind="stable")
        steps = [
            scene[(scene["defense"] == defense) & (scene["attack"] == attack)] for defense, attack in _STORY
        ]
        if all(len(step) for step in steps):
            return [records(step)[0] for step in steps]
    return []


def overview(attacked: pd.DataFrame, gallery: Gallery) -> Iterator[Picture]:
    rows = _pictured(attacked, gallery, "reidentified")
    if rows.empty:
        return
    story = _story(rows)
    chosen = story or _strongest(_richest_scene(rows))
    shown, scene = chosen[:_MOST_DEFENSES], chosen[0]["scene_name"]
    truth = _originals(shown, gallery)
    sheet = Mosaic(1 + len(shown), 1, len(truth), 0.48 if len(shown) < 7 else _CELL)
    sheet.name_block(0, scene)
    sheet.put(0, 0, truth)
    sheet.name_row(0, "original")
    for place, row in enumerate(shown, 1):
        sheet.put(place, 0, gallery[row_key(row)][1][: len(truth)])
        sheet.name_row(place, style.wrap(row["defense_name"], 28, 2))
        sheet.name_row(place, f"{row['attack']}\nSSIM {row['ssim']:z.2f}", right=True)
    what = "What each attack recovers" if story else "Each defense under its strongest attack on images"
    caption = f"{what} ({scene}). The images are the first victims, and the SSIM is the mean over all."
    left_out = panels.left_out([row["defense_name"] for row in chosen[_MOST_DEFENSES:]])
    yield Picture("overview", caption + left_out, sheet.figure)


def wall(attacked: pd.DataFrame, gallery: Gallery) -> Iterator[Picture]:
    """For attacks that pick single images out of a large set."""
    rows = _pictured(attacked[attacked["lies"].isna()], gallery, *leakage.OF_MANY)
    if rows.empty:
        return
    rows = _richest_scene(rows)
    chosen = sorted(_strongest(rows), key=lambda row: -row["leak"])
    shown = [row for row in chosen if row["verdict"] in verdicts.LEAKING][:_MOST_WALLS]
    if not shown:
        return
    truth = _originals(shown, gallery)
    walls = [("originals", truth)]
    for row in shown:
        name = f"{row['defense_name']}: {row['attack']}, {leakage.in_short(row)}"
        walls.append((name, gallery[row_key(row)][1][: len(truth)]))
    starts = range(0, len(truth), _WALL_WIDTH)
    height = _NAME_ROWS + len(starts)
    sheet = Mosaic(height * ((len(walls) + 1) // 2), 2, _WALL_WIDTH, 0.27)
    for place, (name, images) in enumerate(walls):
        top, block = height * (place // 2) + _NAME_ROWS, place % 2
        sheet.name_block(block, name, top)
        for line, first in enumerate(starts):
            sheet.put(top + line, block, images[first : first + _WALL_WIDTH])
    caption = f"The victim's first images, and their guesses ({shown[0]['scene_name']})."
    caption += " Flat grey is a miss."
    leaking = [row["defense_name"] for row in chosen if row["verdict"] in verdicts.LEAKING]
    caption += panels.left_out(leaking[_MOST_WALLS:])
    others = [row["defense_name"] for row in chosen if row["verdict"] not in verdicts.LEAKING]
    caption += panels.left_out(others, "These attacks showed no leak on")
    yield Picture(panels.file_name("wall", rows), caption, sheet.figure)


def liars_wall(attacked: pd.DataFrame, gallery: Gallery) -> Iterator[Picture]:
    """Each row has originals of its own, since two attacks may recover no image in common."""
    rows = _pictured(attacked[attacked["lies"].notna()], gallery, *leakage.OF_MANY)
    leaks = rows["verdict"].isin(verdicts.LEAKING)
    chosen = records(rows[leaks])
    shown = chosen[:_MOST_DEFENSES]
    if not shown:
        return
    height = _NAME_ROWS + 2
    sheet = Mosaic(height * ((len(shown) + 1) // 2), 2, _WALL_WIDTH, 0.27)
    for place, row in enumerate(shown):
        top, block = height * (place // 2) + _NAME_ROWS, place % 2
        who = ", ".join(row[name] for name in ("defense_name", "setting_name", "threat_name") if row[name])
        sheet.name_block(block, f"{who}: {row['attack_name']}, {leakage.in_short(row)}", top)
        for line, images in enumerate(gallery[row_key(row)]):
            sheet.put(top + line, block, images[:_WALL_WIDTH])
    caption = "The first images that a malicious neighbour's guesses recognize, each above its guess."
    caption += " Flat grey is a miss."
    caption += panels.left_out(row["defense_name"] for row in chosen[_MOST_DEFENSES:])
    caption += panels.left_out(rows["defense_name"][~leaks], "These attacks showed no leak on")
    yield Picture(panels.file_name("liars_wall", rows), caption, sheet.figure)


def reconstructions(attacked: pd.DataFrame, gallery: Gallery) -> Iterator[Picture]:
    """Defenses against attacks, in the scene that has most defenses."""
    rows = _pictured(attacked, gallery, "reidentified")
    if rows.empty or not (_story(rows) or rows["attack_name"].nunique() > 1):  # else the overview has it all
        return
    rows = _richest_scene(rows).drop_duplicates(["defense_name", "attack_name"])
    all_defenses, all_attacks = list(rows["defense_name"].unique()), list(rows["attack_name"].unique())
    defenses, attacks = all_defenses[:_MOST_DEFENSES], all_attacks[:_MOST_ATTACKS]
    shown = records(rows[rows["defense_name"].isin(defenses) & rows["attack_name"].isin(attacks)])
    truth, scene = _originals(shown, gallery)[: 12 // len(attacks)], shown[0]["scene_name"]
    sheet = Mosaic(1 + len(defenses), len(attacks), max(len(truth), 4))
    sheet.name_corner(scene)
    for place, name in enumerate(["original", *defenses]):
        sheet.name_row(place, style.wrap(name, 28, 2))
    for block, name in enumerate(attacks):
        sheet.name_block(block, name)
        sheet.put(0, block, truth)
    for row in shown:
        guess = gallery[row_key(row)][1][: len(truth)]
        sheet.put(1 + defenses.index(row["defense_name"]), attacks.index(row["attack_name"]), guess)
    caption = f"The first victims under each defense and attack ({scene})."
    caption += panels.left_out([*all_defenses[_MOST_DEFENSES:], *all_attacks[_MOST_ATTACKS:]])
    yield Picture(panels.file_name("reconstructions", rows), caption, sheet.figure)
