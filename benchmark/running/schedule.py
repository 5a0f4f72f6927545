"""The jobs that a plan still needs, and whether this machine can take them."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import loky
import psutil

from gossipleak.benchmark.inputs import plugins
from gossipleak.benchmark.inputs.plan import Plan
from gossipleak.benchmark.running.budget import Budget
from gossipleak.benchmark.running.jobs import Bundle, Job, Reading, choice, one_thread
from gossipleak.benchmark.running.keys import Keys
from gossipleak.benchmark.running.store import Store
from gossipleak.gossip.errors import InputError


def bundle(plan: Plan) -> Bundle:
    used = {type(x) for cell in plan.cells for x in (cell.defense, *(probe.attack for probe in cell.probes))}
    files = {*plan.plugins, *filter(None, map(plugins.source_of, used))}
    return Bundle(
        {cell.world.data.checksum: cell.world.data for cell in plan.cells},
        sorted(files, key=lambda source: source.path),
        [kind for kind in used if not plugins.is_builtin(kind) and not plugins.source_of(kind)],
    )


def _jobs(budget: Budget, store: Store, device: str) -> Iterator[Job]:
    cell = budget.cell
    world, keys = cell.world, Keys(cell, device)
    job = partial(
        Job, world.setup, world.data.checksum, world.blueprint, world.graph, choice(cell.defense), device
    )
    # Convolutions do far more work for each weight than dense layers do.
    a_round = world.graph.agents * cell.model.size * (1 if cell.model.first else 10)
    for run in range(world.setup.training.runs):
        if not store.has(keys.run(run)):
            yield job(range(run, run + 1), a_round * world.setup.training.rounds, run_key=keys.run(run))
    everything = [
        Reading(p.threat, choice(p.attack), cell.rounds_read(p), keys.trials(p)) for p in cell.probes
    ]
    count = max((probe.trials for probe in cell.probes), default=0)
    for first in range(0, count, budget.batch):
        trials = range(first, min(first + budget.batch, count))
        # A batch is redone whole if any of it is missing, so that a resumed run does the very same sums.
        shares = [Reading(x.threat, x.attack, x.rounds, x.keys[first : trials.stop]) for x in everything]
        readings = tuple(share for share in shares if not all(map(store.has, share.keys)))
        kept = tuple(
            keys.transcript(trial, budget.rounds) for trial in trials if trial < world.setup.transcripts
        )
        kept = () if all(map(store.has_transcript, kept)) else kept
        if readings or kept:
            rounds = max([budget.rounds * bool(kept), *(reading.rounds for reading in readings)])
            cost = a_round * len(trials) * (rounds + 20 * len(readings))
            yield job(trials, cost, "", readings, kept, budget.rounds * bool(kept))


@dataclass(frozen=True)
class Forecast:
    cells: int
    trials: int
    runs: int
    trials_left: int
    runs_left: int
    workers: int
    seconds: float
    memory: float
    disk: float


class Schedule:
    """Making one refuses a plan that this machine cannot take, and touches no file."""

    def __init__(self, plan: Plan, folder: Path, device: str, workers: int | None, remote: bool) -> None:
        self._budgets, self._store, self._device = (
            [Budget.of(cell) for cell in plan.cells],
            Store(folder),
            device,
        )
        self._memory = max(budget.memory for budget in self._budgets)
        room = psutil.virtual_memory()
        self.workers = workers or int(max(1, min(loky.cpu_count(True), room.available // self._memory)))
        self.workers = min(self.workers, sum(budget.jobs for budget in self._budgets))
        scratch = 0 if remote else self.workers * max(budget.scratch for budget in self._budgets)
        self._disk = scratch + sum(budget.stored for budget in self._budgets)
        if not remote and self._memory * self.workers > room.total:
            raise InputError(
                f"The suite needs about {self._memory / 1e9:,.1f} GB in each of {self.workers} "
                "processes, past the "
                f"limit of this machine's {room.total / 1e9:.1f} GB of memory. "
                "Use fewer agents or jobs, a smaller "
                "model, or --scheduler."
            )
        free = shutil.disk_usage(
            next(place for place in (folder, *folder.absolute().parents) if place.exists())
        ).free
        if self._disk > free + sum(path.stat().st_size for path in folder.glob("store/*.npz")):
            raise InputError(
                f"The suite needs about {self._disk / 1e9:,.2f} GB of disk, past the limit of the "
                f"{free / 1e9:,.2f} GB "
                f"free at {folder}. Free some, choose another --out, or lower rounds, trials or transcripts."
            )

    def jobs(self) -> list[Job]:
        """Those whose results are not stored yet, longest first."""
        jobs = [job for budget in self._budgets for job in _jobs(budget, self._store, self._device)]
        return sorted(jobs, key=lambda job: -job.cost)

    def forecast(self) -> Forecast:
        """Times a few gradients of each model. Expect it to be right within a factor of three."""
        times, left = [], []
        with one_thread():
            for budget in self._budgets:
                left += (jobs := list(_jobs(budget, self._store, self._device)))
                a_round, an_evaluation = (
                    budget.round_seconds(),
                    budget.attack_seconds(1) if budget.rounds else 0,
                )
                for job in jobs:
                    rounds = max((x.rounds for x in job.readings), default=job.setup.training.rounds)
                    evaluations = sum(len(x.keys) * x.attack[1].get("iterations", 100) for x in job.readings)
                    times.append(len(job.trials) * rounds * a_round + float(evaluations) * an_evaluation / 2)
        cells = [budget.cell for budget in self._budgets]
        return Forecast(
            cells=sum(max(1, len(cell.probes)) for cell in cells),
            trials=sum(probe.trials for cell in cells for probe in cell.probes),
            runs=sum(cell.world.setup.training.runs for cell in cells),
            trials_left=sum(len(job.keys) for job in left if not job.run_key),
            runs_left=sum(bool(job.run_key) for job in left),
            workers=self.workers,
            seconds=max([sum(times) / self.workers, *times]) + 10,
            memory=self._memory,
            disk=self._disk,
        )
