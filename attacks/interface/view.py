"""All that an adversary has. It never holds the victim's data or state, nor a seed that leads to them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

import torch
from torch import Tensor

from gossipleak.gossip.defense import Defense
from gossipleak.gossip.draws import derive
from gossipleak.gossip.graph import Graph
from gossipleak.gossip.model import Model


class Unsupported(Exception):
    """Raised by an attack that lacks something. Say what, as in Unsupported("auxiliary images")."""


@dataclass(frozen=True)
class Examples:
    images: Tensor  # (N, C, H, W) in [0, 1]
    labels: Tensor  # (N,)


@dataclass(frozen=True)
class Round:
    index: int
    messages: Mapping[int, Tensor]  # sender -> (D,) what it sent; only those that the adversary heard
    states: Mapping[int, Tensor] = field(default_factory=dict)  # insider -> (D,) its own true state


@dataclass(frozen=True)
class View:
    model: Model
    defense: Defense
    graph: Graph
    victim: int
    start: Tensor | None  # (D,) the public start; None if each agent has its own
    images: int  # size of the victim's private set: how many to guess
    batch_size: int
    rounds: int  # how many can be read
    _read: Callable[[Collection[int] | None], Iterator[Round]]
    auxiliary: Examples | None = None  # images that no agent holds
    labels: Tensor | None = None  # (images,) sorted; only if the suite grants them
    insiders: Mapping[int, Examples] = field(default_factory=dict)  # the data of the adversary's own agents

    def stream(self, senders: Collection[int] | None = None) -> Iterator[Round]:
        """Every round in order, from disk, as often as asked. Naming `senders` saves decoding the others."""
        return islice(self._read(senders), self.rounds)

    def until(self, rounds: int) -> "View":
        """The view of one who stops listening after this many rounds."""
        return replace(self, rounds=min(rounds, self.rounds))

    def generator(self, *purpose: object) -> torch.Generator:
        """Randomness for the attack. It follows from public facts, so a transcript replays exactly."""
        public = [] if self.start is None else self.start[:8].tolist()
        return torch.Generator().manual_seed(derive(public, self.victim, *purpose))
