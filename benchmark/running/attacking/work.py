"""An attack suite as jobs."""

import math
from collections.abc import Iterator

from gossipleak.benchmark.inputs.plan import Plan
from gossipleak.benchmark.running.attacking import timing
from gossipleak.benchmark.running.attacking.budget import Budget
from gossipleak.benchmark.running.attacking.cell_keys import CellKeys
from gossipleak.benchmark.running.attacking.collect import collect
from gossipleak.benchmark.running.attacking.jobs import AccuracyJob, PackedCell, Share, TrialsJob
from gossipleak.benchmark.running.jobs import Bundle, Choice, Job, one_thread
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.benchmark.running.store import Store
from gossipleak.benchmark.running.work import Effort, Size, Work

_ROUNDS_AN_ATTACK = 20  # about what an attack costs, in rounds of simulation


class AttackWork(Work):
    kind = "attack"

    def __init__(self, plan: Plan, device: str) -> None:
        self.name, self.description, self.cautions = plan.suite.name, plan.suite.description, plan.cautions
        self._plan, self._device = plan, device
        with one_thread():
            self._budgets = [Budget.of(cell) for cell in plan.cells]
        self._keys = [CellKeys(cell, device) for cell in plan.cells]

    def rows(self) -> set[str]:
        pairs = zip(self._keys, self._plan.cells)
        return {keys.row(probe) for keys, cell in pairs for probe in (None, *cell.probes)}

    def size(self) -> Size:
        cells, budgets = self._plan.cells, self._budgets
        runs = sum(cell.world.setup.training.runs for cell in cells)
        return Size(
            cells=sum(max(1, len(cell.probes)) for cell in cells),
            trials=sum(probe.trials for cell in cells for probe in cell.probes),
            runs=runs,
            jobs=runs + sum(math.ceil(probe.trials / x.batch) for x in budgets for probe in x.cell.probes),
            memory=max(budget.memory for budget in budgets),
            scratch=max(budget.scratch for budget in budgets),
            stored=sum(budget.stored for budget in budgets),
        )

    def jobs(self, store: Store) -> list[Job]:
        return [job for pair in zip(self._budgets, self._keys) for job in self._jobs_of(*pair, store)]

    def efforts(self, store: Store) -> list[Effort]:
        stopwatch = timing.Stopwatch()
        pending = [
            (budget, list(self._jobs_of(budget, keys, store)))
            for budget, keys in zip(self._budgets, self._keys)
        ]
        return [effort for budget, jobs in pending if jobs for effort in stopwatch.efforts(budget, jobs)]

    def bundle(self) -> Bundle:
        cells = self._plan.cells
        used = [x for cell in cells for x in (cell.defense, *(probe.attack for probe in cell.probes))]
        return Bundle.of(used, self._plan.plugins, [cell.world.data for cell in cells])

    def collect(self, store: Store, about: Manifest) -> Stored:
        return collect(self._plan, self._keys, store, about)

    def _jobs_of(self, budget: Budget, keys: CellKeys, store: Store) -> Iterator[Job]:
        cell, world = budget.cell, budget.cell.world
        packed = PackedCell(
            *(keys.cell, world.setup, world.data.checksum, world.blueprint, world.graph, world.attacked),
            *(Choice.of(cell.calibrated), self._device),
        )
        # Convolutions do far more work for each weight than dense layers do.
        a_round = world.graph.agents * cell.model.size * (1 if cell.model.first else 10)
        for run in range(world.setup.training.runs):
            if not store.has(keys.run(run)):
                yield AccuracyJob(packed, run, keys.run(run), a_round * world.setup.training.rounds)
        for place, staging in enumerate(dict.fromkeys(probe.staging for probe in cell.probes)):
            probes = [
                (probe, plan) for probe, plan in zip(cell.probes, budget.plans) if probe.staging == staging
            ]
            everything = [(probe, plan.rounds, keys.trials(probe)) for probe, plan in probes]
            count = max(probe.trials for probe, _ in probes)
            for first in range(0, count, budget.batch):
                trials = range(first, min(first + budget.batch, count))
                # A batch is redone whole if any of it is missing, so that a resumed run does the very same sums.
                due = [(x, rounds, names[first : trials.stop]) for x, rounds, names in everything]
                due = [(x, rounds, names) for x, rounds, names in due if not all(map(store.has, names))]
                shares = tuple(Share(probe.threat, Choice.of(probe.attack), names) for probe, _, names in due)
                wanted = [trial for trial in trials if trial < world.setup.transcripts and place == 0]
                kept = tuple(keys.transcript(trial, budget.rounds) for trial in wanted)
                kept = () if all(map(store.has_transcript, kept)) else kept
                if shares or kept:
                    kept_rounds = budget.rounds * bool(kept)
                    rounds = max([kept_rounds, *(rounds for _, rounds, _ in due)]) + _ROUNDS_AN_ATTACK * len(
                        shares
                    )
                    yield TrialsJob(
                        packed, trials, staging, shares, kept, kept_rounds, a_round * len(trials) * rounds
                    )
