"""The name of a stored result: a hash of everything that could change it."""

import hashlib
import json
from functools import cache
from pathlib import Path

import torch

from gossipleak.benchmark.inputs import plugins
from gossipleak.benchmark.inputs.plan import Cell, Probe, identity, settings

_ROOT = Path(__file__).parents[2]
_COMPUTING = ("*/**/*.py",)
_FILES = (
    "model",
    "weights",
    "data.source",
    "network.topology",
    "network.links",
)  # known by content, not by name


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


@cache
def code_digest() -> str:
    """Of our own code that computes results, so that an upgrade never reuses what it might have corrected."""
    texts = [path.read_text("utf-8") for pattern in _COMPUTING for path in sorted(_ROOT.glob(pattern))]
    return digest(texts, torch.__version__)


class Keys:
    def __init__(self, cell: Cell, device: str) -> None:
        world = cell.world
        plain = {key: value for key, value in settings(world.setup).items() if key not in _FILES}
        files = world.data.checksum, world.blueprint.digest(), world.graph.links
        self._meaning = digest(plain, files, identity(cell.defense))
        self._cell = digest(self._meaning, plugins.fingerprint(type(cell.defense)), code_digest(), device)
        self._training = world.setup.training

    def row(self, probe: Probe | None) -> str:
        """Tells one row of a summary from another, whatever code made it."""
        return digest(self._meaning, probe and (identity(probe.threat), identity(probe.attack)))[:10]

    def run(self, number: int) -> str:
        return digest(self._cell, "run", number, self._training.checkpoints, self._training.test_images)

    def trials(self, probe: Probe) -> list[str]:
        attack = digest(self._cell, self.row(probe), plugins.fingerprint(type(probe.attack)))
        return [digest(attack, number) for number in range(probe.trials)]

    def transcript(self, number: int, rounds: int) -> str:
        return f"{digest(self._cell, rounds)[:8]}-trial{number}"
