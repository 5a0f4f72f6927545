"""The report of a suite of attacks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from gossipleak.benchmark.judging import proofs, questions, rating
from gossipleak.benchmark.judging.columns import CLAIMS, COSTS, SCENE
from gossipleak.benchmark.judging.judged import Judged
from gossipleak.benchmark.judging.questions import QUESTIONS
from gossipleak.benchmark.judging.questions.question import Layout
from gossipleak.benchmark.judging.tables import own_metrics
from gossipleak.benchmark.reporting import card, findings, phrases, standings, thresholds
from gossipleak.benchmark.reporting.figures import curves, epsilons, grids, network
from gossipleak.benchmark.reporting.names import Names
from gossipleak.benchmark.reporting.parts import STANDINGS, Picture, Presentation, Report, Table
from gossipleak.benchmark.reporting.pivot import presets
from gossipleak.benchmark.reporting.pivot.facts import Facts
from gossipleak.benchmark.running.output.stored import Stored

_WHO = [*SCENE, "defense", "r"]
_TRIED = [*_WHO, "threat", "attack", "rounds", "trials", "failed"]
_BEST = [
    *("recognized", "null_recognized", "reidentified", "candidates"),
    *("ssim", "floor_ssim", "recovered", "auc", "nearer", "leak_bound"),
]
_RANKED = [
    *_WHO,
    "threat",
    "rank",
    "verdict",
    "attack",
    *_BEST,
    *COSTS,
    "gain_kept",
    "epsilon_lower",
    "epsilon_ceiling",
    *CLAIMS,
    "unranked",
]
_RANKED_BRIEF = [
    "accuracy",
    "bits_per_value",
    "epsilon",
    "epsilon_derived",
    "ssim",
]  # after the attacks' own measures
_TRAINED = [
    *(*_WHO, "runs", "accuracy", "accuracy_low", "accuracy_high", "agent_accuracy", "gain_kept"),
    *("bits_per_value", "bits_sparse", "saturation", *CLAIMS, "verdict"),
]


def _notes(rows: pd.DataFrame, names: Names) -> Iterator[str]:
    if "chance" in rows and rows["chance"].notna().any():
        ends = dict.fromkeys(phrases.percent(end) for end in (rows["chance"].min(), rows["chance"].max()))
        few = ", since a class has under 100 candidates" if rows["candidates"].min() < 100 else ""
        yield f"Re-identification by chance is {' to '.join(ends)}{few}."
    if "recovered" in rows and rows["guesses"].notna().any():
        selective = phrases.listed(rows["attack"][rows["guesses"].notna()].unique())
        yield f"For {selective}, MSE and SSIM are means over the recovered images alone."
        if own := own_metrics(rows):
            yield f"Their guesses are not all stored, so they have no {phrases.listed(own)}."
    is_measured = "epsilon_lower" in rows and rows["epsilon_lower"].notna().any()
    yield from phrases.deltas(
        rows["epsilon_delta"].fillna(proofs.DELTA) if is_measured else rows["epsilon_delta"]
    )
    yield from phrases.training_alone(rows["alone_accuracy"])
    if common := names.common_setting():
        yield common
    yield from names.warnings()


def _table(
    name: str, title: str, frame: pd.DataFrame, shown: Sequence[str], brief: Sequence[str], names: Names
) -> Table:
    return Table(name, title, frame, names.label(frame), [*shown, "note"], brief, list(_notes(frame, names)))


def _of_question(layout: Layout, frame: pd.DataFrame, names: Names) -> Table:
    if not frame["attack"].any():
        return _table(layout.name, "Training", frame, _TRAINED, [*COSTS, *CLAIMS], names)
    # Of the questions that share the table, a terminal shows the measures of those that were put.
    put = [QUESTIONS[name] for name in frame["question"].unique() if name]
    unused = set(rating.measures()) - {column for one in put for column in one.measures}
    own = own_metrics(frame)
    brief = [*own, *(column for column in layout.brief if column not in unused)]
    added = [form.format(name) for name in own for form in ("{}", "{}_low", "{}_high", "floor_{}")]
    shown = [*_TRIED, *layout.shown, *added, "verdict", "leak_bound"]
    return _table(layout.name, layout.title, frame, shown, brief, names)


def _pictures(source: Presentation, attacked: pd.DataFrame, names: Names) -> Iterator[Picture]:
    stored, rows = source.stored, network.first_victims(attacked, names)
    facts = Facts(source)
    yield from presets.opening(facts, attacked)
    yield from network.pictures(attacked, stored.tables["exposures"], names)
    yield from grids.overview(rows, stored.gallery)
    yield from grids.wall(rows, stored.gallery)
    yield from grids.liars_wall(rows, stored.gallery)
    yield from presets.others(facts, attacked)
    yield from curves.membership(stored.tables["roc_curves"], rows)
    yield from epsilons.intervals(rows)
    yield from curves.claimed(stored.tables["roc_curves"], stored.tables["exposures"], rows)
    yield from curves.against_iteration(stored.tables["attack_curves"], rows)
    yield from curves.learning(names.label(stored.tables["learning_curves"]))
    yield from grids.reconstructions(rows, stored.gallery)


def report(stored: Stored, judged: Judged) -> Report:
    frames, names = judged.frames, Names(stored)
    attacked, best = names.label(judged.attacked), names.label(judged.best)
    first, *others = questions.layouts()
    tables = [_of_question(first, frames[first.name], names)]
    if len(attacked):
        used = [column for column in rating.measures() if (attacked["measure"] == column).any()]
        title = "Each defense under its strongest attack"
        tables.append(
            _table("leaderboard", title, frames["leaderboard"], _RANKED, [*used, *_RANKED_BRIEF], names)
        )
    tables += [
        _of_question(layout, frames[layout.name], names) for layout in others if len(frames[layout.name])
    ]
    if len(frames[STANDINGS]):
        tables.append(standings.table(frames[STANDINGS], attacked, names))
    trained = tables[0].labelled
    wants_card = stored.manifest.suite.get("card") and len(attacked)
    made: Report = Report(
        tables,
        findings.opening(best, attacked, trained),
        [*findings.each(best), *findings.each(trained[trained["attack"] == ""])],
        lambda: _pictures(Presentation(Path(), stored, judged, made), attacked, names),
        judged.failed,
        list(findings.grids(attacked, names)),
        card.make(stored.manifest, attacked, names) if wants_card else None,
        thresholds.make(attacked, best, names),
    )
    return made
