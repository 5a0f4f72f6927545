"""Units of work that any process can do, given the bundle. Neither refers to a file."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gossipleak.attacks.interface.attack import ATTACKS, Attack
from gossipleak.benchmark.inputs import plugins
from gossipleak.benchmark.inputs.data.dataset import Dataset
from gossipleak.benchmark.inputs.models.blueprint import Blueprint
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.inputs.usercode import Source
from gossipleak.benchmark.running import guard
from gossipleak.benchmark.running.guard import Failure
from gossipleak.benchmark.running.trials import Outcome, Trials
from gossipleak.benchmark.training import utility
from gossipleak.benchmark.training.simulator import World
from gossipleak.gossip.algorithm import DEFENSES
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.graph import Graph
from gossipleak.gossip.options import Component
from gossipleak.gossip.threats import Threat

Finished = dict[str, Outcome | bytes]  # by store key; bytes are a transcript
Choice = tuple[
    str, dict[str, Any]
]  # a component's name and options: its class may not exist yet where it arrives


def choice(component: Component) -> Choice:
    return component.name, component.model_dump()


@dataclass(frozen=True)
class Bundle:
    """What all jobs of a run share. It travels to each worker once."""

    datasets: Mapping[str, Dataset]  # by checksum
    files: list[Source]
    classes: list[type[Component]]  # plug-ins that were imported, not given as files

    def install(self) -> None:
        plugins.load_installed()
        for source in self.files:
            source.module()
        for kind in self.classes:
            (ATTACKS if issubclass(kind, Attack) else DEFENSES).classes[kind.name] = kind  # type: ignore[assignment]


@dataclass(frozen=True)
class Reading:
    """One attack's share of a job."""

    threat: Threat
    attack: Choice
    rounds: int
    keys: list[str]  # for the job's first trials, in order


@dataclass(frozen=True)
class Job:
    """An accuracy run if it has a `run_key`; else a batch of attacked trials."""

    setup: Setup
    checksum: str
    blueprint: Blueprint
    graph: Graph
    defense: Choice
    device: str
    trials: range
    cost: float  # in no unit: only to start the longest first
    run_key: str = ""
    readings: tuple[Reading, ...] = ()
    transcript_keys: tuple[str, ...] = ()
    transcript_rounds: int = 0

    @property
    def keys(self) -> list[str]:
        return [self.run_key] if self.run_key else [key for reading in self.readings for key in reading.keys]

    def failed(self, failure: Failure) -> Finished:
        return dict.fromkeys(self.keys, Outcome.of(failure))

    def apart(self) -> list["Job"]:
        """One job for each attack."""
        return [replace(self, readings=(reading,)) for reading in self.readings] or [self]


@contextmanager
def one_thread() -> Iterator[None]:
    """Every job uses one thread, so that sums are taken in one order however many workers there are."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # a fitted victim's gradients underflow, and denormals are very slow
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


def _train(job: Job, world: World, defense: Defense) -> Finished:
    record = asdict(utility.measure(world, defense, job.trials[0], job.device))
    curve = np.array([list(point.values()) for point in record.pop("curve")]).reshape(-1, 5)
    return {job.run_key: Outcome(record, {"curve": curve})}


def _attack(job: Job, world: World, defense: Defense, scratch: Path) -> Finished:
    probes = [(reading.threat, ATTACKS.build(*reading.attack)) for reading in job.readings]
    trials = Trials(world, defense, job.trials, scratch, job.device)
    rounds = max([job.transcript_rounds, *(reading.rounds for reading in job.readings)])
    trials.record(rounds, probes, whole=bool(job.transcript_keys))
    finished: Finished = {key: path.read_bytes() for key, path in zip(job.transcript_keys, trials.paths)}
    for reading, (threat, attack) in zip(job.readings, probes):
        finished |= zip(reading.keys, trials.attack(threat, attack, reading.rounds, len(reading.keys)))
    return finished


def execute(job: Job, bundle: Bundle, scratch: Path | None) -> Finished:
    def work() -> Finished:
        bundle.install()
        world = World(job.setup, bundle.datasets[job.checksum], job.blueprint, job.graph)
        defense = DEFENSES.build(*job.defense)
        if job.run_key:
            return _train(job, world, defense)
        with tempfile.TemporaryDirectory(prefix="gossipleak-", dir=scratch) as folder:
            return _attack(job, world, defense, Path(folder))

    with one_thread(), guard.seeded(job.trials[0]):
        finished = guard.attempt(work)
    return job.failed(finished) if isinstance(finished, Failure) else finished
