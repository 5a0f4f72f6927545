"""From the store's many small files to the measured tables of a plan."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from gossipleak.attacks.interface.attack import MembershipAttack
from gossipleak.benchmark.inputs.plan import Cell, Plan, Probe, settings
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.judging.columns import LEARNING
from gossipleak.benchmark.running import guard, naming
from gossipleak.benchmark.running.keys import Keys
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.benchmark.running.output.stored import RowKey, Stored, row_key
from gossipleak.benchmark.running.store import Store
from gossipleak.benchmark.running.trials import Outcome
from gossipleak.defenses.accounting import composed_delta
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.options import summary

_SHOWN, _SHOWN_SIDE = 6, 128  # images of a row in the gallery, and their most pixels a side


def state_bounds(defense: Defense, rounds: int) -> dict[str, float]:
    delta = defense.delta_round()
    if delta is None:
        return {}
    delta = min(float(delta), 1.0)
    return {"delta_round": delta, "delta_total": composed_delta(delta, rounds)}


def _bounds(cell: Cell, smallest_shard: int) -> dict[str, float]:
    """Epsilon is that of the agent with the fewest images, whose examples are sampled most often."""
    training = cell.world.setup.training
    bound = cell.defense.example_bound(min(1.0, training.batch_size / smallest_shard), training.rounds)
    example = {"epsilon": bound.epsilon, "epsilon_delta": bound.delta} if bound else {}
    return state_bounds(cell.defense, training.rounds) | example


class _Collector:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.gallery: dict[RowKey, np.ndarray] = {}

    def _get(self, key: str) -> Outcome:
        if (outcome := self._store.get(key)) is None:
            raise InputError(
                f"{self._store.folder / Store.place(key)} vanished during the run. Run the command again."
            )
        return outcome

    def add_runs(self, cell: Cell, keys: Keys, names: dict[str, Any]) -> None:
        training = cell.world.setup.training
        for number in range(training.runs):
            outcome, row = self._get(keys.run(number)), names | {"trial": number}
            bounds = guard.attempt(lambda x=outcome: _bounds(cell, x.record.get("smallest_shard", 1)))  # type: ignore[misc]
            known = {"status": bounds.status} if isinstance(bounds, guard.Failure) else bounds
            self.rows["runs"].append(row | outcome.record | known | {"training_rounds": training.rounds})
            self.rows["learning_curves"] += [
                row | dict(zip(LEARNING, x)) for x in outcome.arrays.get("curve", [])
            ]

    def add_trials(self, cell: Cell, probe: Probe, keys: Keys, names: dict[str, Any]) -> None:
        table = "membership_trials" if isinstance(probe.attack, MembershipAttack) else "trials"
        curves: dict[int, list[float]] = defaultdict(list)
        shown: list[np.ndarray] = []
        shape, rounds = cell.world.data.shape, cell.rounds_read(probe)
        blank, any_shown = np.full((int(cell.world.setup.victim.images), *shape), np.nan, np.float32), False
        for number, key in enumerate(keys.trials(probe)):
            outcome = self._get(key)
            images = Store.place(key) if "guess" in outcome.arrays else ""
            self.rows[table].append(
                names | outcome.record | {"rounds": rounds, "trial": number, "images": images}
            )
            for iteration, error in outcome.arrays.get("curve", []):
                curves[int(iteration)].append(error)
            if len(shown) < _SHOWN:  # a failed trial keeps its place, so that columns line up across rows
                shown += map(
                    np.stack, zip(outcome.arrays.get("truth", blank), outcome.arrays.get("guess", blank))
                )
                any_shown |= bool(images)
        self.rows["attack_curves"] += [
            names | {"iteration": k, "mse": np.mean(curves[k])} for k in sorted(curves)
        ]
        if any_shown:
            stride = math.ceil(max(shape[1:]) / _SHOWN_SIDE)
            pixels = np.nan_to_num(np.stack(shown[:_SHOWN], 1)[..., ::stride, ::stride], nan=0.5)
            self.gallery[row_key(names)] = (pixels * 255).round().astype(np.uint8)


def _describe(plan: Plan) -> dict[str, Any]:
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
    return {
        "suite": plan.suite.table()
        | {"resolved": {kind: list({repr(x): x for x in some}.values()) for kind, some in resolved.items()}},
        "glossary": {kind: {x.name: summary(type(x)) for x in some} for kind, some in used.items()},
        "data_checksums": {cell.world.setup.data.source: cell.world.data.checksum for cell in plan.cells},
    }


def collect(plan: Plan, store: Store, device: str, about: Manifest) -> Stored:
    shared, scenes = naming.scenes([settings(cell.world.setup) for cell in plan.cells], settings(Setup()))
    collector = _Collector(store)
    for cell, scene in zip(plan.cells, scenes):
        keys, names = Keys(cell, device), scene | naming.defense_columns(cell.defense)
        collector.add_runs(cell, keys, names)
        for probe in cell.probes:
            collector.add_trials(cell, probe, keys, names | naming.probe_columns(probe))
    about = about.model_copy(update=_describe(plan) | {"shared": shared})
    return Stored.of(about, collector.rows, collector.gallery)
