"""The one-run audit of Steinke, Nasr and Jagielski, "Privacy Auditing with One (1) Training Run" (2023).

Each canary joins the victim's data by a fair coin. An attack scores all of them, and is taken to guess "in"
for the highest and to abstain on the rest. Many right guesses rule out a small epsilon for adding one example.
"""

import math

import numpy as np
from scipy import optimize, special

from gossipleak.gossip.errors import InputError


def right_guesses(scores: np.ndarray, coins: np.ndarray, guesses: int) -> int:
    """How many of `guesses` are right, if each says that one of the highest `scores` joined.

    None says "out": a canary that joined but was seldom drawn looks just like one that did not.
    `coins`, (canaries,), is True for each that joined. Ties are broken against the attack, and a score that
    is not a number is a wrong guess, so neither can raise the count.
    """
    if not 0 <= guesses <= len(scores) == len(coins):
        raise InputError(
            f"{guesses} guesses need as many scores and coins, not {len(scores)} and {len(coins)}."
        )
    coins = np.asarray(coins, bool)
    scores = np.where(np.isnan(scores), np.where(coins, -np.inf, np.inf), scores)
    ranked = coins[np.lexsort((~coins, scores))]  # among equals, those that joined rank lowest
    return int(ranked[len(ranked) - guesses :].sum())


def epsilon_lower(right: int, guesses: int, canaries: int, delta: float, confidence: float = 0.95) -> float:
    """The largest epsilon for which (epsilon, delta)-privacy is rejected at `confidence`; 0 if there is none."""
    if not 0 <= right <= guesses <= canaries:
        raise InputError(f"Expected right <= guesses <= canaries, not {right}, {guesses} and {canaries}.")
    if not (0 <= delta <= 1 and 0 < confidence < 1):
        raise InputError(f"Delta and the confidence must lie between 0 and 1, not {delta} and {confidence}.")

    def excess(epsilon: float) -> float:
        return _p_value(right, guesses, canaries, epsilon, delta) - (1 - confidence)

    if right == 0 or excess(0) >= 0:
        return 0.0
    return float(optimize.brentq(excess, 0, math.log(guesses) + 40, xtol=1e-9))


def ceiling(guesses: int, canaries: int, delta: float, confidence: float = 0.95) -> float:
    """The most that this audit can show: `epsilon_lower` when every guess is right."""
    return epsilon_lower(guesses, guesses, canaries, delta, confidence)


def _p_value(right: int, guesses: int, canaries: int, epsilon: float, delta: float) -> float:
    """Their Corollary 5.4: a bound on the chance of `right` or more under (epsilon, delta)-privacy.

    With delta = 0 no attack beats randomized response, whose count W is binomial. Delta adds
    2 canaries delta max_i P(right - i <= W < right) / i.
    """
    shortfalls = np.arange(right + 1)
    at_least = special.bdtrc(right - shortfalls - 1, guesses, special.expit(epsilon))  # P(W >= right - i)
    just_short = at_least[1:] - at_least[0]
    return float(at_least[0] + 2 * canaries * delta * (just_short / shortfalls[1:]).max())
