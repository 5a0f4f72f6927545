"""How well membership scores part members from the others. A higher score says "member"."""

import numpy as np

FALSE_RATES = np.array([10 ** (step / 8) for step in range(-32, 1)])  # from 0.01% to 1, each decade exactly


def auc(members: np.ndarray, others: np.ndarray) -> float:
    """The chance that a member outscores a non-member; a tie counts half."""
    below, up_to = (np.searchsorted(np.sort(others), members, side) for side in ("left", "right"))
    return float((below + up_to).mean() / (2 * len(others)))


def true_positives(members: np.ndarray, others: np.ndarray, false_rate: float = 0.01) -> float:
    """The share of members above the lowest threshold that passes at most `false_rate` of the others."""
    passed = int(false_rate * len(others) + 1e-9)  # 0.29 * 100 falls just short of 29
    return 1.0 if passed >= len(others) else float((members > np.sort(others)[::-1][passed]).mean())


def curve(members: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`true_positives` at each of FALSE_RATES. The grid is fixed, so trials' curves can be averaged.

    Below 1 / len(others) it is flat, at the share of members above every non-member.
    """
    return np.array([true_positives(members, others, rate) for rate in FALSE_RATES])
