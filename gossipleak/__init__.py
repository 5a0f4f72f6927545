"""A privacy attack-and-defense benchmark for decentralized learning.

The names in `__all__` are the whole public interface. They load on first use, so that `--help` is quick.
"""

from importlib import import_module as _import
from typing import TYPE_CHECKING

from gossipleak import _pin

_pin.install()

if TYPE_CHECKING:
    from attacks import (
        Attack,
        Estimate,
        Examples,
        Guess,
        Inversion,
        MembershipAttack,
        Round,
        Unsupported,
        View,
    )
    from benchmark.conformance import check_attack, check_defense
    from benchmark.recorder import Recorder
    from defenses import Batch, Defense, Draws, ExampleBound, Floats, Levels, Message, Signs, Sparse
    from defenses.errors import InputError
    from gossipleak._api import Results, attack, audit, load, report, run, score, simulate, view
    from gossipleak._register import register

__all__ = [
    "Attack",
    "Batch",
    "Defense",
    "Draws",
    "Estimate",
    "ExampleBound",
    "Examples",
    "Floats",
    "Guess",
    "InputError",
    "Inversion",
    "Levels",
    "MembershipAttack",
    "Message",
    "Recorder",
    "Results",
    "Round",
    "Signs",
    "Sparse",
    "Unsupported",
    "View",
    "attack",
    "audit",
    "check_attack",
    "check_defense",
    "load",
    "register",
    "report",
    "run",
    "score",
    "simulate",
    "view",
]

_HOMES = {
    "InputError": "defenses.errors",
    "Recorder": "benchmark.recorder",
    "Results": "gossipleak._api",
    "check_attack": "benchmark.conformance",
    "check_defense": "benchmark.conformance",
    "register": "gossipleak._register",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import("importlib.metadata").version("gossipleak")
    if name not in __all__:
        raise AttributeError(f"module 'gossipleak' has no attribute {name!r}")
    if name in _HOMES or name.islower():
        return getattr(_import(_HOMES.get(name, "gossipleak._api")), name)
    return getattr(_import("attacks" if name in _import("attacks").__all__ else "defenses"), name)


def __dir__() -> list[str]:
    return __all__
