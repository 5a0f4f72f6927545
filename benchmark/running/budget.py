"""What a cell will take in memory, disk and time, and how many of its trials run as one batch."""

import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor

from gossipleak.benchmark.inputs.plan import Cell
from gossipleak.benchmark.running import guard
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.model import Model

_PROCESS = 0.9e9  # bytes of an idle worker, with torch loaded
_STATE_BYTES, _SCRATCH_BYTES, _MOST_TRIALS = 48e6, 1.5e9, 32  # for one batch
_SECONDS_A_VALUE = 3e-9  # to send and mix one weight of one agent


def _bytes_a_value(cell: Cell) -> float:
    def measure() -> float:
        message = cell.defense.send(torch.linspace(-0.1, 0.1, 4000)[None], Draws.seeded(1, "budget"))
        return 0.0 if message is None else message.bits() / 8

    measured = guard.attempt(measure)
    return 4.0 if isinstance(measured, guard.Failure) else measured


def _seconds(model: Model, images: int) -> float:
    """Of one gradient, as measured here and now."""
    arguments: tuple[Tensor, Tensor, Tensor] = (
        torch.full((1, model.size), 0.01),
        torch.full((1, images, *model.shape), 0.5),
        torch.zeros(1, images, dtype=torch.long),
    )
    times = []
    for _ in range(3):
        began = time.perf_counter()
        model.gradient(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


@dataclass(frozen=True)
class Budget:
    cell: Cell
    rounds: int  # that an attacked trial is simulated for
    batch: int  # trials in a job. It follows from the suite alone, never from the machine or the workers
    memory: float  # bytes in a worker
    scratch: float  # bytes of a job's transcripts
    stored: float  # bytes that stay in the output folder

    @classmethod
    def of(cls, cell: Cell) -> "Budget":
        setup, graph, data, size = cell.world.setup, cell.world.graph, cell.world.data, cell.model.size
        rounds = max((cell.rounds_read(probe) for probe in cell.probes), default=0)
        local = all(probe.attack.local for probe in cell.probes) and not setup.transcripts
        senders = 1 + len(graph.neighbours(setup.victim.agent)) if local else graph.agents
        transcript = size * (4 + rounds * senders * _bytes_a_value(cell))
        states = 4 * graph.agents * size
        batch = int(max(1, min(_MOST_TRIALS, _STATE_BYTES / states, _SCRATCH_BYTES / transcript)))
        busy = min(batch, max((probe.trials for probe in cell.probes), default=1))
        pixels = math.prod(data.shape) * (1 if setup.victim.images == "all" else setup.victim.images)
        kept = min(setup.transcripts, setup.trials) * transcript
        working = busy * (4 * states + 4 * (40 * size + 60 * pixels) * bool(cell.probes)) + min(
            kept, busy * transcript
        )
        activations = 400 * setup.training.batch_size * math.prod(data.shape)
        memory = _PROCESS + 2 * data.train.pixels.nbytes + working + activations
        stored = sum(probe.trials for probe in cell.probes) * (8 * pixels + 2000) + kept
        return cls(cell, rounds, batch, memory, busy * transcript, stored)

    @property
    def jobs(self) -> int:
        trials = max((probe.trials for probe in self.cell.probes), default=0)
        return self.cell.world.setup.training.runs + math.ceil(trials / self.batch)

    def round_seconds(self) -> float:
        world, model = self.cell.world, self.cell.model
        gradient = _seconds(model, min(max(2, world.setup.training.batch_size), 64))
        gradient *= max(1, world.setup.training.batch_size / 64)
        return world.graph.agents * (0.7 * gradient + _SECONDS_A_VALUE * model.size)

    def attack_seconds(self, evaluations: int) -> float:
        """For one trial. An evaluation of a matching loss costs about as much as two gradients."""
        images = min(int(self.cell.world.setup.victim.images), 64)
        return evaluations * (1 if self.batch > 8 else 2) * _seconds(self.cell.model, max(images, 2))
