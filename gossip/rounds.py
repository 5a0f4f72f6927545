"""Synchronous rounds of any defense's update rule, for many independent runs at once."""

import numpy as np
import torch
from torch import Tensor

from gossipleak.gossip import kernels
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.graph import Graph
from gossipleak.gossip.wire import Message


class Gossip:
    """The agents' states, (agents, runs, D). Rows of messages and gradients are agent-major."""

    def __init__(self, defense: Defense, graph: Graph, start: Tensor, public_start: bool = True) -> None:
        self.defense, self.graph = defense, graph
        self.state = start.clone(memory_format=torch.contiguous_format)
        self.copies = self.state.flatten(0, 1) * float(public_start) if defense.incremental else None
        self.spare = torch.empty_like(self.state)  # the next gradient may be built here, to save allocating

    def send(self, draws: Draws) -> Message | None:
        """This round's messages. An agent's single draw serves its neighbours and its own update alike."""
        state = self.state.flatten(0, 1)
        if self.copies is None:
            return self.defense.send(state, draws)
        message = self.defense.send(state - self.copies, draws)
        if message is not None:
            self.copies += message.values()
        return message

    def advance(self, k: int, message: Message | None, gradient: Tensor) -> Tensor:
        """x_i <- x_i + coupling(k) sum_j w_ij (p_j - p_i) - step(k) g_i

        Overwrites `gradient`, and returns (runs,) whether each run's states are still finite.
        """
        gradient = gradient.contiguous().view_as(self.state)
        readings = message if self.copies is None or message is None else Message(self.copies)
        factors = self.defense.coupling(k), self.defense.step(k)
        if readings is not None and kernels.usable(self.state):
            finite = self._mix_fused(readings, *factors, gradient)
        else:
            finite = self._mix_plain(readings, *factors, gradient)
        self.state, self.spare = gradient, self.state
        return finite

    def _mix_plain(self, readings: Message | None, coupling: float, step: float, gradient: Tensor) -> Tensor:
        gradient.mul_(-step)
        if readings is not None:
            p = readings.values().view_as(self.state)
            for i in range(self.graph.agents):
                for j, w in self.graph.neighbours(i).items():
                    gradient[i] += coupling * w * (p[j] - p[i])
        return gradient.add_(self.state).sum(2).isfinite().all(0)

    def _mix_fused(self, readings: Message, coupling: float, step: float, gradient: Tensor) -> Tensor:
        w = self.graph.weights
        finite = kernels.advance(
            self.state.numpy(),
            readings.symbols.contiguous().view(self.state.shape).numpy(),
            readings.scales().view(self.state.shape[:2]).numpy(),
            gradient.numpy(),
            np.float32(step),
            w.indptr,
            w.indices,
            (coupling * w.data).astype(np.float32),
        )
        return torch.from_numpy(finite)
