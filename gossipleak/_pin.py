"""Our packages have everyday names, and a user's attacks.py or benchmark.py must not stand in for them."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_PACKAGES = ("attacks", "benchmark", "defenses")
_ROOT = Path(__file__).resolve().parents[1]


class _Finder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(_ROOT)]) if name in _PACKAGES else None


def install() -> None:
    for name in _PACKAGES:
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and Path(file).resolve().parent != _ROOT / name:
            del sys.modules[name]  # whoever imported it keeps it, and we get ours
    sys.meta_path.insert(0, _Finder)
