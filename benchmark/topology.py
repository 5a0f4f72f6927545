"""Communication graphs: the named families, and users' own edge lists and weight matrices."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from benchmark import sheet
from benchmark.suite.schema import MAX_AGENTS, Network
from benchmark.text import read_text
from defenses.draws import derive
from defenses.errors import InputError, unknown
from defenses.graph import Graph

TOPOLOGIES = ("ring", "path", "star", "complete", "torus", "random")
MAX_LINKS = 1_000_000
_ENDS = [  # what an edge list's header may call its two columns of agents
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("i", "j"), ("u", "v")),
    *(("node1", "node2"), ("agent1", "agent2")),
]
_WEIGHTS = ("weight", "w", "w_ij", "weights")


def _check_size(agents: int, links: float) -> None:
    if agents > MAX_AGENTS:
        raise InputError(f"{agents:,} agents are past the limit of {MAX_AGENTS:,} agents. Use fewer.")
    if links > MAX_LINKS:
        raise InputError(
            f"{links:,.0f} links are past the limit of {MAX_LINKS:,} links. Use a sparser graph."
        )


def _torus(agents: int) -> nx.Graph:
    rows = max(side for side in range(1, math.isqrt(agents) + 1) if agents % side == 0)
    if rows == 1:
        raise InputError(
            f"{agents} agents do not fill a torus. Use a product of two sides, such as 6, 9 or 16."
        )
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, agents // rows, periodic=True))


def build(network: Network, seed: int) -> Graph:
    if network.links is not None:
        return from_links(network.links)
    name, agents = network.topology, network.agents
    if name not in TOPOLOGIES:
        if Path(name).name == name and not Path(name).exists():
            raise unknown("topology, and no such file:", name, TOPOLOGIES)
        return read(Path(name))
    _check_size(agents, {"complete": 1, "random": network.link_probability}.get(name, 0) * agents**2 / 2)
    graph = {
        "ring": nx.cycle_graph,
        "path": nx.path_graph,
        "star": lambda agents: nx.star_graph(agents - 1),
        "complete": nx.complete_graph,
        "torus": _torus,
        "random": lambda agents: _random(agents, network.link_probability, seed),
    }[name](agents)
    return Graph.metropolis(agents, graph.edges)


def _random(agents: int, probability: float, seed: int) -> nx.Graph:
    for attempt in range(20):
        graph = nx.fast_gnp_random_graph(agents, probability, derive(seed, "graph", attempt))
        if nx.is_connected(graph):
            return graph
    raise InputError(
        f"A random graph of {agents} agents was disconnected in 20 draws, which breaks Assumption 2 of "
        "the paper. "
        "Raise network.link_probability."
    )


def from_links(links: Sequence[Sequence[float]], agents: int | None = None) -> Graph:
    """Links are all [i, j], for Metropolis weights, or all [i, j, w]. One may be given in both directions."""
    if {len(link) for link in links} not in ({2}, {3}) or any(
        end % 1 or end < 0 for x in links for end in x[:2]
    ):
        raise InputError(
            "Write every link as [i, j], or every link as [i, j, weight], with agents counted from 0."
        )
    agents = agents or int(max(max(link[:2]) for link in links)) + 1
    _check_size(agents, len(links))
    weights: dict[tuple[int, int], float] = {}
    for link in links:
        pair, weight = (int(min(link[:2])), int(max(link[:2]))), float(link[2]) if len(link) == 3 else 1.0
        if pair[0] != pair[1] and not math.isclose(weights.setdefault(pair, weight), weight, rel_tol=1e-6):
            raise InputError(f"The link {pair[0]}-{pair[1]} has two weights. Assumption 2 needs w_ij = w_ji.")
    if len(links[0]) == 2:
        return Graph.metropolis(agents, weights)
    return Graph(agents, tuple((i, j, weight) for (i, j), weight in sorted(weights.items()) if weight))


def links_of(graph: nx.Graph) -> list[list[float]]:
    """Agents are numbered in the sorted order of the nodes, or in the graph's own if they do not sort."""
    if graph.is_directed() and any(not graph.has_edge(j, i) for i, j in graph.edges()):
        raise InputError(
            "The graph has one-way links, and Assumption 2 needs them both ways. Use to_undirected()."
        )
    if len(graph) < 2 or not nx.is_connected(graph.to_undirected()):
        raise InputError("The graph is disconnected, which breaks Assumption 2 of the paper. Add links.")
    try:
        nodes = sorted(graph)
    except TypeError:
        nodes = list(graph)
    number = {node: place for place, node in enumerate(nodes)}
    edges = graph.edges(data="weight")
    return [[number[i], number[j]] + ([] if weight is None else [float(weight)]) for i, j, weight in edges]


def _from_matrix(matrix: np.ndarray) -> Graph:
    np.fill_diagonal(matrix, 0)
    if not np.allclose(matrix, matrix.T):
        i, j = np.argwhere(~np.isclose(matrix, matrix.T))[0]
        raise InputError(f"The weights {i}-{j} and {j}-{i} differ. Assumption 2 needs a symmetric matrix.")
    columns = 2 if np.isin(matrix, (0, 1)).all() else 3
    links = [[i, j, matrix[i, j]][:columns] for i, j in np.argwhere(np.triu(matrix))]
    return from_links(links, len(matrix)) if links else Graph(len(matrix), ())


def _from_edge_rows(rows: list[sheet.Row]) -> Graph:
    named = [not sheet.is_number(cell) for row in rows for cell in row.cells[:2]]
    if not rows or len(rows[0].cells) > 3:
        raise InputError("It is neither a square matrix nor rows of source, target and an optional weight.")
    ends: list[list[Any]] = [row.cells[:2] if all(named) else row.numbers(slice(2)).tolist() for row in rows]
    if not all(named) and any(end % 1 for pair in ends for end in pair):
        raise InputError("It is not a square matrix, and as an edge list its agents are not whole numbers.")
    ends = [[end.casefold() if isinstance(end, str) else end for end in pair] for pair in ends]
    number = {node: place for place, node in enumerate(sorted({end for pair in ends for end in pair}))}
    if not all(named) and max(number) - min(number) + 1 != len(number):
        raise InputError("The graph is disconnected: the agents' numbers have a gap. Link or renumber them.")
    return from_links(
        [[number[i], number[j], *row.numbers(slice(2, None))] for (i, j), row in zip(ends, rows)]
    )


def _by_header(rows: list[sheet.Row], ends: tuple[str, str]) -> Graph:
    header = [cell.lower() for cell in rows[0].cells]
    others = [name for name in header if name not in (*ends, "")]
    weight = [name for name in others if name in _WEIGHTS][:1]
    if len(rows) == 1:
        raise InputError("It has a header and no links. Check that it is the right file.")
    if not weight and (
        numeric := [name for name in others if sheet.is_number(rows[1].cells[header.index(name)])]
    ):
        raise InputError(
            f"It is unclear whether {numeric[0]!r} holds weights. Call it 'weight', or remove it."
        )
    columns = [header.index(name) for name in (*ends, *weight)]
    return _from_edge_rows([sheet.Row(row.where, [row.cells[i] for i in columns]) for row in rows[1:]])


def _parse(rows: list[sheet.Row]) -> Graph:
    first = [cell.lower() for cell in rows[0].cells]
    if len(first) < 2:
        raise InputError("Its rows have one value each. Separate the values with commas or semicolons.")
    if first[1:] == [row.cells[0].lower() for row in rows[1:]] and not sheet.is_number(first[0]):
        return _from_matrix(
            np.array([row.numbers(slice(1, None)) for row in rows[1:]])
        )  # named on both sides
    if ends := next((pair for pair in _ENDS if set(pair) <= set(first)), None):
        return _by_header(rows, ends)
    numeric = [sum(map(sheet.is_number, row.cells)) for row in rows]
    counted = len(rows) == len(first) + 1 > 4 and first == [str(column) for column in range(len(first))]
    body = rows[1:] if counted or numeric[0] == 0 < numeric[-1] else rows
    if len(body) != len(first) or numeric[-1] < len(first):
        return _from_edge_rows(body)
    matrix = np.array([row.numbers() for row in body])
    # Two or three edges make a square too, but then some agent's number is above 1.
    return _from_edge_rows(body) if len(body) <= 3 and matrix[:, :2].max() > 1 else _from_matrix(matrix)


def read(path: Path) -> Graph:
    """An edge list, or a square matrix of weights. A matrix of zeros and ones gets Metropolis weights."""
    rows = list(sheet.rows(read_text(path, 32 * 2**20), str(path)))
    try:
        return _parse(rows)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
