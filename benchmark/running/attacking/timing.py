"""How long jobs will take, from a few gradients timed here and now."""

import time

import torch

from gossipleak.benchmark.inputs.plan import Cell
from gossipleak.benchmark.running.attacking.budget import Budget, victim_images
from gossipleak.benchmark.running.attacking.jobs import AccuracyJob, TrialsJob
from gossipleak.benchmark.running.jobs import Job
from gossipleak.benchmark.running.work import Effort

_SECONDS_A_VALUE = 3e-9  # to send and mix one weight of one agent


def _gradient_seconds(cell: Cell, images: int) -> float:
    model, times = cell.model, []
    weights, pixels = torch.full((1, model.size), 0.01), torch.full((1, images, *model.shape), 0.5)
    for _ in range(3):
        began = time.perf_counter()
        model.gradient(weights, pixels, torch.zeros(1, images, dtype=torch.long))
        times.append(time.perf_counter() - began)
    return min(times)


def efforts(budget: Budget, jobs: list[Job]) -> list[Effort]:
    cell, training = budget.cell, budget.cell.world.setup.training
    gradient = _gradient_seconds(cell, min(max(2, training.batch_size), 64)) * max(
        1, training.batch_size / 64
    )
    a_round = cell.world.graph.agents * (
        0.7 * gradient * training.local_steps + _SECONDS_A_VALUE * cell.model.size
    )
    evaluation = _gradient_seconds(cell, min(max(victim_images(cell), 2), 64)) * (
        0.5 if budget.batch > 8 else 1
    )
    found = []
    for job in jobs:
        if isinstance(job, AccuracyJob):
            found.append(Effort(training.rounds * a_round, runs=1))
        elif isinstance(job, TrialsJob):
            evaluations = sum(
                len(share.keys) * share.attack.options.get("iterations", 100) for share in job.shares
            )
            found.append(
                Effort(len(job.trials) * budget.rounds * a_round + evaluations * evaluation, len(job.keys))
            )
    return found
