"""From the store's many small files to the measured tables of an attack suite."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gossipleak.benchmark.inputs import plugins
from gossipleak.benchmark.inputs.attack_plan import Cell, Plan, Probe, settings
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.inputs.watching import Files
from gossipleak.benchmark.judging import claims, proofs, questions, secrecy
from gossipleak.benchmark.judging.columns import LEARNING, STATE_BOUNDS, Row
from gossipleak.benchmark.judging.evidence import joined
from gossipleak.benchmark.judging.questions.question import AUDIT
from gossipleak.benchmark.judging.verdicts import is_saturated
from gossipleak.benchmark.running import guard, naming
from gossipleak.benchmark.running.attacking.cell_keys import CellKeys
from gossipleak.benchmark.running.attacking.rescoring import Rescorer
from gossipleak.benchmark.running.jobs import Outcome, one_thread
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.benchmark.running.output.stored import RowKey, Stored, row_key
from gossipleak.benchmark.running.store import Store
from gossipleak.benchmark.running.work import stored
from gossipleak.defenses.derivation.derive import Derivation
from gossipleak.gossip.network.threats import Eavesdropper, Threat
from gossipleak.gossip.options import Component, summary

_SHOWN_TRIALS, _SHOWN_SIDE = 6, 128  # of a row in the gallery, and the most pixels a side there
_LIAR = "a malicious agent is outside the claim of Wang and Başar's paper, whose adversaries are passive"
_DRAWN_LINKS = 400  # a larger graph is not written out


def _claims(cell: Cell, derivation: Derivation, threat: Threat, run: Outcome) -> Row:
    """Epsilon is that of the agent with the fewest images, whose examples are sampled most often."""
    if "smallest_shard" not in run.record:
        return {}
    training = cell.world.setup.training
    steps = run.record["steps"] if run.record["status"] == "ok" else training.rounds * training.local_steps
    exposure = cell.facts.exposure(threat, max(steps, 1))
    found: Row = {
        "claim": joined(str(cell.calibrated.outside_claim(exposure) or ""), _LIAR if threat.lies else "")
    }
    if bound := proofs.stated(cell.calibrated, exposure, derivation, threat):
        found |= {"epsilon": bound.epsilon, "epsilon_delta": bound.delta, "epsilon_swap": bound.epsilon_swap}
        found |= {"curve": claims.spell(bound), "sample_rate": exposure.sample_rate, "steps": exposure.steps}
    by_hand = proofs.proven_epsilon(cell.calibrated, exposure)
    proof = proofs.check(derivation, threat, bound) if bound else proofs.Proof()
    found |= {"epsilon_derived": proof.derived, "obstacle": proof.obstacle}
    found["epsilon_proven"] = proof.proven if math.isnan(by_hand) else by_hand
    if cell.defense.has_target():
        rule = cell.calibrated.local or cell.calibrated
        found["noise"] = getattr(rule, rule.noise_option or "noise", None)
    return found


def _bounds(cell: Cell, derivation: Derivation, run: Outcome) -> Row:
    rounds = cell.world.setup.training.rounds
    return naming.state_bounds(cell.defense, rounds) | _claims(cell, derivation, Eavesdropper(), run)


def _hides(cell: Cell) -> float:
    """Whether noise or secrets cover its messages. It tells whether a low measured epsilon means anything."""
    if all(questions.put_to(probe.attack).topic != AUDIT for probe in cell.probes):
        return math.nan
    training, shapes = cell.world.setup.training, list(cell.model.layout.values())
    start = cell.world.blueprint.start("secrecy")
    with one_thread(), guard.seeded(0):
        found = guard.attempt(
            lambda: secrecy.hides(cell.calibrated, start, shapes, training, training.rounds)
        )
    return math.nan if isinstance(found, guard.Failure) else float(found)


def _place(cell: Cell, threat: Threat) -> Row:
    graph, victim = cell.world.graph, cell.world.setup.victim.agent
    posts, drawn = threat.posts(graph, victim), len(graph.links) <= _DRAWN_LINKS and not graph.changes
    weaker = [
        naming.threat_name(other)
        for other in cell.threats
        if other != threat and threat.contains(other, graph, victim, cell.facts.rounds)
    ]
    return {
        "victim_agent": victim,
        "distance": graph.distances(posts)[victim] if posts else 0,
        "insiders": " ".join(map(str, threat.insiders(graph, victim))),
        "contains": json.dumps(weaker, ensure_ascii=False) if weaker else "",
        "links": " ".join(f"{i}:{j}" for i, j, _ in graph.links) if drawn else "",
    }


class _Collector:
    def __init__(self, store: Store, rescorer: Rescorer) -> None:
        self._store, self._rescorer = store, rescorer
        self.files: dict[type[Component], Files] = defaultdict(dict)  # that each attack and defense has read
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.gallery: dict[RowKey, np.ndarray] = {}

    def add_runs(self, cell: Cell, keys: CellKeys, alone: CellKeys, names: Row) -> None:
        training = cell.world.setup.training
        runs = [stored(self._store, keys.run(number)) for number in range(training.runs)]
        for kind in plugins.classes_of(cell.defense):
            self.files[kind] |= runs[0].files
        saturated = is_saturated([run.record.get("saturation", 0) for run in runs])
        derivation = Derivation(cell.calibrated, cell.facts)
        for number, run in enumerate(runs):
            row = names | {"trial": number}
            bounds = guard.attempt(partial(_bounds, cell, derivation, run))
            known = Outcome.failed(bounds).record if isinstance(bounds, guard.Failure) else bounds
            known |= dict.fromkeys(STATE_BOUNDS) if saturated else {}
            known["alone_accuracy"] = stored(self._store, alone.run(0)).record.get("agent_accuracy")
            self.rows["runs"].append(row | run.record | known | {"training_rounds": training.rounds})
            for point in run.arrays.get("curve", []):
                self.rows["learning_curves"].append(row | dict(zip(LEARNING, point)))
        weakest = min(runs, key=lambda run: run.record.get("smallest_shard", math.inf))
        hides = _hides(cell)
        for threat in cell.threats:
            row = names | {"hides": hides, "threat": naming.threat_name(threat)} | _place(cell, threat)
            claimed = guard.attempt(partial(_claims, cell, derivation, threat, weakest))
            self.rows["exposures"].append(row if isinstance(claimed, guard.Failure) else row | claimed)

    def add_trials(self, cell: Cell, probe: Probe, keys: CellKeys, names: Row) -> None:
        question = questions.put_to(probe.attack)
        curves: dict[str, list[np.ndarray]] = defaultdict(list)
        shown: list[Outcome] = []
        victims = min(probe.trials, cell.world.roles().distinct_victims())
        for number, key in enumerate(keys.trials(probe)):
            outcome = stored(self._store, key)
            images = Store.place(key) if "guess" in outcome.arrays else ""
            about = {"trial": number, "images": images, "question": question.name, "victims": victims}
            about |= self._rescorer.scores(outcome.arrays, cell.world.setup.training.augment)
            self.files[type(probe.attack)] |= dict(
                outcome.files.items() - self.files[type(cell.defense)].items()
            )
            self.rows[question.layout.trials].append(names | outcome.record | about)
            for name in outcome.arrays.keys() & {"curve", "roc"}:
                curves[name].append(outcome.arrays[name])
            shown += [outcome] if number < _SHOWN_TRIALS else []
        self.rows["attack_curves"] += [
            names | {"iteration": x, "mse": y} for x, y in _mean_curve(curves["curve"])
        ]
        self.rows["roc_curves"] += [
            names | {"false_rate": x, "true_rate": y} for x, y in _mean_curve(curves["roc"])
        ]
        if (pixels := _gallery(shown, question.pictured)) is not None:
            self.gallery[row_key(names)] = pixels


def _mean_curve(curves: list[np.ndarray]) -> list[tuple[float, float]]:
    """Each is rows of (x, y)."""
    values = defaultdict(list)
    for curve in curves:
        for x, y in curve.tolist():
            values[x].append(y)
    return [(x, float(np.mean(values[x]))) for x in sorted(values)]


def _gallery(outcomes: list[Outcome], count: int) -> np.ndarray | None:
    """(truth and guess, n, C, H, W) in 8 bits. A failed trial keeps its place, so that columns line up."""
    pairs = [
        np.stack([x.arrays["truth"], x.arrays["guess"]]) if "guess" in x.arrays else None for x in outcomes
    ]
    done = [pair for pair in pairs if pair is not None]
    if not done:
        return None
    pixels = np.concatenate([np.full_like(done[0], 0.5) if pair is None else pair for pair in pairs], 1)
    stride = math.ceil(max(pixels.shape[3:]) / _SHOWN_SIDE)
    return (
        (pixels[:, :count, : 1 if pixels.shape[2] < 3 else 3, ::stride, ::stride] * 255)
        .round()
        .astype(np.uint8)
    )


def _describe(plan: Plan) -> Row:
    probes = [probe for cell in plan.cells for probe in cell.probes]
    used: dict[str, list[Any]] = {
        "threats": [probe.threat for probe in probes],
        "attacks": [probe.attack for probe in probes],
        "defenses": [cell.defense for cell in plan.cells],
    }
    resolved = {"setups": [cell.world.setup.model_dump(mode="json") for cell in plan.cells]}
    resolved |= {
        kind: [{"name": x.name} | x.model_dump(mode="json") for x in some] for kind, some in used.items()
    }
    distinct = {kind: list({repr(x): x for x in some}.values()) for kind, some in resolved.items()}
    described = used | ({"metrics": plan.metrics} if plan.metrics else {})
    return {
        "suite": plan.suite.table() | {"resolved": distinct},
        "glossary": {kind: {x.name: summary(type(x)) for x in some} for kind, some in described.items()},
        "metrics": {metric.name: bool(metric.higher_leaks) for metric in plan.metrics},
        "data_checksums": {cell.world.setup.data.source: cell.world.data.checksum for cell in plan.cells},
    }


def collect(plan: Plan, keys: Sequence[CellKeys], store: Store, about: Manifest) -> Stored:
    """`keys` are those of `plan.trained`."""
    shared, scenes = naming.scenes([settings(cell.world.setup) for cell in plan.cells], settings(Setup()))
    rescorer = Rescorer(plan.metrics)
    collector = _Collector(store, rescorer)
    for cell, own, scene in zip(plan.cells, keys, scenes):
        names = scene | naming.defense_columns(cell.defense)
        collector.add_runs(cell, own, keys[cell.alone], names)
        for probe in cell.probes:
            collector.add_trials(cell, probe, own, names | naming.probe_columns(probe))
    files = collector.files | {type(metric): plugins.files_read(metric) for metric in plan.metrics}
    used = {
        kind.name: plugins.describe(kind, read)
        for kind, read in files.items()
        if not plugins.is_builtin(kind)
    }
    cautions = [*about.cautions, *rescorer.failures.values()]
    about = about.model_copy(
        update=_describe(plan) | {"shared": shared, "plugins": used, "cautions": cautions}
    )
    return Stored.of(about, collector.rows, collector.gallery)
