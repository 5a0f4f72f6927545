"""The built-in defenses, one a file. Importing them registers them, and any of them can be subclassed."""

from gossipleak.defenses.alone import Alone
from gossipleak.defenses.choco import ChocoSign, ChocoTopK
from gossipleak.defenses.decor import Decor
from gossipleak.defenses.dpsgd import DPSGD
from gossipleak.defenses.gaussian import Gaussian
from gossipleak.defenses.muffliato import Muffliato
from gossipleak.defenses.private_choco import PrivateChoco
from gossipleak.defenses.pruning import Pruning
from gossipleak.defenses.quantized_dpsgd import QuantizedDPSGD
from gossipleak.defenses.ternary import Multilevel, Ternary, Unquantized
from gossipleak.defenses.train_then_average import TrainThenAverage
from gossipleak.defenses.zip_dl import ZipDL

__all__ = [
    "DPSGD",
    "Alone",
    "ChocoSign",
    "ChocoTopK",
    "Decor",
    "Gaussian",
    "Muffliato",
    "Multilevel",
    "PrivateChoco",
    "Pruning",
    "QuantizedDPSGD",
    "Ternary",
    "TrainThenAverage",
    "Unquantized",
    "ZipDL",
]
