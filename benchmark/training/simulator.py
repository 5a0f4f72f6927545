"""The rounds of a batch of trials. A trial's draws depend on the seed and its own number alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gossipleak.benchmark.inputs.data.dataset import Dataset
from gossipleak.benchmark.inputs.data.roles import Roles
from gossipleak.benchmark.inputs.models.blueprint import Blueprint
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.training.batches import PrivateBatch, Sampler
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.graph import Graph
from gossipleak.gossip.model import Model
from gossipleak.gossip.rounds import Gossip
from gossipleak.gossip.wire import Message


@dataclass(frozen=True)
class World:
    """A setup with its files loaded."""

    setup: Setup
    data: Dataset
    blueprint: Blueprint
    graph: Graph


@dataclass(frozen=True)
class Stop:
    round: int  # the first that was not sent
    reason: str

    def __str__(self) -> str:
        return f"{self.reason} in round {self.round}"


class Simulation:
    """Tensors are (agents, trials, D), or (agents * trials, D) in that order."""

    def __init__(self, world: World, defense: Defense, trials: Sequence[int], device: str = "cpu") -> None:
        setup, agents = world.setup, range(world.graph.agents)
        self.world, self.defense = world, defense
        self.model: Model = world.blueprint.public(setup.seed, device)
        self.roles = Roles(world.data, setup)
        self.deals = [self.roles.deal(trial) for trial in trials]
        public = setup.network.start == "public"
        owners: Sequence[object] = ["all"] if public else agents
        starts = [
            [world.blueprint.start(setup.seed, "start", trial, owner) for trial in trials] for owner in owners
        ]
        start = torch.stack([torch.stack(row) for row in starts]).to(device)
        self.start: Tensor | None = start[0] if public else None
        self.gossip = Gossip(defense, world.graph, start.expand(len(agents), -1, -1), public)
        self.stops: list[Stop | None] = [None] * len(trials)
        self.saturated = np.zeros(len(trials))  # values beyond the quantizer's range, so far

        self._draws = Draws.of_runs(len(agents), trials, setup.seed, "draws")
        shards = [deal.shards[agent] for agent in agents for deal in self.deals]
        self._sampler = Sampler(shards, setup.training.batch_size, defense.poisson, self.model.size)
        self._sizes = torch.tensor(self._sampler.sizes[:, None], dtype=torch.float32, device=device)

    def rounds(self, count: int, finish: bool = True) -> Iterator[tuple[int, Message | None]]:
        """Each round's messages, valid until the next is asked for. `finish` makes the last update too."""
        for k in range(count):
            message = self.gossip.send(self._draws.fork("send", k))
            if message is not None:
                if k < 2:
                    message.check(self.gossip.state.flatten(0, 1).shape)
                self._count_saturation(k, message)
            if all(self.stops):
                return
            yield k, message
            if finish or k + 1 < count:
                finite = self.gossip.advance(k, message, self.gradient(k))
                self._stop(~finite, Stop(k + 1, "diverged"))

    def gradient(self, k: int) -> Tensor:
        weights = self.gossip.state.flatten(0, 1)
        blocks = self._sampler.draw(self._draws.fork("batch", k))
        batch = PrivateBatch(
            self._sizes, blocks, self.model, self.world.data.train, weights, self.gossip.spare.flatten(0, 1)
        )
        gradient = self.defense.gradient(batch, self._draws.fork("gradient", k))
        if not isinstance(gradient, Tensor) or gradient.shape != weights.shape:
            raise ValueError(f"gradient() must return a tensor of shape {tuple(weights.shape)}.")
        return gradient.detach().to(weights.dtype)

    def _count_saturation(self, k: int, message: Message) -> None:
        if message.saturated is not None:
            counts = message.saturated.view(-1, len(self.stops)).sum(0).cpu()
            self.saturated += counts.numpy()
            if self.defense.stops_when_saturated():
                self._stop(counts > 0, Stop(k, "saturated"))

    def _stop(self, trials: Tensor, stop: Stop) -> None:
        self.stops = [earlier or (stop if now else None) for earlier, now in zip(self.stops, trials.tolist())]
