"""What each round tells about the victim, in the terms of the public rule

x <- x + coupling(k) sum_j w_j (p_j - p) - step(k) g
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.draws import Draws


@dataclass(frozen=True)
class Reading:
    index: int
    own: Tensor | None  # (D,) the victim's p; None if it was not heard
    pull: Tensor | None  # (D,) sum_j w_j (p_j - p) over the neighbours heard, scaled up to stand for all
    complete: bool  # whether `pull` is exact


def readings(view: View) -> Iterator[Reading]:
    weights, defense = view.graph.neighbours(view.victim), view.defense
    agents = [view.victim, *weights]
    origin = torch.zeros(view.model.size, device=view.model.device) if view.start is None else view.start
    copies = dict.fromkeys(agents, origin)
    exact = sends_exactly(defense)
    for heard in view.stream(agents):
        p = dict(heard.messages)
        if defense.incremental:  # one missed correction, and that agent's copy is lost for good
            p = copies = {agent: copy + p[agent] for agent, copy in copies.items() if agent in p}
        elif heard.index == 0 and exact and view.start is not None:
            p = dict.fromkeys(agents, view.start) | p
        own, others = p.get(view.victim), [agent for agent in weights if agent in p]
        pull = None
        if own is not None and others:
            gain = sum(weights.values()) / sum(weights[agent] for agent in others)
            pull = torch.zeros_like(own)
            for agent in others:
                pull.add_(p[agent] - own, alpha=gain * weights[agent])
        yield Reading(heard.index, own, pull, own is not None and len(others) == len(weights))


@dataclass(frozen=True)
class KnownBatch:
    """A batch whose gradient the attacker has worked out itself, to put through a defense."""

    mean: Tensor  # (rows, D)
    sizes: Tensor
    images: int = 1

    def gradient(self, clip: float | None = None) -> Tensor:
        scale = 1.0 if clip is None else (clip / self.mean.norm(dim=1, keepdim=True)).clamp(max=1)
        return self.mean * (scale * self.images / self.sizes)


def _probe() -> Tensor:
    return torch.randn(1, 4096, generator=torch.Generator().manual_seed(0)) / 8


def sends_exactly(defense: Defense) -> bool:
    """Found by trying the rule, so that it holds for a plug-in that says nothing about its noise."""
    message = defense.send(_probe(), Draws.seeded(1, "probe"))
    if message is None:
        raise Unsupported("messages, and this defense sends none")
    return not defense.incremental and torch.equal(message.values(), _probe())


def steps_randomly(defense: Defense) -> bool:
    batch = KnownBatch(_probe(), torch.ones(1, 1))
    return not torch.equal(*(defense.gradient(batch, Draws.seeded(1, "probe", turn)) for turn in range(2)))
