"""Users' edge lists and weight matrices."""

from pathlib import Path
from typing import Any

import numpy as np

from gossipleak.benchmark.inputs import csv_rows
from gossipleak.benchmark.inputs.decoding import read_text
from gossipleak.benchmark.inputs.topology.links import from_links
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.graph import Graph

_ENDS = [  # what an edge list's header may call its two columns of agents
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("i", "j"), ("u", "v")),
    *(("node1", "node2"), ("agent1", "agent2")),
]
_WEIGHTS = ("weight", "w", "w_ij", "weights")


def _from_matrix(matrix: np.ndarray) -> Graph:
    np.fill_diagonal(matrix, 0)
    if not np.allclose(matrix, matrix.T):
        i, j = np.argwhere(~np.isclose(matrix, matrix.T))[0]
        raise InputError(f"The weights {i}-{j} and {j}-{i} differ. Assumption 2 needs a symmetric matrix.")
    columns = 2 if np.isin(matrix, (0, 1)).all() else 3
    links = [[i, j, matrix[i, j]][:columns] for i, j in np.argwhere(np.triu(matrix))]
    return from_links(links, len(matrix)) if links else Graph(len(matrix), ())


def _from_edge_rows(rows: list[csv_rows.Row]) -> Graph:
    named = [not csv_rows.is_number(cell) for row in rows for cell in row.cells[:2]]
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


def _by_header(rows: list[csv_rows.Row], ends: tuple[str, str]) -> Graph:
    header = [cell.lower() for cell in rows[0].cells]
    others = [name for name in header if name not in (*ends, "")]
    weight = [name for name in others if name in _WEIGHTS][:1]
    if len(rows) == 1:
        raise InputError("It has a header and no links. Check that it is the right file.")
    if not weight and (
        numeric := [name for name in others if csv_rows.is_number(rows[1].cells[header.index(name)])]
    ):
        raise InputError(
            f"It is unclear whether {numeric[0]!r} holds weights. Call it 'weight', or remove it."
        )
    columns = [header.index(name) for name in (*ends, *weight)]
    return _from_edge_rows([csv_rows.Row(row.where, [row.cells[i] for i in columns]) for row in rows[1:]])


def _named_on_both_sides(rows: list[csv_rows.Row]) -> bool:
    """A symmetric matrix's first row equals its first column too, so the names must look like names."""
    corner, *names = rows[0].cells
    counted = any(names == [str(first + i) for i in range(len(names))] for first in (0, 1))
    alike = names == [row.cells[0] for row in rows[1:]] and not csv_rows.is_number(corner)
    return alike and (counted or not any(map(csv_rows.is_number, names)))


def _parse(rows: list[csv_rows.Row]) -> Graph:
    first = [cell.lower() for cell in rows[0].cells]
    if len(first) < 2:
        raise InputError("Its rows have one value each. Separate the values with commas or semicolons.")
    if _named_on_both_sides(rows):
        return _from_matrix(np.array([row.numbers(slice(1, None)) for row in rows[1:]]))
    if ends := next((pair for pair in _ENDS if set(pair) <= set(first)), None):
        return _by_header(rows, ends)
    numeric = [sum(map(csv_rows.is_number, row.cells)) for row in rows]
    counted = len(rows) == len(first) + 1 > 4 and first == [str(column) for column in range(len(first))]
    body = rows[1:] if counted or numeric[0] == 0 < numeric[-1] else rows
    if len(body) != len(first) or numeric[-1] < len(first):
        return _from_edge_rows(body)
    matrix = np.array([row.numbers() for row in body])
    # Two or three edges make a square too, but then some agent's number is above 1.
    return _from_edge_rows(body) if len(body) <= 3 and matrix[:, :2].max() > 1 else _from_matrix(matrix)


def read(path: Path) -> Graph:
    """An edge list, or a square matrix of weights. A matrix of zeros and ones gets Metropolis weights."""
    rows = list(csv_rows.rows(read_text(path, 32 * 2**20), str(path)))
    try:
        return _parse(rows)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
