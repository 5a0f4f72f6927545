"""The paper's estimator: solve one round of the update rule for the gradient, taking messages as states."""

from itertools import islice

from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.estimators.readings import readings
from gossipleak.attacks.interface.view import Unsupported, View


def difference(view: View, k: int = 0) -> Estimate:
    """g = (p^k + coupling(k) pull^k - p^(k+1)) / step(k), which is exact when messages are."""
    pair = list(islice(readings(view), k, k + 2))
    if len(pair) < 2:
        raise Unsupported(f"round {k + 1}, and the transcript has {view.rounds} rounds")
    before, after = pair
    if before.own is None or before.pull is None or after.own is None or not before.complete:
        raise Unsupported(
            f"the victim's messages in rounds {k} and {k + 1}, and its neighbours' in round {k}"
        )
    moved = before.own + view.defense.coupling(k) * before.pull - after.own
    weights = view.start if k == 0 and view.start is not None else before.own
    known = (moved != 0).float() if view.defense.drops_values() else None
    return Estimate(moved / view.defense.step(k), weights, known)
