"""Leakage and accuracy as curves: against iterations, r, rounds observed and the victim's images."""

import re
from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from gossipleak.benchmark.judging.columns import SCENE
from gossipleak.benchmark.judging.summary import groups
from gossipleak.benchmark.reporting import names
from gossipleak.benchmark.reporting.figures import style
from gossipleak.benchmark.reporting.parts import Picture

_AXES = {"mse": "MSE", "ssim": "SSIM", "reidentified": "re-identified"}
_FLOORS = {"mse": "floor_mse", "ssim": "floor_ssim", "reidentified": "chance"}
_BANDS = "Bands are 95% intervals."
_LEAST_MSE = 1e-8  # an exact recovery has no place on a log axis


def _floor(axes: Axes, rows: pd.DataFrame, measure: str) -> None:
    name = "chance" if measure == "reidentified" else "floor (class mean)"
    axes.axhline(rows[_FLOORS[measure]].mean(), label=name, **style.FLOOR)


def _lines(axes: Axes, rows: pd.DataFrame, x: str, measure: str) -> None:
    """One for each value of the column `line`. One that has no x is level."""
    looks = style.looks(rows, "line")
    for name, own in rows.sort_values(x, kind="stable").groupby("line", sort=False):
        y, low, high = (
            own[measure + end].clip(lower=_LEAST_MSE if measure == "mse" else None)
            for end in ("", "_low", "_high")
        )
        if own[x].isna().all():
            axes.axhline(y.mean(), label=name, **style.but(looks[name], marker=""))
        else:
            axes.plot(own[x], y, label=name, **style.but(looks[name], markevery=1))
            axes.fill_between(
                own[x],
                low.where(low > _LEAST_MSE, y) if measure == "mse" else low,
                high,
                color=looks[name]["color"],
                alpha=0.15,
                linewidth=0,
            )
    _floor(axes, rows, measure)
    style.ticks_at(axes, rows[x])
    if measure != "mse":
        axes.set_ylim(min(-0.04, rows[measure].min() - 0.04), 1.04)


def against_iteration(curves: pd.DataFrame, scored: pd.DataFrame) -> Iterator[Picture]:
    for scene, rows in style.scenes(names.labelled(curves)):
        for attack, own in list(rows.groupby("attack_name", sort=False))[: style.MOST_SCENES]:
            title = f"{scene}, {attack}"
            axes, looks = style.panel(title, "attack iteration", "MSE", log_y=True), style.looks(own)
            for name, curve in own.groupby("defense_name", sort=False):
                axes.plot(curve["iteration"], curve["mse"].clip(lower=_LEAST_MSE), label=name, **looks[name])
            _floor(axes, scored[scored["scene_name"] == scene], "mse")
            yield style.picture(
                "mse_vs_iteration", title, "The mean error of the attempt that the attack kept.", axes
            )


def against_r(scored: pd.DataFrame) -> Iterator[Picture]:
    scored = scored[scored["ssim"].notna()]
    for scene, rows in style.scenes(scored, lambda rows: rows["r"].nunique() > 1):
        if rows["r"].notna().any() and (rows["r"].dropna() > 0).all():
            rows = rows.assign(
                line=[
                    f"{names.defense(row, with_r=False)}, {row['attack_name']}" for _, row in rows.iterrows()
                ]
            )
            if rows["line"].nunique() > 14:  # level lines would bury the curves
                rows = rows[rows["r"].notna()]
            for measure in ("mse", "ssim"):
                axes = style.panel(scene, "threshold r", _AXES[measure], log_x=True, log_y=measure == "mse")
                _lines(axes, rows, "r", measure)
                yield style.picture(f"{measure}_vs_r", scene, f"{_AXES[measure]} against r. {_BANDS}", axes)


def _along(kind: str, scene: str, rows: pd.DataFrame, x: str, label: str) -> Iterator[Picture]:
    rows = rows[rows["ssim"].notna()]
    rows = rows[rows.groupby("line")[x].transform("nunique") > 1]
    for measure in ("reidentified", "ssim") if len(rows) else ():
        axes = style.panel(scene, label, _AXES[measure], log_x=True)
        _lines(axes, rows, x, measure)
        yield style.picture(f"{measure}_vs_{kind}", scene, f"Leakage against the {label}. {_BANDS}", axes)


def against_rounds(scored: pd.DataFrame) -> Iterator[Picture]:
    others = [re.sub(r"(^|, )rounds=\d+", "", options).strip(", ") for options in scored["attack_options"]]
    attacks = scored.assign(attack_options=others)
    scored = scored.assign(
        line=[f"{row['defense_name']}, {names.attack(row)}" for _, row in attacks.iterrows()]
    )
    varied = scored[scored.groupby(["scene_name", "line"])["rounds"].transform("nunique") > 1]
    for scene, rows in style.scenes(varied):
        yield from _along("rounds", scene, rows, "rounds", "rounds observed")


def against_images(scored: pd.DataFrame) -> Iterator[Picture]:
    scored = scored.assign(line=scored["defense_name"] + ", " + scored["attack_name"])
    rest = [column for column in SCENE if column != "victim_images"]
    for key, rows in list(groups(scored, [*rest, "threat"]))[: style.MOST_SCENES]:
        yield from _along("images", names.scene(key), rows, "victim_images", "images that the victim holds")


def learning(curves: pd.DataFrame) -> Iterator[Picture]:
    for scene, rows in style.scenes(curves):
        for measure in ("accuracy", "loss"):
            axes, looks = style.panel(scene, "round", measure, log_y=measure == "loss"), style.looks(rows)
            for name, own in rows.groupby("defense_name", sort=False):
                mean = own.groupby("round")[[f"test_{measure}", f"train_{measure}"]].mean()
                label = name if own["round"].max() == rows["round"].max() else f"{name} (stopped early)"
                axes.plot(mean[f"test_{measure}"], label=label, **style.but(looks[name], linestyle="-"))
                axes.plot(mean[f"train_{measure}"], color=looks[name]["color"], linestyle=":", linewidth=0.9)
            axes.plot([], [], color="#777777", linestyle=":", label="dotted: training; solid: validation")
            if measure == "loss":
                axes.set_ylim(top=min(axes.get_ylim()[1], 10 * rows["test_loss"][rows["round"] == 0].max()))
            caption = (
                f"The average model's {measure} on 500 training and 500 test images, as a mean over the runs."
            )
            yield style.picture(f"learning_{measure}", scene, caption, axes)
