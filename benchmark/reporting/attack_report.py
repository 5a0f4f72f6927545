"""The report of a suite of attacks."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from gossipleak.benchmark.inputs.plan import settings
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.judging import verdicts
from gossipleak.benchmark.judging.columns import CELL, ROW, spell
from gossipleak.benchmark.judging.leaderboard import leaderboard
from gossipleak.benchmark.judging.summary import TRIAL_TABLES, Summarizer
from gossipleak.benchmark.reporting import names
from gossipleak.benchmark.reporting.figures import curves, grids, tradeoffs
from gossipleak.benchmark.reporting.parts import Finding, Picture, Report, Table
from gossipleak.benchmark.running.guard import CRASHED, LACKING
from gossipleak.benchmark.running.output.stored import Stored

_STATED = ("data.source", "network.topology", "network.agents", "training.rounds", "training.batch_size")
_WHO = [column for column in ROW if column != "threat"]
_SCORES = [
    "mse",
    "ssim",
    "ssim_low",
    "ssim_high",
    "success_rate",
    "reidentified",
    "candidates",
    "floor_ssim",
    "recovered",
    "precision",
    "leak_bound",
]
_BOUNDS = ["delta_round", "delta_total", "epsilon"]
_COSTS = ["accuracy", "agent_accuracy", "bits_per_value", *_BOUNDS]
_END = ["threat", "verdict", "note"]
_SUMMARY = [*_WHO, "trials", "failed", *_SCORES, *_COSTS, *_END]
_ACCURACY = ["runs", "accuracy", "accuracy_low", "accuracy_high", "agent_accuracy"]
_TRAINING = [*CELL, *_ACCURACY, "bits_per_value", "bits_sparse", "saturation", *_BOUNDS, "verdict", "note"]
_BEST = ["reidentified", "candidates", "ssim", "floor_ssim", "auc"]
_LEADERBOARD = [*CELL, "verdict", "attack", "attack_options", *_BEST, *_COSTS, "threat", "note"]
_AUC = ["auc", "auc_low", "auc_high", "tpr_at_1pct", "null_auc"]
_MEMBERSHIP = [*_WHO, "trials", "failed", *_AUC, *_COSTS, *_END]


def _notes(frame: pd.DataFrame, stored: Stored) -> list[str]:
    notes = ["Low and high bound the 95% interval of the mean before them. Rates are fractions."]
    if "chance" in frame and frame["chance"].notna().any():
        low, high = (f"{x:.1%}".replace(".0%", "%") for x in (frame["chance"].min(), frame["chance"].max()))
        few = ", since a class has under 100 candidates" if frame["candidates"].min() < 100 else ""
        notes.append(
            f"Re-identification by chance is {low if low == high else f'{low} to {high}'}{few}. "
            "The floor is the class-mean image, which saw no message."
        )
    if frame["delta_round"].notna().any():
        notes.append(
            "Delta is proven between states at L1 distance 1, not between data sets. Empty: "
            "it is 1 or as good as 1, and promises nothing."
        )
    if frame["epsilon"].notna().any():
        notes.append(
            "Epsilon is for one example of the agent with the fewest, over the run, at delta "
            f"{frame['epsilon_delta'].max():g}. Empty: it is above 20."
        )
    if frame["saturation"].max() > 0:
        notes.append(
            f"In some runs up to {100 * frame['saturation'].max():.2g}% of the values lay beyond r and "
            "saturated. The quantizer is biased there."
        )
    defaults = settings(Setup())
    shared = {key: x for key, x in stored.manifest.shared.items() if key in _STATED or x != defaults.get(key)}
    return notes + ([f"Unless a row says otherwise: {spell(shared)}."] if shared else [])


def _sentence(row: dict[str, Any]) -> str:
    who, attack, verdict = names.defense(row), names.attack(row), row["verdict"]
    score = f"reaches AUC {row.get('auc', 0):.2f}, where chance is 0.50"
    if pd.notna(row["reidentified"]):
        score = (
            f"re-identifies {row['reidentified']:.0%} of the images (chance {row['chance']:.0%}) at SSIM "
            f"{row['ssim']:z.2f} (floor {row['floor_ssim']:.2f})"
        )
    finding = {
        verdicts.LEAKS: f"{who} leaks: {attack} {score}",
        verdicts.WITHIN: f"{who} leaks within its proven bound: {attack} {score}",
        verdicts.VIOLATED: f"{who} violates its proven bound",
        verdicts.NO_LEAK: f"No leak was found under {who}: the best attack, {attack}, {score}",
        verdicts.NO_LEARNING: f"{who} does not learn",
        verdicts.NO_CONTROL: f"Nothing is known about {who}, because {attack} failed its control",
        verdicts.NO_VERDICT: f"{who} has no verdict on privacy",
    }[verdict]
    note = f" ({row['note']})" if row["note"] else ""
    accuracy = (
        f" The average model's accuracy is {row['accuracy']:.0%}, the agents' own "
        f"{row['agent_accuracy']:.0%}."
    )
    return f"{finding}{note}.{accuracy if pd.notna(row['accuracy']) else ''}"


def _failed(stored: Stored) -> int:
    """An accuracy run that diverges, like an attack that lacks something, is a finding and no failure."""
    trials = [status for table in TRIAL_TABLES for status in stored.tables[table]["status"]]
    crashed = sum(status.startswith(CRASHED) for status in stored.tables["runs"]["status"])
    return crashed + sum(status != "ok" and not status.startswith(LACKING) for status in trials)


def report(stored: Stored) -> Report:
    summarizer = Summarizer(stored.tables)
    summary, membership = summarizer.summary(), summarizer.membership()
    canaries = summarizer.canaries()
    ranking, attacked = leaderboard(summary, membership, canaries), summary[summary["attack"] != ""]
    tables = [
        Table(
            "summary",
            "Every attack on every defense" if len(attacked) else "Training",
            summary,
            _SUMMARY if len(attacked) else _TRAINING,
            _notes(summary, stored),
        )
    ]
    if len(ranking):
        tables.append(
            Table(
                "leaderboard",
                "Each defense under its strongest attack",
                ranking,
                _LEADERBOARD,
                _notes(ranking, stored)[1:],
            )
        )
    if len(membership):
        notes = [
            "The null control sets non-members against non-members, and should give AUC 0.5.",
            *_notes(membership, stored),
        ]
        tables.append(Table("membership", "Membership inference", membership, _MEMBERSHIP, notes))
    if len(canaries):
        shown = [
            *_WHO,
            "trials",
            "failed",
            "right",
            "guesses",
            "epsilon_lower",
            "epsilon_ceiling",
            *_COSTS,
            *_END,
        ]
        tables.append(Table("canaries", "Measured epsilon", canaries, shown, _notes(canaries, stored)))
    rows: list[Any] = [*ranking.to_dict("records"), *summary[summary["attack"] == ""].to_dict("records")]
    findings = [Finding(names.scene(row), row["verdict"], _sentence(row)) for row in rows]

    def pictures() -> Iterator[Picture]:
        scored = names.labelled(attacked)
        yield from grids.overview(scored, stored.gallery)
        yield from grids.reconstructions(scored, stored.gallery)
        yield from curves.against_iteration(stored.tables["attack_curves"], scored)
        yield from curves.against_r(scored)
        yield from tradeoffs.accuracy_against_leakage(scored)
        yield from tradeoffs.frontier(names.labelled(ranking))
        yield from curves.against_rounds(scored)
        yield from curves.against_images(scored)
        yield from tradeoffs.membership(names.labelled(membership))
        yield from curves.learning(names.labelled(stored.tables["learning_curves"]))

    return Report(tables, findings, pictures, _failed(stored))
