"""The comparison that the project exists for: MSE and SSIM under D-PSGD and at each threshold r."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from gossipleak.benchmark.judging import metrics, verdicts
from gossipleak.benchmark.judging.columns import CELL, Row, groups, records
from gossipleak.benchmark.judging.tables import own_metrics
from gossipleak.benchmark.reporting import cells, leakage, phrases
from gossipleak.benchmark.reporting.names import Names
from gossipleak.benchmark.reporting.parts import Column, Sheet, Thresholds

_MOST_ATTACKS, _MOST_ROWS = 3, 16  # that fit one screen
_SCORES = {"mse": "{:.3f}", "ssim": "{:z.2f}"}
_SPARE = ["ssim", "later mse", "later verdict"]  # a narrow page may drop these of the attacks after the first
_BASELINE = "The baseline is the mean image of the victim's class: it is told the class, and sees no message."
_VERDICTS = "Each attack has its own verdict. The overall one also depends on which attacks were not tried."


def _suits(attacked: pd.DataFrame, best: pd.DataFrame) -> bool:
    return (
        0 < len(best) <= _MOST_ROWS
        and attacked["r"].nunique() > 1
        and set(attacked["question"]) == {"rebuilding"}
        and attacked["threat"].nunique() == 1
        and attacked["attack_name"].nunique() <= _MOST_ATTACKS
        and attacked["ssim"].notna().all()
        and not (attacked["failed"].any() or own_metrics(attacked))
    )


def _rows(attacked: pd.DataFrame, best: pd.DataFrame) -> Iterator[Row]:
    """One for each defense, and under each scene its baseline. An attack's columns begin with its name."""
    for _, scene in attacked.groupby("scene_name", sort=False):
        for cell, attacks in groups(scene, CELL):
            row = records(best.merge(pd.DataFrame([cell]).astype(attacked[CELL].dtypes)))[0]
            for one in records(attacks):
                row |= {f"{one['attack_name']} {name}": one[name] for name in (*_SCORES, "verdict")}
            yield row
        floors = {
            f"{x} {name}": scene[f"floor_{name}"].mean() for x in scene["attack_name"] for name in _SCORES
        }
        scenery = records(scene[[*CELL[:-3], "scene_name"]])[0]
        yield scenery | floors | {"defense": "baseline", "defense_name": metrics.BASELINE}


def _column(rows: Sequence[Row], key: str, measure: str, group: str = "") -> Column:
    values, heading = [row.get(key) for row in rows], metrics.of(measure)
    if measure not in (*_SCORES, "accuracy"):
        return Column(measure, heading.text, "", False, [cells.one_line(x or "") for x in values], group)
    verdict = f"{group} verdict"
    texts = [
        ""
        if pd.isna(value)
        else _SCORES.get(measure, "{:.2f}").format(value) + leakage.qualifier(measure, row)
        for value, row in zip(values, rows)
    ]
    texts = [text + leakage.mark(row.get(verdict, "")) for text, row in zip(texts, rows)]
    known = [None if row["defense_name"] == metrics.BASELINE else x for x, row in zip(values, rows)]
    return Column(
        measure, heading.text, "", True, texts, group, brief=heading.brief, measure=measure, values=known
    )


def _span(values: pd.Series, write: str) -> str:
    return " to ".join(dict.fromkeys(write.format(end) for end in (values.min(), values.max())))


def _sentence(rows: pd.DataFrame) -> str:
    """Of one attack."""
    quantized, plain = rows[rows["r"].notna()], rows[rows["control"] == 1]
    name, rounds = rows["attack_name"].iloc[0], rows["rounds"].max()
    who = f"From two messages, {name}"
    if rounds > 2:
        who = f"An eavesdropper who follows the whole run ({name}, here {rounds:.0f} rounds)"
    undefended = f"SSIM {_span(plain['ssim'], '{:z.2f}')} with no defense"
    if quantized.empty:
        return f"{who} reaches {undefended}."
    family, leaks = (
        phrases.listed(quantized["family_name"].unique()),
        quantized["verdict"].isin(verdicts.LEAKING),
    )
    outcome = f"recovers the image at some of {family}'s thresholds"
    if leaks.all():
        outcome = f"recovers the image under {family} at every r tried"
    elif (quantized["verdict"] == verdicts.NO_LEAK).all():
        outcome = f"finds no leak under {family}"
    elif not leaks.any():
        outcome = f"is inconclusive under {family}"
    picked, chance = _span(quantized["reidentified"], "{:.0%}"), phrases.percent(rows["chance"].max())
    figures = f"SSIM {_span(quantized['ssim'], '{:z.2f}')}, against {undefended}"
    return f"{who} {outcome}: {figures}, and {picked} re-identified, where chance is {chance}."


def _sentences(attacked: pd.DataFrame) -> Iterator[str]:
    for _, rows in attacked.groupby("attack_name", sort=False):
        yield _sentence(rows)
    if (
        attacked["rounds"].max() <= 2
        and not attacked["verdict"][attacked["r"].notna()].isin(verdicts.LEAKING).all()
    ):
        yield 'An eavesdropper who follows the whole run may recover far more: try "tracking".'


def make(attacked: pd.DataFrame, best: pd.DataFrame, names: Names) -> Thresholds | None:
    """Both have their rows' names. Nothing, unless the suite is such a comparison."""
    variants: list[str] = []
    if len(attacked) and (attacked.groupby(["scene_name", "attack"])["attack_name"].nunique() == 1).all():
        renamed = attacked[attacked["attack_name"] != attacked["attack"]]
        variants = [
            f"Settings of the attack on {row['scene_name']}: {row['attack_name']}."
            for row in records(renamed)
        ]
        attacked = attacked.assign(attack_name=attacked["attack"])  # so that scenes share their columns
    if not _suits(attacked, best):
        return None
    rows, attacks = list(_rows(attacked, best)), attacked["attack_name"].unique()
    scores = {f"{attack} {name}": (name, attack) for attack in attacks for name in (*_SCORES, "verdict")}
    keys = {
        "defense_name": ("defense", ""),
        **scores,
        "accuracy": ("accuracy", ""),
        "verdict": ("verdict", "overall"),
    }
    columns = [_column(rows, key, *rest) for key, rest in keys.items()]
    later = {one.group for one in columns} - {"", "overall", columns[1].group}
    columns = [replace(one, name=f"later {one.name}") if one.group in later else one for one in columns]
    held = phrases.listed(map(phrases.images_held, attacked["victim_images"].unique()), "or")
    notes = [
        f"The victim holds {held}. MSE and SSIM are means over {_span(attacked['trials'], '{:.0f}')} trials.",
        _BASELINE,
        _VERDICTS,
        *cells.mark_notes(columns),
        *phrases.training_alone(attacked["alone_accuracy"]),
    ]
    notes += filter(None, [*dict.fromkeys(variants), names.common_setting(), *names.warnings()])
    sheet = Sheet(
        "What an eavesdropper recovers at each threshold r",
        columns,
        notes,
        [x["scene_name"] for x in rows],
        _SPARE,
    )
    frame = pd.DataFrame(rows, columns=[*CELL, *scores, "accuracy", "verdict"])
    return Thresholds(
        sheet, frame.rename(columns=lambda name: name.replace(" ", "_")), list(_sentences(attacked))
    )
