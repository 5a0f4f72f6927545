"""The report of a suite of attacks."""

from collections.abc import Iterator

import pandas as pd

from gossipleak.benchmark.judging.columns import SCENE
from gossipleak.benchmark.judging.leaderboard import leaderboard
from gossipleak.benchmark.judging.summary import TRIAL_TABLES, Summarizer
from gossipleak.benchmark.reporting import card, findings, leakage, phrases
from gossipleak.benchmark.reporting.figures import curves, grids, network, sweeps, tradeoffs
from gossipleak.benchmark.reporting.names import Names
from gossipleak.benchmark.reporting.parts import Picture, Report, Table
from gossipleak.benchmark.running.guard import CRASHED, LACKING
from gossipleak.benchmark.running.output.stored import Stored

_WHO = [*SCENE, "defense", "r"]
_TRIED = [*_WHO, "threat", "attack", "rounds", "trials", "failed"]
_RULING = ["verdict", "leak_bound", "note"]
_PROVEN = ["epsilon", "epsilon_swap", "delta_round", "delta_total"]
_MEASURED = ["epsilon_lower", "epsilon_ceiling"]
_COSTS = ["accuracy", "agent_accuracy", "bits_per_value"]
_IMAGES = [
    *("mse", "ssim", "ssim_low", "ssim_high", "floor_ssim", "success_rate"),
    *("reidentified", "candidates", "recovered", "precision"),
]
_MEMBERS = ["auc", "auc_low", "auc_high", "tpr_at_1pct", "tpr_at_01pct", "null_auc"]
_BEST = ["reidentified", "candidates", "ssim", "floor_ssim", "recovered", "auc"]
_ACCURACY = ["runs", "accuracy", "accuracy_low", "accuracy_high", "agent_accuracy"]
_TRAFFIC = ["bits_per_value", "bits_sparse", "saturation"]
_LAYOUTS = {  # title, shown columns, and the numbers for a terminal
    "summary": (
        "Every attack on every defense",
        [*_TRIED, *_IMAGES, *_COSTS, *_PROVEN, *_RULING],
        ["reidentified", "recovered", "ssim", "accuracy", "floor_ssim", "mse", "leak_bound", "failed"],
    ),
    "training": (
        "Training",
        [*_WHO, *_ACCURACY, *_TRAFFIC, *_PROVEN, "verdict", "note"],
        [*_COSTS, *_PROVEN],
    ),
    "leaderboard": (
        "Each defense under its strongest attack",
        [*_WHO, "threat", "verdict", "attack", *_BEST, "leak_bound", *_COSTS, *_MEASURED, *_PROVEN, "note"],
        [],
    ),
    "membership": (
        "Membership inference",
        [*_TRIED, *_MEMBERS, *_COSTS, *_PROVEN, *_RULING],
        ["auc", "tpr_at_1pct", "accuracy", "tpr_at_01pct", "leak_bound", "null_auc", "failed"],
    ),
    "canaries": (
        "Measured epsilon",
        [*_TRIED, "guesses", "right", *_COSTS, *_MEASURED, *_PROVEN, *_RULING],
        ["epsilon_lower", "epsilon", "epsilon_ceiling", "epsilon_swap", "accuracy", "leak_bound", "failed"],
    ),
}


def _notes(rows: pd.DataFrame, names: Names) -> Iterator[str]:
    if "chance" in rows and rows["chance"].notna().any():
        ends = dict.fromkeys(phrases.percent(end) for end in (rows["chance"].min(), rows["chance"].max()))
        few = ", since a class has under 100 candidates" if rows["candidates"].min() < 100 else ""
        yield f"Re-identification by chance is {' to '.join(ends)}{few}."
    if "recovered" in rows and rows["guesses"].notna().any():
        selective = phrases.listed(rows["attack"][rows["guesses"].notna()].unique())
        yield f"For {selective}, MSE and SSIM are means over the rebuilt images alone."
    if rows["epsilon"].notna().any():
        delta = rows["epsilon_delta"].max()
        yield f"A proven epsilon is for the agent with the fewest examples, at delta {delta:g}."
    if rows["saturation"].max() > 0:
        yield (
            f"In some runs up to {100 * rows['saturation'].max():.2g}% of the values lay beyond r and "
            "saturated. The quantizer is biased there."
        )
    if common := names.common_setting():
        yield common


def _table(name: str, frame: pd.DataFrame, names: Names) -> Table:
    unattacked = not frame["attack"].any()
    title, shown, brief = _LAYOUTS["training" if unattacked else name]
    if "recovered" in frame and frame["guesses"].isna().all():  # re-identified then says nearly the same
        brief = [column for column in brief if column != "recovered"]
    return Table(name, title, frame, names.label(frame), shown, brief, list(_notes(frame, names)))


def _failed(stored: Stored) -> int:
    """An accuracy run that diverges, like an attack that lacks something, is a finding and no failure."""
    trials = [status for table in TRIAL_TABLES for status in stored.tables[table]["status"]]
    crashed = sum(status.startswith(CRASHED) for status in stored.tables["runs"]["status"])
    return crashed + sum(status != "ok" and not status.startswith(LACKING) for status in trials)


def _pictures(stored: Stored, attacked: pd.DataFrame, names: Names) -> Iterator[Picture]:
    yield from network.pictures(attacked, stored.tables["exposures"], names)
    rows = network.first_victims(attacked, names)
    yield from grids.overview(rows, stored.gallery)
    yield from grids.wall(rows, stored.gallery)
    yield from sweeps.against_r(rows, names)
    yield from tradeoffs.frontier(rows)
    yield from sweeps.against_rounds(rows, names)
    yield from sweeps.against_images(rows, names)
    yield from sweeps.against_batch_size(rows, names)
    yield from curves.membership(stored.tables["roc_curves"], rows)
    yield from tradeoffs.epsilon(rows)
    yield from curves.against_iteration(stored.tables["attack_curves"], rows)
    yield from curves.learning(names.label(stored.tables["learning_curves"]))
    yield from grids.reconstructions(rows, stored.gallery)


def report(stored: Stored) -> Report:
    summarizer, names = Summarizer(stored.tables), Names(stored)
    summary, membership, canaries = summarizer.summary(), summarizer.membership(), summarizer.canaries()
    ranking = leaderboard(summary, membership, canaries)
    frames = {"summary": summary, "leaderboard": ranking, "membership": membership, "canaries": canaries}
    tables = [_table(name, frame, names) for name, frame in frames.items() if len(frame) or name == "summary"]

    attacked = names.label(leakage.combined(summary, membership, canaries))
    best = findings.strongest(ranking, attacked) if len(attacked) else attacked
    trained = tables[0].labelled
    wants_card = stored.manifest.suite.get("card") and len(attacked)
    return Report(
        tables,
        findings.opening(best, attacked, trained),
        [*findings.each(best), *findings.each(trained[trained["attack"] == ""])],
        lambda: _pictures(stored, attacked, names),
        _failed(stored),
        list(findings.grids(attacked, names)),
        card.make(stored.manifest, attacked, best, names) if wants_card else None,
    )
