"""Threat models: which messages an adversary hears, and which agents are its own."""

from collections.abc import Callable, Collection
from itertools import combinations
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gossipleak.gossip.errors import InputError
from gossipleak.gossip.network.graph import Graph
from gossipleak.gossip.options import Component, Registry

Hears = Callable[[int, int, Collection[int]], bool]  # (round, sender, receivers)


class Threat(Component):
    lies: ClassVar[bool] = False
    """Its insiders choose what they send."""

    def insiders(self, graph: Graph, victim: int) -> list[int]:
        """The agents whose states, draws, secrets and data the adversary has."""
        return []

    def check(self, graph: Graph, victim: int) -> None:
        """Raise InputError if the threat does not fit the graph."""

    def listens(self, k: int) -> bool:
        return True

    def tapped(self, graph: Graph, victim: int) -> Callable[[int, int], bool]:
        """Tells whether the adversary hears the link between two agents."""
        return lambda i, j: True

    def posts(self, graph: Graph, victim: int) -> list[int]:
        """The agents at which the adversary listens, or none if it is everywhere."""
        return self.insiders(graph, victim)

    def hearing(self, graph: Graph, victim: int) -> Hears:
        """Tells whether the adversary hears a message: it does if the message crosses one of its links."""
        tapped = self.tapped(graph, victim)
        return lambda k, sender, receivers: self.listens(k) and any(tapped(sender, j) for j in receivers)

    def contains(self, other: "Threat", graph: Graph, victim: int, rounds: int) -> bool:
        """Whether this adversary hears, knows and may do all that the other one does."""
        own, others = self.tapped(graph, victim), other.tapped(graph, victim)
        links = combinations(range(graph.agents), 2) if graph.changes else (link[:2] for link in graph.links)
        return (
            self.lies >= other.lies
            and set(self.insiders(graph, victim)) >= set(other.insiders(graph, victim))
            and all(map(self.listens, filter(other.listens, range(rounds))))
            and all(own(i, j) for i, j in links if others(i, j))
        )


class Eavesdropper(Threat):
    """A passive outsider who sees every message on every link."""

    name = "eavesdropper"


class Tap(Threat):
    """An eavesdropper who sees only some links, in both directions, or only some rounds."""

    name = "tap"

    links: list[Annotated[list[int], Field(min_length=2, max_length=2)]] | None = None
    """The tapped links, as [[i, j], ...]. The default is all."""
    first: int = Field(0, ge=0)
    """The first round that is tapped."""
    last: int | None = Field(None, ge=0)
    """The last round that is tapped."""
    every: int = Field(1, ge=1)
    """Tap one round in this many."""

    def check(self, graph: Graph, victim: int) -> None:
        if self.last is not None and self.last < self.first:
            raise InputError(
                f"The tap's last round, {self.last}, is before its first, {self.first}. Swap them."
            )
        for i, j in self.links or []:
            if not 0 <= i < graph.agents or j not in graph.neighbours(i):
                raise InputError(f"The tapped link {i}-{j} is not in the graph. Tap a pair of neighbours.")

    def tapped(self, graph: Graph, victim: int) -> Callable[[int, int], bool]:
        pairs = {frozenset(link) for link in self.links or []}
        return lambda i, j: self.links is None or frozenset((i, j)) in pairs

    def posts(self, graph: Graph, victim: int) -> list[int]:
        return sorted({end for link in self.links or [] for end in link})

    def listens(self, k: int) -> bool:
        return (
            self.first <= k and (self.last is None or k <= self.last) and (k - self.first) % self.every == 0
        )


class _Inside(Threat):
    def check(self, graph: Graph, victim: int) -> None:
        for agent in self.insiders(graph, victim):
            if agent == victim or not 0 <= agent < graph.agents:
                raise InputError(
                    f"The threat {self.name!r} names agent {agent}. Choose from 0 to {graph.agents - 1}, "
                    f"but not the victim, {victim}."
                )

    def tapped(self, graph: Graph, victim: int) -> Callable[[int, int], bool]:
        insiders = set(self.insiders(graph, victim))
        return lambda i, j: i in insiders or j in insiders


class Curious(_Inside):
    """One honest-but-curious agent: what it sends and receives, and its own data, states and secrets."""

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


class Malicious(_Inside):
    """Active agents: they know what a curious agent knows, and choose what they send on each link."""

    name = "malicious"
    lies = True

    agents: list[int] | None = Field(None, min_length=1)
    """The default is the victim's first neighbour."""
    hears: Literal["all", "own"] = "all"
    """Whether it sees every link, or only those of its own agents."""

    def insiders(self, graph: Graph, victim: int) -> list[int]:
        return sorted(set(self.agents or [min(graph.neighbours(victim))]))

    def tapped(self, graph: Graph, victim: int) -> Callable[[int, int], bool]:
        return super().tapped(graph, victim) if self.hears == "own" else lambda i, j: True


class Nearby(Threat):
    """A threat that uses only the victim's own links, and its insiders' randomness. No suite names it."""

    name = "nearby"

    whole: Threat

    def insiders(self, graph: Graph, victim: int) -> list[int]:
        return self.whole.insiders(graph, victim)

    def listens(self, k: int) -> bool:
        return self.whole.listens(k)

    def tapped(self, graph: Graph, victim: int) -> Callable[[int, int], bool]:
        tapped = self.whole.tapped(graph, victim)
        return lambda i, j: victim in (i, j) and tapped(i, j)


THREATS: Registry[Threat] = Registry("threat")
for _threat in (Eavesdropper, Tap, Curious, Colluding, Malicious):
    THREATS.add(_threat)
