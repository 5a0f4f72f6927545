"""Each defense as a point: what it leaks beside what it costs."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gossipleak.benchmark.reporting.figures import style
from gossipleak.benchmark.reporting.parts import Picture
from gossipleak.benchmark.running.output.atomic import slug

_MOST_ROWS = 40


def _several(rows: pd.DataFrame) -> bool:
    return bool(rows["defense_name"].nunique() > 2)


def accuracy_against_leakage(scored: pd.DataFrame) -> Iterator[Picture]:
    for scene, rows in style.scenes(scored[scored["ssim"].notna()], _several):
        axes, looks = style.panel(scene, "leakage (SSIM)", "accuracy of the average model"), style.looks(rows)
        best = rows.groupby("defense_name")["ssim"].transform("max") == rows["ssim"]
        for name, own in rows.groupby("defense_name", sort=False):
            look = style.but(looks[name], linestyle="", markersize=4.5, markevery=None)
            axes.plot(
                own["ssim"][~best],
                own["accuracy"][~best],
                markerfacecolor="none",
                markeredgewidth=0.6,
                **look,
            )
            axes.plot(own["ssim"][best], own["accuracy"][best], label=name, **look)
        axes.axvline(rows["floor_ssim"].mean(), label="floor (class mean)", **style.FLOOR)
        axes.set_xlim(min(-0.05, rows["ssim"].min() - 0.05), 1.05)
        caption = "Filled markers are each defense's highest SSIM, and hollow ones its other attacks."
        yield style.picture("accuracy_vs_leakage", scene, caption, axes)


def _ladder(rows: pd.DataFrame, labels: list[str], titles: list[str], scene: str) -> list[Axes]:
    """Panels side by side, with one named row for each of `rows`."""
    figure = Figure((2.3 + 0.1 * len(titles), 0.19 * len(rows) + 0.3))
    panels = list(
        figure.subplots(1, len(titles), sharey=True, squeeze=False, gridspec_kw={"wspace": 0.22})[0]
    )
    for axes, title in zip(panels, titles):
        axes.set_xlabel(title, fontsize=7)
        axes.tick_params(axis="y", length=0)
        axes.tick_params(labelsize=7)
        axes.grid(color="#ececec", linewidth=0.6)
    panels[0].set_yticks(range(len(rows)), [style.wrap(label, 40) for label in labels])
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    panels[len(panels) // 2].set_title(style.wrap(scene, 45))
    return panels


def _dots(axes: Axes, rows: pd.DataFrame, column: str, hollow: bool = False) -> None:
    colours, places = [style.colour(name) for name in rows["defense"]], np.arange(len(rows))
    axes.scatter(
        rows[column],
        places,
        16,
        edgecolors=colours,
        facecolors="none" if hollow else colours,
        linewidths=0.7,
        zorder=3,
        clip_on=False,
    )
    if f"{column}_low" in rows and not hollow:
        axes.hlines(places, rows[f"{column}_low"], rows[f"{column}_high"], colours, linewidth=1)


def frontier(ranking: pd.DataFrame) -> Iterator[Picture]:
    for scene, rows in style.scenes(ranking[ranking["accuracy"].notna() & ranking["auc"].isna()], _several):
        rows = rows[:_MOST_ROWS]
        titles = ["re-identified\n(hollow: SSIM)", "agents' accuracy\n(hollow: average)", "bits\na value"]
        leak, accuracy, bits = _ladder(rows, list(rows["defense_name"]), titles, scene)
        _dots(leak, rows, "reidentified")
        _dots(leak, rows.assign(ssim=rows["ssim"].clip(lower=0)), "ssim", hollow=True)
        _dots(accuracy, rows, "agent_accuracy")
        _dots(accuracy, rows, "accuracy", hollow=True)
        _dots(bits, rows.assign(bits=rows["bits_per_value"].where(rows["bits_per_value"] > 0)), "bits")
        for axes in (leak, accuracy):
            axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
            axes.set_xlim(-0.06, 1.06)
        bits.set(xscale="log", xlim=(min(0.1, rows["bits_per_value"][rows["bits_per_value"] > 0].min()), 64))
        bits.set_xticks([1, 32], ["1", "32"])
        bits.set_xticks([], minor=True)
        leak.figure.set_figwidth(3.4)  # type: ignore[union-attr]
        caption = f"{scene}: privacy, accuracy and traffic of each defense, under its strongest attack."
        yield Picture(f"frontier-{slug(scene)}", caption, leak.figure)  # type: ignore[arg-type]


def membership(rows: pd.DataFrame) -> Iterator[Picture]:
    rows = rows[rows["auc"].notna()][:_MOST_ROWS]
    if len(rows):
        columns = [name for name in ("scene_name", "attack_name") if rows[name].nunique() > 1] + [
            "defense_name"
        ]
        (axes,) = _ladder(
            rows, [", ".join(row) for row in rows[columns].to_numpy()], ["AUC (hollow: null control)"], ""
        )
        axes.axvline(0.5, **style.FLOOR)
        _dots(axes, rows, "auc")
        _dots(axes, rows, "null_auc", hollow=True)
        yield Picture("membership", "Membership inference, with 95% intervals. Chance is 0.5.", axes.figure)  # type: ignore[arg-type]
