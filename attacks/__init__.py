"""What the adversary does: estimators, inverters and their solvers.

Users import these names from `gossipleak`, which is the public interface.
"""

from attacks import analytic, dlg, inverting_gradients, learned, membership, tracking  # noqa: F401  (to register)
from attacks.base import Attack, Guess, MembershipAttack, register
from attacks.estimators.estimate import Estimate
from attacks.inversion import Inversion
from attacks.view import Examples, Round, Unsupported, View

__all__ = [
    "Attack",
    "Estimate",
    "Examples",
    "Guess",
    "Inversion",
    "MembershipAttack",
    "Round",
    "Unsupported",
    "View",
    "register",
]
