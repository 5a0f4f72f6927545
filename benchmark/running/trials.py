"""A batch of trials from end to end: simulate once, then let each attack read the transcripts."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gossipleak.attacks.interface.attack import Attack, Guess, MembershipAttack
from gossipleak.attacks.interface.view import View
from gossipleak.benchmark.inputs.data import roles
from gossipleak.benchmark.judging import scoring
from gossipleak.benchmark.running import guard
from gossipleak.benchmark.running.guard import Failure
from gossipleak.benchmark.training import eavesdropper
from gossipleak.benchmark.training.simulator import Simulation, World
from gossipleak.benchmark.training.transcript.reader import Transcript
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.draws import derive
from gossipleak.gossip.threats import Threat


@dataclass(frozen=True)
class Outcome:
    """One stored result."""

    record: dict[str, Any]  # plain values, with a "status"
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    log: str = ""

    @classmethod
    def of(cls, failure: Failure) -> "Outcome":
        return cls({"status": failure.status}, log=failure.log)


class Trials:
    def __init__(
        self, world: World, defense: Defense, numbers: Sequence[int], scratch: Path, device: str
    ) -> None:
        self._world, self._numbers, self._device = world, numbers, device
        self._simulation = Simulation(world, defense, numbers, device)
        self._victim = world.setup.victim.agent
        self._judges: dict[int, scoring.Judge] = {}
        self.paths = [scratch / f"{number}.transcript" for number in numbers]

    def record(self, rounds: int, probes: Sequence[tuple[Threat, Attack]], whole: bool) -> None:
        graph = self._world.graph
        wide = [threat for threat, attack in probes if not attack.local]
        senders = (
            range(graph.agents) if wide or whole else sorted({self._victim, *graph.neighbours(self._victim)})
        )
        insiders = {agent for threat in wide for agent in threat.insiders(graph, self._victim)}
        eavesdropper.record(self._simulation, rounds, self.paths, senders, insiders)

    def attack(self, threat: Threat, attack: Attack, rounds: int, count: int) -> list[Outcome]:
        """The outcomes of the first `count` trials."""
        stops = self._simulation.stops[:count]
        failures = {row: Failure(str(stop)) for row, stop in enumerate(stops) if stop and stop.round < rounds}
        rows = [row for row in range(count) if row not in failures]
        views = list(self._views(threat, attack, rounds, rows))
        if isinstance(attack, MembershipAttack):
            outcomes = {row: self._membership(attack, view, row) for row, view in zip(rows, views)}
            return [outcomes.get(row) or Outcome.of(failures[row]) for row in range(count)]
        began = time.perf_counter()
        results = dict(zip(rows, guard.reconstruct(attack, views))) | failures
        seconds = (time.perf_counter() - began) / max(1, len(rows))
        return [self._score(results[row], row, seconds) for row in range(count)]

    def _views(self, threat: Threat, attack: Attack, rounds: int, rows: list[int]) -> Iterator[View]:
        """Each attack gets copies of its own, so that it cannot spoil the next one's."""
        world, train = self._world, self._world.data.train
        model, index = world.blueprint.public(world.setup.seed, self._device), roles.auxiliary(world.data)
        auxiliary = train.examples(index, self._device) if len(index) else None
        insiders = [] if attack.local else threat.insiders(world.graph, self._victim)
        for row in rows:
            shards = self._simulation.deals[row].shards
            grants = eavesdropper.Grants(
                auxiliary,
                train.labels[shards[self._victim]].tolist()
                if world.setup.victim.labels == "granted"
                else None,
                {agent: train.examples(shards[agent], self._device) for agent in insiders},
            )
            yield eavesdropper.view(Transcript(self.paths[row]), model, threat, grants, rounds, attack.local)

    def _rng(self, purpose: str, row: int) -> np.random.Generator:
        return np.random.default_rng(derive(self._world.setup.seed, purpose, self._numbers[row]))

    def _score(self, result: Guess | Failure, row: int, seconds: float) -> Outcome:
        if row not in self._judges:
            held, pool = self._simulation.deals[row].shards[self._victim], self._simulation.roles.pool
            self._judges[row] = scoring.Judge(self._world.data, pool, held, self._rng("decoys", row))
        judge = self._judges[row]
        record = {name: getattr(judge, name) for name in ("floor_mse", "floor_ssim", "candidates", "chance")}
        if isinstance(result, Failure):
            return Outcome(record | {"status": result.status, "seconds": seconds}, log=result.log)
        guess = scoring.matched(judge.truth, result.images.numpy())
        record |= asdict(judge.score(guess)) | {"status": "ok", "seconds": seconds}
        record |= {"residual": float(result.residual), "gradient_norm": float(result.gradient_norm)}
        curve = [
            (step, scoring.mse(judge.truth, scoring.matched(judge.truth, images.numpy())))
            for step, images in sorted(result.history.items())
        ]
        return Outcome(
            record, {"truth": judge.truth, "guess": guess, "curve": np.array(curve).reshape(-1, 2)}
        )

    def _membership(self, attack: MembershipAttack, view: View, row: int) -> Outcome:
        deal = self._simulation.deals[row]
        index = np.concatenate([deal.shards[self._victim], deal.outsiders])
        order = self._rng("candidates", row).permutation(len(index))  # so that position tells nothing
        began = time.perf_counter()
        scores = guard.score_membership(
            attack, view, self._world.data.train.examples(index[order], self._device)
        )
        if isinstance(scores, Failure):
            return Outcome.of(scores)
        members, others, null = np.split(scores.numpy()[np.argsort(order)], 3)
        record: dict[str, Any] = {"status": "ok", "seconds": time.perf_counter() - began}
        for prefix, positives in (("", members), ("null_", null)):
            record[f"{prefix}auc"] = scoring.auc(positives, others)
            record[f"{prefix}tpr_at_1pct"] = scoring.true_positives(positives, others)
        return Outcome(record)
