"""A row for each defense and attack, from the rows of their trials."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd

from gossipleak.benchmark.inputs.attack_plan import is_control
from gossipleak.benchmark.judging import evidence, questions, verdicts
from gossipleak.benchmark.judging.columns import (
    ACCURACIES,
    BOUNDS,
    CELL,
    CLAIMED,
    DEFENSE,
    EXAMPLE_BOUNDS,
    PROBE,
    ROW,
    SCENE,
    STATE_BOUNDS,
    UTILITY,
    Row,
    groups,
    records,
)
from gossipleak.benchmark.judging.evidence import CONFIDENCE, Evidence
from gossipleak.benchmark.judging.intervals import distinct, spread
from gossipleak.benchmark.judging.metrics import EMPTY_DELTA
from gossipleak.benchmark.judging.questions.question import AUDIT, Layout
from gossipleak.benchmark.judging.tables import own_metrics
from gossipleak.benchmark.judging.verdicts import Standing

_EXPOSURE, _CLAIM = [*CELL, "threat"], ["run", *DEFENSE]
_TELLING_GAIN = 0.05
_COUNTS = ["rounds", "trials", "failed"]
_COSTS = [
    *("training_rounds", "runs", "accuracy", "accuracy_low", "accuracy_high"),
    *(*UTILITY[1:-1], "gain_kept", *BOUNDS, "obstacle", "guarantee", "victim_agent", "distance", "lies"),
]
_RULING = [
    "question",
    "control",
    "saturated",
    "hides",
    "audited",
    "leak_bound",
    "learns",
    "useful",
    "reason",
    "verdict",
    "note",
]
Key = tuple[Any, ...]


def _key(names: Mapping[Any, Any], columns: list[str]) -> Key:
    return tuple(None if pd.isna(names[column]) else names[column] for column in columns)


def guarantee(bounds: Mapping[str, Any]) -> str:
    words = []
    if bounds["delta_round"] >= EMPTY_DELTA:
        words.append("the bound on states is empty even for one round")
    elif bounds["delta_total"] >= EMPTY_DELTA:
        words.append("the bound on states holds for one round and is empty over the run")
    elif bounds["delta_total"] >= 0:
        words.append("the bound on states holds over the run")
    if (epsilon := bounds.get("epsilon", math.nan)) >= 0:
        strength = (
            "holds over the run"
            if verdicts.assures(bounds["epsilon_proven"])
            else "is too weak to say anything"
        )
        is_claim = verdicts.unconfirmed(epsilon, bounds["epsilon_proven"])
        words.append(f"the bound on examples {'is claimed, and not confirmed' if is_claim else strength}")
    return "; ".join(words) or "nothing is proven"


def _costs(runs: pd.DataFrame) -> Row:
    costs = {**runs[UTILITY].mean(), **runs[BOUNDS].max(), **spread("accuracy", runs["accuracy"])}
    if saturated := verdicts.is_saturated(runs["saturation"]):
        costs |= dict.fromkeys(STATE_BOUNDS, math.nan)
    return costs | {
        "saturated": int(saturated),
        "training_rounds": runs["training_rounds"].max(),
        "runs": len(runs),
    }


def _alone(cells: list[tuple[Row, pd.DataFrame]]) -> float:
    """The accuracy of agents that never talk, and so cannot average: the baseline's, or a better row's."""
    found = [runs["alone_accuracy"].mean() for _, runs in cells]
    found += [runs["agent_accuracy"].mean() for names, runs in cells if names["defense"] == verdicts.ALONE]
    return float(pd.Series(found).max())


def _gain_kept(runs: pd.DataFrame, control: pd.DataFrame, alone: float) -> float:
    """The share of what D-PSGD gains over training alone. A small gain would give a wild one."""
    gain = verdicts.reached(control) - alone
    return (verdicts.reached(runs) - alone) / gain if gain >= _TELLING_GAIN else math.nan


def _under_the_lie(trials: pd.DataFrame, costs: Row, standing: Standing) -> tuple[Row, Standing]:
    """A liar's row has the accuracies of its own trials. Whether the defense learns is judged with no lie."""
    if trials["lies"].isna().all():
        return costs, standing
    lied = {**trials[[*ACCURACIES, "lies"]].mean(), **spread("accuracy", trials["accuracy"].dropna())}
    harm = f"the victim's accuracy is {lied['victim_accuracy']:.0%} under this attack"
    if pd.notna(costs["victim_accuracy"]):
        harm += f", and {costs['victim_accuracy']:.0%} without it"
    return costs | lied, replace(standing, harm=harm)


def _is_control(names: Row, options: Mapping[str, Row]) -> int:
    return int(is_control(names["defense"], options.get(names["options"], {})))


@dataclass(frozen=True)
class _Pooled:
    """One attack's trials on one defense, before their verdict."""

    row: Row
    evidence: Evidence
    standing: Standing


class _Controls:
    """Sets each row beside its control, and beside the audit of its defense."""

    def __init__(self, everything: list[_Pooled]) -> None:
        self._controls: dict[Key, Evidence] = {}
        for one in everything:
            probe = _key(one.row, SCENE + PROBE)
            if one.row["control"] and (probe not in self._controls or one.evidence.leaks):
                self._controls[probe] = one.evidence
        self._refutable: dict[Key, float] = {}
        for one in everything:
            if questions.QUESTIONS[one.row["question"]].topic == AUDIT:
                exposure, reach = (
                    _key(one.row, _EXPOSURE),
                    verdicts.refutable(one.evidence, self._control(one)),
                )
                self._refutable[exposure] = max(reach, self._refutable.get(exposure, 0))

    def _control(self, one: _Pooled) -> Evidence | None:
        return self._controls.get(_key(one.row, SCENE + PROBE))

    def ruled(self, one: _Pooled) -> Row:
        standing = replace(one.standing, refutable=self._refutable.get(_key(one.row, _EXPOSURE), math.nan))
        ruling = verdicts.judge(one.evidence, self._control(one), standing)
        found, doubt = one.evidence, one.evidence.doubt
        known = {"leak_bound": found.bound, "audited": int(standing.audited)}
        return (
            one.row | asdict(ruling) | known | {"reason": str(found.fault or (doubt.code if doubt else ""))}
        )


class Summarizer:
    def __init__(self, tables: Mapping[str, pd.DataFrame], options: Mapping[str, Row]) -> None:
        """`options` has the values behind the text of the column `options`."""
        self._tables = tables
        self._cells: dict[Key, tuple[Row, Standing]] = {}
        for _, scene in groups(tables["runs"], SCENE):
            cells = [
                (names | {"control": _is_control(names, options)}, runs)
                for names, runs in groups(scene, CELL)
            ]
            controls = [runs for names, runs in cells if names["control"]]
            best = max(controls, key=lambda runs: runs["accuracy"].fillna(0).mean(), default=scene[:0])
            alone = _alone(cells)
            for names, runs in cells:
                standing = Standing(
                    fault=verdicts.learning_fault(runs, best),
                    failure=evidence.failure(runs),
                    unfair=verdicts.unfair_noise(runs),
                    saturation=verdicts.saturation(runs),
                    useless="" if names["defense"] == verdicts.ALONE else verdicts.uselessness(runs, alone),
                )
                gain = {"alone_accuracy": alone, "gain_kept": _gain_kept(runs, best, alone)}
                self._cells[_key(names, CELL)] = names | _costs(runs) | gain, standing
        self._exposures = {_key(row, _EXPOSURE): row for row in tables["exposures"].to_dict("records")}
        self._alarm_shares: dict[Key, float] = defaultdict(
            float
        )  # of all the rows that test a defense's claim
        for layout in questions.layouts():
            for row in records(tables[layout.trials][[*ROW, "question"]].drop_duplicates()):
                self._alarm_shares[_key(row, _CLAIM)] += questions.QUESTIONS[row["question"]].alarm_share

    def _under(self, cell: Key, threat: str) -> tuple[Row, Standing]:
        """An epsilon belongs to a defense and a threat together."""
        costs, standing = self._cells[cell]
        if exposure := self._exposures.get((*cell, threat)):
            costs = costs | {
                name: exposure[name] for name in (*EXAMPLE_BOUNDS, "victim_agent", "distance", "hides")
            }
            costs |= {name: exposure.get(name) for name in (*CLAIMED, "obstacle")}
            has_target = pd.notna(exposure["noise"])
            standing = replace(standing, claim=exposure["claim"], unfair=standing.unfair * has_target)
        costs = {"obstacle": ""} | costs
        standing = replace(
            standing, epsilon=costs["epsilon"], proven=costs["epsilon_proven"], obstacle=costs["obstacle"]
        )
        flags = {"learns": int(not standing.fault), "useful": int(not standing.useless)}
        return costs | flags | {"guarantee": guarantee(costs)}, standing

    def _pooled(self, layout: Layout) -> Iterator[_Pooled]:
        for names, trials in groups(self._tables[layout.trials], [*ROW, "question"]):
            costs, standing = self._under(_key(names, CELL), names["threat"])
            costs, standing = _under_the_lie(trials, costs, standing)
            question = questions.QUESTIONS[names["question"]]
            counts = trials["rounds"].max(), len(trials), (trials["status"] != "ok").sum()
            row = costs | names | question.pool(trials, costs) | dict(zip(_COUNTS, counts))
            for name in own_metrics(trials):
                row |= spread(name, trials[name], -math.inf, math.inf, distinct(trials))
                row[f"floor_{name}"] = trials[f"floor_{name}"].mean()
            level = (1 - CONFIDENCE) * question.alarm_share / self._alarm_shares[_key(names, _CLAIM)]
            yield _Pooled(row, question.evidence(trials, costs, level), standing)

    def _unattacked(self) -> Iterator[Row]:
        tables = [self._tables[layout.trials] for layout in questions.layouts()]
        attacked = {_key(names, CELL) for table in tables for names, _ in groups(table, CELL)}
        for cell in (cell for cell in self._cells if cell not in attacked):
            for threat in [key[-1] for key in self._exposures if key[:-1] == cell] or ["eavesdropper"]:
                costs, standing = self._under(cell, threat)
                named = dict.fromkeys([*PROBE, "question", "reason"], "")
                named["threat"] = "" if threat == "eavesdropper" else threat
                yield costs | named | dict.fromkeys(_COUNTS, 0) | asdict(verdicts.judge(None, None, standing))

    def _credited(self, rows: list[Row]) -> list[Row]:
        """An adversary gets the leak that the same attack shows for one who hears and knows less."""
        leaking = {_key(row, ROW): row for row in rows if row["verdict"] in verdicts.LEAKING}
        credited = []
        for row in rows:
            weaker = json.loads(self._exposures.get(_key(row, _EXPOSURE), {}).get("contains") or "[]")
            shown = [name for name in weaker if _key(row | {"threat": name}, ROW) in leaking]
            if shown and row["verdict"] not in verdicts.LEAKING:
                row = row | asdict(verdicts.credited(shown[0], row["note"], row["epsilon_proven"]))
            credited.append(row)
        return credited

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every question's table, by name. The first also has the defenses that were not attacked."""
        pooled = {layout.name: list(self._pooled(layout)) for layout in questions.layouts()}
        controls = _Controls([one for some in pooled.values() for one in some])
        found = {}
        for place, layout in enumerate(questions.layouts()):
            rows = self._credited(list(map(controls.ruled, pooled[layout.name])))
            rows += [] if place else self._unattacked()
            own = own_metrics(self._tables[layout.trials])
            added = [form.format(name) for name in own for form in ("{}", "{}_low", "{}_high", "floor_{}")]
            columns = [*ROW, *_COUNTS, *layout.pooled, *added, *_COSTS, *_RULING]
            found[layout.name] = pd.DataFrame(rows, columns=columns)
        return found
