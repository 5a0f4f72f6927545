"""Edge lists as `networkx.write_edgelist` writes them: `0 1 {'weight': 0.5}`, or `(0, 0) (0, 1) {}`."""

import re

from gossipleak.benchmark.inputs.csv_rows import Row
from gossipleak.gossip.errors import InputError

_TUPLES = re.compile(r"(\([^()]*\))[\s,;|]+(\([^()]*\))(?:[\s,;|]+(\S+))?")
_WEIGHT = re.compile(r"""['"]weight['"]:\s*(?:[\w.]+\()?['"]?([^,)}'"]*)""")  # also np.float64(0.5)


def _cells(line: str, where: str) -> list[str]:
    ends, _, attributes = line.partition("{")
    ends = ends.strip('\t ,;|"')
    if pair := _TUPLES.fullmatch(ends):  # padded, so that they sort as the tuples do
        cells = [re.sub(r"\d+", lambda number: number[0].zfill(9), pair[end]) for end in (1, 2)]
        cells += [pair[3]] if pair[3] else []
    else:
        delimiter = next((mark for mark in "\t;|," if mark in ends), None)
        cells = [cell.strip(' "') for cell in ends.split(delimiter)]
        if len(cells) != 2:
            raise InputError(f'{where} does not name two agents. If names hold spaces, use delimiter=",".')
    return cells + [weight.strip() for weight in _WEIGHT.findall(attributes)[:1]]


def rows(text: str, name: str) -> list[Row]:
    """Source, target and any weight of each link. Empty if the text is in another form."""
    lines = {f"{name}, line {number}": line.strip() for number, line in enumerate(text.split("\n"), 1)}
    lines = {where: line for where, line in lines.items() if line and not line.startswith("#")}
    if not all(
        ("{" in line and line.rstrip('"').endswith("}")) or _TUPLES.fullmatch(line) for line in lines.values()
    ):
        return []
    return [Row(where, _cells(line, where)) for where, line in lines.items()]
