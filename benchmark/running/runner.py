"""A suite from end to end."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import tomli_w
import torch

from gossipleak.benchmark import convex
from gossipleak.benchmark.inputs import plan as planning
from gossipleak.benchmark.inputs import plugins
from gossipleak.benchmark.inputs.plan import Plan
from gossipleak.benchmark.inputs.suite.reader import Suite
from gossipleak.benchmark.inputs.usercode import Source
from gossipleak.benchmark.reporting.publish import Presentation, publish
from gossipleak.benchmark.running import cluster, processes
from gossipleak.benchmark.running.collect import collect
from gossipleak.benchmark.running.jobs import Finished, Job
from gossipleak.benchmark.running.keys import Keys, digest
from gossipleak.benchmark.running.output import folder as folders
from gossipleak.benchmark.running.output import manifest
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.benchmark.running.schedule import Forecast, Schedule, bundle
from gossipleak.benchmark.running.store import Store
from gossipleak.gossip.errors import InputError

RESOLVED = "resolved.toml"


class Listener:
    """Hears how a run is going. This one ignores it."""

    def say(self, text: str) -> None:
        pass

    def progress(self, fraction: float, done: int, total: int) -> None:
        pass


@dataclass(frozen=True)
class Backend:
    jobs: int | None = None
    scheduler: str | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"--jobs is {self.jobs}. Give 1 or more, or leave it out to use every core.")
        if self.jobs and self.scheduler:
            raise InputError("--jobs is for local processes and --scheduler for a cluster. Give one of them.")
        check_device(self.device, here=self.scheduler is None)


def check_device(device: str, here: bool = True) -> None:
    try:
        torch.device(device)
        if here:
            torch.ones(1, device=device).item()
    except Exception as error:  # each back end has an error of its own
        reason = str(error).split(". ")[0].splitlines()[0][:160]
        raise InputError(f"The device {device!r} cannot be used: {reason}. Try --device cpu.") from None


def with_files(suite: Suite, plugin_files: Sequence[str | Path]) -> tuple[Suite, list[Source]]:
    files = plugins.load([*suite.plugins, *plugin_files])
    parts = planning.with_plugins(suite.parts, files)
    return replace(suite, parts=parts, plugins=[source.path for source in files]), files


def _rows(plan: Plan) -> set[str]:
    keyed = [(Keys(cell, ""), cell.probes) for cell in plan.cells]
    cells = {keys.row(None) for keys, _ in keyed}
    return cells | {keys.row(probe) for keys, probes in keyed for probe in probes}


def _schedule(plan: Plan, out: Path, backend: Backend, listener: Listener) -> Schedule:
    folders.check(out, plan.suite.name, _rows(plan))
    schedule = Schedule(plan, out, backend.device, backend.jobs, bool(backend.scheduler))
    for text in plan.cautions():
        listener.say(f"Warning: {text}")
    return schedule


def forecast(suite: Suite, files: list[Source], out: Path, backend: Backend, listener: Listener) -> Forecast:
    if suite.kind == "convex":
        return convex.forecast(convex.cells(suite))
    return _schedule(planning.build(suite, files), out, backend, listener).forecast()


def _store_all(stream: Iterator[Finished], jobs: Sequence[Job], store: Store, listener: Listener) -> None:
    costs = {key: job.cost / len(job.keys) for job in jobs for key in job.keys}
    whole, spent, done = sum(costs.values()) or 1.0, 0.0, 0
    listener.progress(0, 0, len(costs))
    for finished in stream:
        for key, outcome in finished.items():
            store.put(key, outcome)
            spent, done = spent + costs.get(key, 0), done + (key in costs)
        listener.progress(spent / whole, done, len(costs))


def _run_attacks(
    plan: Plan, out: Path, backend: Backend, about: Manifest, listener: Listener, held: ExitStack
) -> Stored:
    schedule, store = _schedule(plan, out, backend, listener), Store(out)
    client = held.enter_context(closing(cluster.connect(backend.scheduler))) if backend.scheduler else None
    held.enter_context(folders.claim(out, plan.suite.name, _rows(plan), listener.say))
    if jobs := schedule.jobs():
        (scratch := out.absolute() / folders.SCRATCH).mkdir()
        workers = min(schedule.workers, len(jobs))
        stream = (
            cluster.run(jobs, bundle(plan), client)
            if client
            else processes.run(jobs, bundle(plan), scratch, workers)
        )
        with closing(stream):
            _store_all(stream, jobs, store, listener)
    else:
        listener.say(f"Every trial is already stored in {out}.")
    return collect(plan, store, backend.device, about.model_copy(update={"cautions": plan.cautions()}))


def _run_convex(suite: Suite, out: Path, about: Manifest, listener: Listener, held: ExitStack) -> Stored:
    cells = convex.cells(suite)
    cautions = planning.defense_cautions(cell.defense for cell in cells)
    for text in cautions:
        listener.say(f"Warning: {text}")
    held.enter_context(folders.claim(out, suite.name, {digest(repr(cell)) for cell in cells}, listener.say))
    return convex.measure(cells, about.model_copy(update={"cautions": cautions}), listener.progress)


def run(
    suite: Suite, files: list[Source], out: Path, backend: Backend, command: str, listener: Listener
) -> Presentation:
    began = time.monotonic()
    about = manifest.begin(suite.kind, suite.name, suite.description, command, backend.device)
    about = about.model_copy(update={"suite": suite.table()})
    with ExitStack() as held:  # the folder stays ours until the report is written
        if suite.kind == "convex":
            stored = _run_convex(suite, out, about, listener, held)
        else:
            stored = _run_attacks(planning.build(suite, files), out, backend, about, listener, held)
        about = stored.manifest.model_copy(update={"seconds": round(time.monotonic() - began, 1)})
        return publish(replace(stored, manifest=about), out, {RESOLVED: tomli_w.dumps(suite.table())})
