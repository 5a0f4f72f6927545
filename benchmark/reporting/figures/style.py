"""The look that all figures share."""

import io
import math
import textwrap
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image

from gossipleak.benchmark.inputs.plan import CONTROL
from gossipleak.benchmark.reporting.parts import Picture
from gossipleak.benchmark.running.output.atomic import slug

WIDTH = 3.4  # inches
MOST_SCENES, _MOST_ENTRIES = 24, 40
# From the colour-blind-safe sets of Okabe and Ito and of Paul Tol. Dashes and markers tell variants apart.
_COLOURS = {
    "dpsgd": "#000000",
    "ternary": "#0072B2",
    "unquantized": "#E69F00",
    "quantized-dpsgd": "#D55E00",
    "multilevel": "#56B4E9",
    "gaussian": "#009E73",
    "pruning": "#CC79A7",
    "choco-topk": "#882255",
    "choco-sign": "#999933",
    "alone": "#999999",
}
_FOR_PLUGINS = ("#332288", "#AA4499", "#117733", "#CC6677", "#44AA99", "#661100")
MARKERS = "os^Dv<>PX*"
DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (4, 1.2, 1, 1.2)), (0, (7, 1.5)), (0, (3, 1, 1, 1, 1, 1)))
FLOOR: dict[str, Any] = {"color": "#777777", "linestyle": (0, (1, 1)), "linewidth": 1.4, "zorder": 1}
_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 2.4,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # journals refuse Type 3
    "text.parse_math": False,  # a name with dollar signs is text
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.04,
}


@contextmanager
def applied() -> Iterator[None]:
    defaults = {
        key: value for key, value in matplotlib.rcParamsDefault.items() if not key.startswith("backend")
    }
    with matplotlib.rc_context(defaults | _SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        yield


def colour(defense: str) -> str:
    """By name alone, so that a defense keeps its colour in every figure of every run."""
    return _COLOURS.get(defense) or _FOR_PLUGINS[zlib.crc32(defense.encode()) % len(_FOR_PLUGINS)]


def look(defense: str, variant: int) -> dict[str, Any]:
    return {
        "color": colour(defense),
        "linewidth": 2.2 if defense == CONTROL else 1.1,  # so that it shows under a line that equals it
        "linestyle": DASHES[variant % len(DASHES)],
        "marker": MARKERS[variant % len(MARKERS)],
    }


def but(base: dict[str, Any], **changes: Any) -> dict[str, Any]:
    return base | changes


def looks(rows: pd.DataFrame, column: str = "defense_name") -> dict[Any, dict[str, Any]]:
    """For each value of `column`: its defense's colour, with a dash and a marker of its own."""
    found: dict[Any, dict[str, Any]] = {}
    for defense, own in rows.groupby("defense", sort=False):
        for variant, name in enumerate(own[column].unique()):
            found[name] = look(str(defense), variant) | {"markevery": (0.035 * (len(found) % 6), 0.21)}
    return found


def scenes(
    rows: pd.DataFrame, telling: Callable[[pd.DataFrame], bool] = lambda _: True
) -> list[tuple[str, pd.DataFrame]]:
    """The scenes where a figure has something to tell; or all, if there is no such scene."""
    found = [(str(name), own) for name, own in rows.groupby("scene_name", sort=False)]
    return ([scene for scene in found if telling(scene[1])] or found)[:MOST_SCENES]


def wrap(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=4, placeholder="...", break_on_hyphens=False)


def panel(title: str, x: str, y: str, log_x: bool = False, log_y: bool = False, height: float = 2.2) -> Axes:
    axes = Figure((WIDTH, height)).add_axes((0.5 / WIDTH, 0.4 / height, 1 - 0.6 / WIDTH, 1 - 0.6 / height))
    axes.set(
        title=wrap(title, 52),
        xlabel=x,
        ylabel=y,
        xscale="log" if log_x else "linear",
        yscale="log" if log_y else "linear",
    )
    for axis in [axes.xaxis] * log_x + [axes.yaxis] * log_y:
        axis.set_major_formatter(FuncFormatter(_power))
        axis.set_minor_formatter(NullFormatter())
    axes.grid(color="#ececec", linewidth=0.6)
    axes.set_axisbelow(True)
    return axes


def _power(value: float, _: object) -> str:
    return f"{value:g}" if value <= 0 or 1e-3 <= value <= 1e4 else f"1e{math.log10(value):.0f}"


def ticks_at(axes: Axes, values: pd.Series) -> None:
    if len(places := sorted(values.dropna().unique())) <= 10:
        axes.set_xticks(places, [f"{place:g}" for place in places])
        axes.set_xticks([], minor=True)


def picture(kind: str, scene: str, caption: str, axes: Axes) -> Picture:
    """Puts the legend under the panel, where it hides nothing."""
    low, high = axes.get_ylim()
    if (
        axes.get_yscale() == "log" and high < 30 * low
    ):  # powers of ten alone may leave the axis with no number
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if high > 3 * low else "all"))
        axes.yaxis.set_major_formatter("{x:.3g}")
    figure = axes.figure
    assert isinstance(figure, Figure)
    entries = {
        str(x.get_label()): x
        for panel in figure.axes
        for x in panel.lines
        if not str(x.get_label()).startswith("_child")
    }
    names = [wrap(name, 50) for name in entries][:_MOST_ENTRIES]
    if names:
        columns = max(1, min(3, 62 // (max(map(len, names)) + 7)))
        figure.legend(
            list(entries.values())[: len(names)],
            names,
            loc="upper center",
            bbox_to_anchor=(0.52, 0.02),
            ncols=columns,
        )
    return Picture(
        f"{kind}-{slug(scene)}" if scene else kind, f"{scene}: {caption}" if scene else caption, figure
    )


def pdf(figure: Figure) -> bytes:
    for text in figure.findobj(Text):
        if hasattr(text, "set_fontfeatures"):  # a ligature would embed the font a second time
            text.set_fontfeatures(["-liga"])
    buffer = io.BytesIO()
    figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
    return buffer.getvalue()


def png(figure: Figure) -> bytes:
    """With a palette, which takes a third of the space, unless the figure holds colour photographs."""
    raw, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(raw, format="png", dpi=200, pil_kwargs={"compress_level": 0})
    image, pictures = Image.open(raw).convert("RGB"), [x for axes in figure.axes for x in axes.images]
    if not pictures:
        image = image.quantize(64, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    elif all(len(x.get_shape()) == 2 for x in pictures):
        image = image.convert("L")
    image.save(packed, "png", optimize=True, dpi=(200, 200))
    return packed.getvalue()
