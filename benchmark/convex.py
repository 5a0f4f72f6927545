"""The paper's convex example: sensors that estimate theta from z_ij = M_i theta + w_ij, by minimizing

f_i(theta) = mean_j |z_ij - M_i theta|^2 + r_i |theta|^2
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from benchmark import topology
from benchmark.results import naming
from benchmark.results.collect import state_bounds
from benchmark.results.columns import ERRORS
from benchmark.results.manifest import Manifest
from benchmark.results.stored import Stored
from benchmark.running import guard
from benchmark.running.jobs import one_thread
from benchmark.running.schedule import Forecast
from benchmark.suite import sweeps
from benchmark.suite.reader import Suite
from benchmark.suite.schema import Setup
from defenses import Defense, Draws
from defenses.base import DEFENSES
from defenses.draws import derive
from defenses.errors import InputError
from defenses.gossip import Gossip
from defenses.graph import Graph
from defenses.options import Options, summary

_KEYS = ("seed", "trials", "defenses", "training.rounds", "network.", "convex.")
_MAX_VALUES = 10**8


class Convex(Options):
    dimension: int = Field(2, ge=1, le=1000)
    """d, the size of theta."""
    outputs: int = Field(3, ge=1, le=1000)
    """s, the size of one measurement."""
    measurements: int = Field(100, ge=1, le=10_000)
    """How many each sensor has. It uses one a round, drawn at random."""
    scale: float = Field(0.4, gt=0)
    """Standard deviation of the entries of M_i. At 1 the paper's first steps exceed 2/L."""
    regularization: float = Field(0.01, gt=0)
    """r_i."""


@dataclass(frozen=True)
class ConvexCell:
    setup: Setup
    convex: Convex
    graph: Graph
    defense: Defense

    def settings(self) -> dict[str, Any]:
        network = self.setup.network.model_dump(include={"topology", "links"}) | {"agents": self.graph.agents}
        own = {
            "seed": self.setup.seed,
            "trials": self.setup.trials,
            "training.rounds": self.setup.training.rounds,
        }
        return (
            own | {f"network.{k}": x for k, x in network.items()} | {f"convex.{k}": x for k, x in self.convex}
        )


@dataclass(frozen=True)
class Problem:
    """One problem for all runs, which differ in their samples and coin flips."""

    matrices: Tensor  # (agents, s, d)
    readings: Tensor  # (agents, n, s)
    regularization: float

    @classmethod
    def draw(cls, convex: Convex, agents: int, seed: int) -> "Problem":
        generator = torch.Generator().manual_seed(derive(seed, "convex"))
        theta = 2 * torch.rand(convex.dimension, generator=generator) - 1
        matrices = convex.scale * torch.randn(agents, convex.outputs, convex.dimension, generator=generator)
        noise = torch.rand(agents, convex.measurements, convex.outputs, generator=generator)
        return cls(matrices, (matrices @ theta)[:, None] + noise, convex.regularization)

    def minimizer(self) -> Tensor:
        """Not theta: the noise has mean 0.5."""
        m, z = self.matrices.double(), self.readings.double().mean(1)
        curvature = (m.mT @ m).mean(0) + self.regularization * torch.eye(m.shape[2])
        return torch.linalg.solve(curvature, (m.mT @ z[..., None]).mean(0))[:, 0]

    def gradient(self, state: Tensor, chosen: Tensor) -> Tensor:
        """(agents, runs, d) at `state`, on the measurements numbered `chosen`, (agents, runs)."""
        z = self.readings[torch.arange(len(state))[:, None], chosen]
        return 2 * ((state @ self.matrices.mT - z) @ self.matrices + self.regularization * state)


@dataclass(frozen=True)
class _Sample:
    """Implements `defenses.Batch`."""

    sizes: Tensor
    value: Tensor

    def gradient(self, clip: float | None = None) -> Tensor:
        return self.value * (
            1 if clip is None else (clip / self.value.norm(dim=1, keepdim=True)).clamp(max=1)
        )


def cells(suite: Suite) -> list[ConvexCell]:
    found: dict[str, ConvexCell] = {}
    for part in suite.parts:
        if strange := [key for key in part if not key.startswith(_KEYS) or key == "network.start"]:
            raise InputError(f"A convex suite has no images, so it has no use for {strange[0]}. Remove it.")
        values = sweeps.expand(sweeps.section(part, "convex"), Convex, "[convex]")
        problems, defenses = (
            [Convex.parse(one, "[convex]") for one in values],
            sweeps.components(part, "defenses", DEFENSES),
        )
        setups = sweeps.setups(part)
        sweeps.check_cells(len(found) + len(setups) * len(problems) * len(defenses))
        for setup in setups:
            graph = topology.build(setup.network, setup.seed)
            for convex in problems:
                size = (
                    graph.agents
                    * (setup.trials + convex.measurements + convex.outputs)
                    * (convex.dimension + convex.outputs)
                )
                if size > _MAX_VALUES:
                    raise InputError(
                        f"The problem has {size:,} values, past the limit of {_MAX_VALUES:,}. "
                        "Use fewer trials."
                    )
                found |= {
                    repr(cell): cell for cell in (ConvexCell(setup, convex, graph, x) for x in defenses)
                }
    if not found:
        raise InputError("The suite has an empty list of defenses. Add one, or remove the key.")
    return list(found.values())


def forecast(planned: list[ConvexCell]) -> Forecast:
    trials = sum(cell.setup.trials for cell in planned)
    values = [cell.graph.agents * cell.setup.trials * cell.convex.dimension for cell in planned]
    seconds = sum(cell.setup.training.rounds * (3e-4 + 5e-8 * size) for cell, size in zip(planned, values))
    return Forecast(
        len(planned), trials, 0, trials, 0, 1, seconds + 5, 0.9e9 + 40 * max(values), 1e6 + 100 * trials
    )


def _states(cell: ConvexCell, problem: Problem, saturated: Tensor) -> Iterator[Tensor]:
    """(agents, runs, d) before each round, and after the last."""
    agents, runs = cell.graph.agents, cell.setup.trials
    draws = Draws(
        np.stack(
            [Draws.seeded(agents, cell.setup.seed, "convex", run).keys for run in range(runs)], 1
        ).ravel()
    )
    gossip, ones = (
        Gossip(cell.defense, cell.graph, torch.zeros(agents, runs, cell.convex.dimension)),
        torch.ones(agents * runs, 1),
    )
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
        sample = _Sample(ones, problem.gradient(gossip.state, chosen).flatten(0, 1))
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
    for k, state in enumerate(_states(cell, problem, saturated)):
        x = state.double()
        own = (x - best).norm(dim=2).mean(0)
        peak = torch.maximum(peak, own)
        if k in marks:
            errors = torch.stack(
                [own, (x.mean(0) - best).norm(dim=1), (x - x.mean(0)).square().sum(2).mean(0)]
            )
            curve.append({"round": k, **dict(zip(ERRORS, errors.mean(1).tolist())), **bounds})
    runs = torch.stack([peak, *errors, saturated / (rounds * state[:, 0].numel())], 1).tolist()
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
