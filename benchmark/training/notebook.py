"""What insiders knew, in a scratch file of its own: a transcript never holds a state, a draw or a secret."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_Place = tuple[int, int]  # the first byte of some float32 values, and their number


@dataclass(frozen=True)
class Page(Mapping[str, Tensor]):
    """What one insider knew in one round. Values are read when they are asked for."""

    path: Path
    places: Mapping[str, _Place]
    device: torch.device

    def __getitem__(self, name: str) -> Tensor:
        first, count = self.places[name]
        return torch.from_numpy(np.fromfile(self.path, np.float32, count, offset=first)).to(self.device)

    def __contains__(self, name: object) -> bool:
        return name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)


class Notebook:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._places: dict[tuple[int, int], dict[str, _Place]] = defaultdict(dict)  # by round and agent

    def write(self, k: int, agent: int, name: str, values: Tensor) -> None:
        with self._path.open("ab") as file:
            self._places[k, agent][name] = file.tell(), values.numel()
            file.write(values.float().cpu().contiguous().numpy().data)

    def pages(self, agents: Collection[int], rounds: int, device: torch.device) -> list[dict[int, Page]]:
        """For each round, the pages of these agents and no others."""
        return [
            {agent: Page(self._path, self._places[k, agent], device) for agent in agents}
            for k in range(rounds)
        ]
