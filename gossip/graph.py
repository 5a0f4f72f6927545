"""The public communication graph and its mixing weights W."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gossipleak.gossip.errors import InputError


@dataclass(frozen=True)
class Graph:
    """An undirected, connected graph with positive weights: Assumption 2 of Wang and Başar."""

    agents: int
    links: tuple[tuple[int, int, float], ...]  # (i, j, w_ij), each pair once

    def __post_init__(self) -> None:
        if self.agents < 2:
            raise InputError("A network needs at least two agents.")
        for i, j, weight in self.links:
            if not (0 <= i < self.agents and 0 <= j < self.agents and i != j):
                raise InputError(
                    f"The link {i}-{j} must join two different agents from 0 to {self.agents - 1}."
                )
            if not 0 < weight < np.inf:
                raise InputError(f"The link {i}-{j} has weight {weight}. Weights must be positive.")
        if len({frozenset(link[:2]) for link in self.links}) < len(self.links):
            raise InputError("The graph lists a link twice. Give each pair of agents once.")
        parts, part = connected_components(self.weights, directed=False)
        if parts > 1:
            raise InputError(
                f"The graph is disconnected: no path joins agents 0 and {int(np.argmax(part != part[0]))}, "
                "so they can never agree (Assumption 2 of the paper). Add links."
            )

    @classmethod
    def metropolis(cls, agents: int, pairs: Iterable[tuple[int, int]]) -> "Graph":
        """The graph on these pairs with w_ij = 1 / (1 + max(deg i, deg j))."""
        unique = sorted({(min(i, j), max(i, j)) for i, j in pairs})
        degree = np.bincount(np.array(unique, int).ravel(), minlength=agents)
        return cls(agents, tuple((i, j, 1 / (1 + int(max(degree[i], degree[j])))) for i, j in unique))

    @cached_property
    def weights(self) -> sparse.csr_array:
        """(agents, agents) W without its diagonal."""
        i, j, weight = np.array(self.links, float).reshape(-1, 3).T
        half = sparse.coo_array((weight, (i.astype(int), j.astype(int))), shape=(self.agents, self.agents))
        return sparse.csr_array(half + half.T)

    def neighbours(self, agent: int) -> dict[int, float]:
        """w_ij for each neighbour j of agent i."""
        row = slice(self.weights.indptr[agent], self.weights.indptr[agent + 1])
        return dict(zip(self.weights.indices[row].tolist(), self.weights.data[row].tolist()))
