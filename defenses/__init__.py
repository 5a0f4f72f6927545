"""What the agents do: update rules, quantizers, wire codes and privacy accounting.

Users import these names from `gossipleak`, which is the public interface.
"""

from defenses import choco, dpsgd, gaussian, pruning, ternary  # noqa: F401  (importing registers them)
from defenses.base import Batch, Defense, ExampleBound, register
from defenses.draws import Draws
from defenses.wire import Floats, Levels, Message, Signs, Sparse

__all__ = [
    "Batch",
    "Defense",
    "Draws",
    "ExampleBound",
    "Floats",
    "Levels",
    "Message",
    "Signs",
    "Sparse",
    "register",
]
