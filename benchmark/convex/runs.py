"""All runs of a cell at once, and their errors."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gossipleak.attacks.estimators.readings import KnownBatch
from gossipleak.benchmark.convex.plan import ConvexCell
from gossipleak.benchmark.convex.problem import Problem
from gossipleak.benchmark.judging.columns import ERRORS
from gossipleak.benchmark.running import guard, naming
from gossipleak.benchmark.running.collect import state_bounds
from gossipleak.benchmark.running.jobs import one_thread
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.options import summary
from gossipleak.gossip.rounds import Gossip


def _states(cell: ConvexCell, problem: Problem, saturated: Tensor) -> Iterator[Tensor]:
    """(agents, runs, d) before each round, and after the last."""
    agents, runs = cell.graph.agents, cell.setup.trials
    draws = Draws.of_runs(agents, range(runs), cell.setup.seed, "convex")
    gossip = Gossip(cell.defense, cell.graph, torch.zeros(agents, runs, cell.convex.dimension).double())
    ones = torch.ones(agents * runs, 1)
    for k in range(cell.setup.training.rounds):
        yield gossip.state
        message = gossip.send(draws.fork("send", k))
        if message is not None and message.saturated is not None:
            saturated += message.saturated.view(agents, runs).sum(0)
        chosen = (
            (draws.fork("batch", k).uniform(ones).double() * cell.convex.measurements)
            .long()
            .view(agents, runs)
        )
        sample = KnownBatch(problem.gradient(gossip.state, chosen).flatten(0, 1), ones)
        gossip.advance(k, message, cell.defense.gradient(sample, draws.fork("gradient", k)))
    yield gossip.state


def _lemma_rate(defense: Defense) -> float:
    """Lemma 3: the squared consensus error falls faster than k^-delta for every delta under this."""
    return min(2 * getattr(defense, "d1", math.nan), getattr(defense, "d2", math.nan))


def _simulate(cell: ConvexCell) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """A row for each run, and one for each point of the mean curves."""
    rounds, problem = (
        cell.setup.training.rounds,
        Problem.draw(cell.convex, cell.graph.agents, cell.setup.seed),
    )
    best, marks = problem.minimizer(), {0, *np.geomspace(1, rounds, 100).round().astype(int).tolist()}
    saturated, peak = torch.zeros(cell.setup.trials), torch.zeros(cell.setup.trials, dtype=torch.float64)
    bounds, curve = state_bounds(cell.defense, rounds) | {"lemma_rate": _lemma_rate(cell.defense)}, []
    for k, x in enumerate(_states(cell, problem, saturated)):
        own = (x - best).norm(dim=2).mean(0)
        peak = torch.maximum(peak, own)
        if k in marks:
            errors = torch.stack(
                [own, (x.mean(0) - best).norm(dim=1), (x - x.mean(0)).square().sum(2).mean(0)]
            )
            curve.append({"round": k, **dict(zip(ERRORS, errors.mean(1).tolist())), **bounds})
    runs = torch.stack([peak, *errors, saturated / (rounds * x[:, 0].numel())], 1).tolist()
    columns = ("peak_error", *ERRORS, "saturation")
    return [
        {"status": "ok" if math.isfinite(run[0]) else "diverged", **dict(zip(columns, run))} for run in runs
    ], curve


def measure(
    planned: list[ConvexCell], about: Manifest, progress: Callable[[float, int, int], None]
) -> Stored:
    shared, scenes = naming.scenes([cell.settings() for cell in planned], {})
    rows: dict[str, list[dict[str, Any]]] = {"trials": [], "curves": []}
    total = sum(cell.setup.trials for cell in planned)
    for cell, scene in zip(planned, scenes):
        progress(len(rows["trials"]) / total, len(rows["trials"]), total)
        with one_thread():
            result = guard.attempt(lambda cell=cell: _simulate(cell))  # type: ignore[misc]
        runs, curve = (
            ([{"status": result.status}] * cell.setup.trials, [])
            if isinstance(result, guard.Failure)
            else result
        )
        names = scene | naming.defense_columns(cell.defense)
        rows["trials"] += [names | run | {"trial": number} for number, run in enumerate(runs)]
        rows["curves"] += [names | point for point in curve]
    progress(1, total, total)
    glossary = {"defenses": {cell.defense.name: summary(type(cell.defense)) for cell in planned}}
    return Stored.of(about.model_copy(update={"shared": shared, "glossary": glossary}), rows)
