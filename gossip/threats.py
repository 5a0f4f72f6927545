"""Threat models: which messages an adversary hears, and which agents are its own."""

from collections.abc import Collection
from typing import Annotated

from pydantic import Field

from gossipleak.gossip.errors import InputError
from gossipleak.gossip.graph import Graph
from gossipleak.gossip.options import Component, Registry


class Threat(Component):
    def insiders(self, graph: Graph, victim: int) -> list[int]:
        """The agents whose states and data the adversary has."""
        return []

    def senders(self, graph: Graph, victim: int) -> Collection[int]:
        """The agents whose messages it hears. Raises InputError if the threat does not fit the graph."""
        return range(graph.agents)

    def listens(self, k: int) -> bool:
        return True


class Eavesdropper(Threat):
    """Hears every message on every link."""

    name = "eavesdropper"


class Tap(Threat):
    """Hears only some links, in both directions, or only some rounds."""

    name = "tap"

    links: list[Annotated[list[int], Field(min_length=2, max_length=2)]] | None = None
    """The tapped links, as [[i, j], ...]. The default is all."""
    first: int = Field(0, ge=0)
    """The first round heard."""
    last: int | None = Field(None, ge=0)
    """The last round heard."""
    every: int = Field(1, ge=1)
    """Hear one round in this many."""

    def senders(self, graph: Graph, victim: int) -> Collection[int]:
        if self.last is not None and self.last < self.first:
            raise InputError(
                f"The tap's last round, {self.last}, is before its first, {self.first}. Swap them."
            )
        for i, j in self.links or []:
            if not 0 <= i < graph.agents or j not in graph.neighbours(i):
                raise InputError(f"The tapped link {i}-{j} is not in the graph. Tap a pair of neighbours.")
        return range(graph.agents) if self.links is None else {end for link in self.links for end in link}

    def listens(self, k: int) -> bool:
        return (
            self.first <= k and (self.last is None or k <= self.last) and (k - self.first) % self.every == 0
        )


class _Inside(Threat):
    def senders(self, graph: Graph, victim: int) -> Collection[int]:
        insiders = self.insiders(graph, victim)
        for agent in insiders:
            if agent == victim or not 0 <= agent < graph.agents:
                raise InputError(
                    f"The threat {self.name!r} names agent {agent}. Choose from 0 to {graph.agents - 1}, "
                    f"but not the victim, {victim}."
                )
        return {*insiders, *(other for agent in insiders for other in graph.neighbours(agent))}


class Curious(_Inside):
    """One honest-but-curious agent: it has its own state and data, and what its neighbours send it."""

    name = "curious"

    agent: int | None = None
    """The default is the victim's first neighbour."""

    def insiders(self, graph: Graph, victim: int) -> list[int]:
        return [min(graph.neighbours(victim)) if self.agent is None else self.agent]


class Colluding(_Inside):
    """Several curious agents that pool all they have."""

    name = "colluding"

    agents: list[int] | None = Field(None, min_length=1)
    """The default is all of the victim's neighbours."""

    def insiders(self, graph: Graph, victim: int) -> list[int]:
        return sorted(set(self.agents or graph.neighbours(victim)))


THREATS: Registry[Threat] = Registry("threat")
for _threat in (Eavesdropper, Tap, Curious, Colluding):
    THREATS.add(_threat)
