"""The built-in defenses, one a file. Importing them registers them, and any of them can be subclassed."""

from gossipleak.defenses.choco import ChocoSign, ChocoTopK
from gossipleak.defenses.dpsgd import DPSGD, Alone, QuantizedDPSGD
from gossipleak.defenses.gaussian import Gaussian
from gossipleak.defenses.pruning import Pruning
from gossipleak.defenses.ternary import Multilevel, Ternary, Unquantized

__all__ = [
    "DPSGD",
    "Alone",
    "ChocoSign",
    "ChocoTopK",
    "Gaussian",
    "Multilevel",
    "Pruning",
    "QuantizedDPSGD",
    "Ternary",
    "Unquantized",
]
