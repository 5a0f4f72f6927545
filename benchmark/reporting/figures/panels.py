"""Small multiples: a panel for each scene, under one legend."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from scipy.optimize import linear_sum_assignment

from gossipleak.benchmark.reporting.figures import style
from gossipleak.benchmark.reporting.names import UNDEFENDED
from gossipleak.benchmark.reporting.parts import Picture
from gossipleak.benchmark.running.output.atomic import slug

_MOST_PANELS, _MOST_NAMED, _MOST_TICKS = 9, 8, 8
_MOST_LINES, _MOST_POINT_NAMES = 7, 30  # in one legend, and beside one panel
_LEGEND_LINE = 0.13  # inches
_WIDTHS = {1: 3.4, 2: 3.3, 3: 2.35}  # inches of a panel with its margins, by the number side by side
_LEFT, _RIGHT, _BELOW, _PLOT, _TITLE_LINE = 0.55, 0.08, 0.45, 1.6, 0.14  # inches
_LETTERS = 16  # in an inch
_LABELLED_PLOT, _LABEL_LINE, _LABEL_LETTER, _LABEL_GAP = 1.4, 0.105, 0.045, 0.17  # inches, for 6-point names


def left_out(names: Iterable[str], lead: str = "Left out, and in the tables") -> str:
    """A sentence to append to a caption, or nothing."""
    distinct = list(dict.fromkeys(names))
    more = f"; and {len(distinct) - _MOST_NAMED} more" if len(distinct) > _MOST_NAMED else ""
    return f" {lead}: {'; '.join(distinct[:_MOST_NAMED])}{more}." if distinct else ""


def file_name(kind: str, rows: pd.DataFrame) -> str:
    return f"{kind}-{slug(' '.join(rows['model'].unique()))}"


def by_attack(rows: pd.DataFrame) -> pd.DataFrame:
    """The same rows, for a panel to each attack of each scene."""
    parts = [(*scene, attack) for scene, attack in zip(rows["scene_parts"], rows["attack_name"])]
    return rows.assign(scene_parts=pd.Series(parts, rows.index, object))


def ticks_at(axes: Axes, values: pd.Series) -> None:
    if len(places := sorted(values.dropna().unique())) <= _MOST_TICKS:
        along = axes.xaxis.get_transform().transform(places)
        crowded = [*(after - here < (along[-1] - along[0]) / 14 for here, after in pairwise(along)), False]
        axes.set_xticks(places, ["" if skip else f"{place:g}" for place, skip in zip(places, crowded)])


def name_points(axes: Axes, points: np.ndarray, names: Sequence[str], looks: Sequence[style.Look]) -> None:
    """A column of names right of the axes, each joined to its point. Call it once the limits are set.

    Each name has a line of its own, so no two overlap. Lines go to points so that the leaders are as short as
    can be in sum, and so no two cross: to uncross a pair would shorten it.
    """
    inches = np.array(axes.bbox.size) / axes.figure.dpi
    places = (axes.transData + axes.transAxes.inverted()).transform(points)
    count = max(round(inches[1] / _LABEL_LINE), len(names))
    edge = 1 + 0.6 * _LABEL_GAP / inches[0]
    slots = np.column_stack([np.full(count, edge), (np.arange(count) + 0.5) / count])
    lengths = np.linalg.norm((places[:, None] - slots) * inches, axis=2)
    for place, slot, name, look in zip(places, slots[linear_sum_assignment(lengths)[1]], names, looks):
        outside: style.Look = {"transform": axes.transAxes, "clip_on": False}
        axes.add_artist(Line2D(*zip(place, slot), color="#aaaaaa", linewidth=0.4, zorder=1.5, **outside))
        axes.add_artist(Line2D(slot[:1], slot[1:], **style.but(look, markersize=3.6), **outside))
        axes.annotate(name, slot, (4, 0), "axes fraction", "offset points", size=6, va="center_baseline")


def _power(value: float, _: object) -> str:
    return f"{value:g}" if value <= 0 or 1e-3 <= value <= 1e4 else f"1e{math.log10(value):.0f}"


def _number_short_log_axis(axes: Axes) -> None:
    """Powers of ten alone may leave it with no number."""
    low, high = axes.get_ylim()
    if axes.get_yscale() == "log" and high < 100 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else "all"))
        axes.yaxis.set_major_formatter("{x:.3g}")


def _uncrowded(rows: pd.DataFrame, line: str, most: int) -> pd.DataFrame:
    """A panel with more lines becomes several. Each has the lines of D-PSGD, to compare with."""
    found = []
    for _, own in rows.groupby("scene_parts", sort=False):
        names = own[line].unique()
        if len(names) <= most:
            found.append(own)
            continue
        controls = own[line][own["family_name"] == UNDEFENDED[0]].unique()[:1]
        others = names[~np.isin(names, controls)]
        pieces = np.array_split(others, math.ceil(len(others) / (most - len(controls))))
        for number, piece in enumerate(pieces, 1):
            some = own[own[line].isin([*controls, *piece])]
            parts = [(*scene, f"part {number} of {len(pieces)}") for scene in some["scene_parts"]]
            found.append(some.assign(scene_parts=pd.Series(parts, some.index, object)))
    return pd.concat(found, ignore_index=True)


def _logarithmic(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(_power))
    axis.set_minor_locator(NullLocator())


class Panels:
    """Iterating gives the axes and the rows of each value of `scene_parts`.

    What all scenes share heads the figure, and the rest heads each panel. If the rows have a `point_name`,
    each panel has room for `name_points`. `foot` is more room under each, in inches. `line` is the column
    that names the lines. Where they are too many for one legend, each panel has a few, and its own legend.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        x: str,
        y: str,
        log_x: bool = False,
        log_y: bool = False,
        foot: float = 0,
        line: str = "",
    ) -> None:
        if "point_name" in rows:
            rows = _uncrowded(rows, "point_name", _MOST_POINT_NAMES)
        elif line:
            rows = _uncrowded(rows, line, _MOST_LINES)
        self._own_legends = set(rows[line]) if line and rows[line].nunique() > _MOST_LINES else set()
        self._legend_drop = _BELOW + foot
        if self._own_legends:
            foot += _LEGEND_LINE * (1 + rows.groupby("scene_parts")[line].nunique().max())
        scenes = list(dict.fromkeys(rows["scene_parts"]))
        self._left_out = left_out(", ".join(scene) for scene in scenes[_MOST_PANELS:])
        scenes = scenes[:_MOST_PANELS]
        shared = [part for part in scenes[0] if all(part in scene for scene in scenes)] if scenes[1:] else []
        across = 2 if len(scenes) == 4 else min(len(scenes), 3)
        across = min(across, 2) if self._own_legends else across
        width, right, plot = _WIDTHS[across], _RIGHT, _PLOT
        if "point_name" in rows:
            across, right = min(across, 2), _LABEL_GAP + _LABEL_LETTER * rows["point_name"].map(len).max()
            width = max(_LEFT + _LABELLED_PLOT + right, _WIDTHS[2])
            plot = max(_PLOT, _LABEL_LINE * rows.groupby("scene_parts")["point_name"].nunique().max())
        down = math.ceil(len(scenes) / across)
        titles = [", ".join(part for part in scene if part not in shared) for scene in scenes]
        self._title_letters = int(_LETTERS * (width - 0.3))
        titles = [style.wrap(title, self._title_letters) for title in titles]
        height = _BELOW + foot + plot + _TITLE_LINE * (1.5 + max(title.count("\n") for title in titles))
        self.figure = Figure((across * width, down * height), style.DPI)
        self.figure.text(
            0.5, 1, style.wrap(", ".join(shared), int(_LETTERS * across * width)), ha="center", va="bottom"
        )
        self._panels = []
        for place, (scene, title) in enumerate(zip(scenes, titles)):
            left = (place % across + _LEFT / width) / across
            bottom = (down - 1 - place // across + (_BELOW + foot) / height) / down
            axes = self.figure.add_axes(
                (left, bottom, (1 - (_LEFT + right) / width) / across, plot / height / down)
            )
            centre = (width - _LEFT - _RIGHT) / (width - _LEFT - right) / 2
            axes.set_title(title, x=centre, y=1)  # a fixed place spares Matplotlib a search
            axes.set(
                xlabel=x, ylabel=y, xscale="log" if log_x else "linear", yscale="log" if log_y else "linear"
            )
            for axis in [axes.xaxis] * log_x + [axes.yaxis] * log_y:
                _logarithmic(axis)
            axes.grid(color="#ececec", linewidth=0.6)
            axes.set_axisbelow(True)
            axes.tick_params(labelsize=8)  # else their number follows the settings of whoever saves it
            self._panels.append((axes, rows[[parts == scene for parts in rows["scene_parts"]]]))

    def __iter__(self) -> Iterator[tuple[Axes, pd.DataFrame]]:
        return iter(self._panels)

    def set_y(self, axes: Axes, label: str, is_logarithmic: bool) -> None:
        """For a figure whose panels show different measures. The label then need not head the panel too."""
        axes.set_ylabel(label)
        axes.title.set_text(axes.get_title().replace("\n", " ").removesuffix(label).rstrip(", "))
        axes.title.set_text(style.wrap(axes.get_title(), self._title_letters))
        if is_logarithmic:
            axes.set_yscale("log")
            _logarithmic(axes.yaxis)

    def share_y(self) -> None:
        """Panels of one measure get one range, so that they can be compared by eye."""
        for label in {axes.get_ylabel() for axes, _ in self._panels}:
            alike = [axes for axes, _ in self._panels if axes.get_ylabel() == label]
            lows, highs = zip(*(axes.get_ylim() for axes in alike))
            for axes in alike:
                axes.set_ylim(min(lows), max(highs))

    def relabel(self, rename: Callable[[str], str]) -> None:
        for axes, _ in self._panels:
            axes.set(xlabel=rename(axes.get_xlabel()), ylabel=rename(axes.get_ylabel()))

    def _legend_below(self, axes: Axes) -> None:
        own = [
            line
            for line in axes.lines
            if str(line.get_label()).partition(" (stopped")[0] in self._own_legends
        ]
        drop = self._legend_drop * self.figure.dpi / axes.bbox.height
        labels = [style.wrap(str(line.get_label()), 56, 1) for line in own]
        axes.legend(
            own, labels, loc="upper left", bbox_to_anchor=(-0.15, -drop), borderaxespad=0, fontsize=6.5
        )

    def picture(self, name: str, caption: str) -> Picture:
        """Puts one legend under the panels, where it hides nothing, with every line that has no other."""
        lines: dict[str, Line2D] = {}
        for axes, _ in self._panels:
            _number_short_log_axis(axes)
            if self._own_legends:
                self._legend_below(axes)
            named = {str(line.get_label()): line for line in axes.lines}
            lines |= {
                x: line for x, line in named.items() if x.partition(" (stopped")[0] not in self._own_legends
            }
        lines = {label: line for label, line in lines.items() if label and not label.startswith("_child")}
        if lines:
            labels = [style.wrap(label, 56) for label in lines]
            across = int(19 * self.figure.get_figwidth()) // (min(max(map(len, labels)), 56) + 7)
            self.figure.legend(
                lines.values(),
                labels,
                loc="upper center",
                bbox_to_anchor=(0.52, 0),
                ncols=min(max(across, 1), 4),
                borderaxespad=0,
            )
        if self._left_out:  # the file may travel without its caption
            self.figure.text(
                1, 1, "more settings are in the tables", ha="right", va="bottom", color="#777777", size=6
            )
        return Picture(name, caption + self._left_out, self.figure)
