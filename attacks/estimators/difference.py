"""The paper's estimator: solve one round of the update rule for the gradient, taking messages as states."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from torch import Tensor

from gossipleak.attacks.estimators.channels import hears_neighbourhood, hears_victim
from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.estimators.readings import ClosedForm, Reading, readings
from gossipleak.attacks.estimators.rule import drops_values, rule_of, sends_exactly
from gossipleak.attacks.interface.view import Unsupported
from gossipleak.gossip.rules.defense import Defense


def _solve(defense: Defense, before: Reading, after: Reading) -> Tensor | None:
    """g = (p^k + coupling(k) pull^k - p^(k+1)) / step(k), which is exact when messages are."""
    step = defense.step(before.index)
    if before.own is None or before.pull is None or after.own is None or not step:
        return None
    return (before.own + defense.coupling(before.index) * before.pull - after.own) / step


@dataclass(frozen=True)
class Difference(ClosedForm[Estimate]):
    """The gradient of round k."""

    k: int = 0

    def hears_enough(self) -> bool:
        view, k, defense = self.view, self.k, rule_of(self.view.defense)
        known_start = sends_exactly(view) and k == 0 and view.start is not None
        earlier = range(k + 1) if defense.incremental else [k]
        before = known_start or all(hears_neighbourhood(view, one) for one in earlier)
        return before and hears_victim(view, k + 1)

    def read(self) -> Estimate:
        view, k, defense = self.view, self.k, rule_of(self.view.defense)
        pair = list(islice(readings(view), k, k + 2))
        if len(pair) < 2:
            raise Unsupported(f"round {k + 1}, and the transcript has {view.rounds} rounds")
        before, after = pair
        gradient = _solve(defense, before, after)
        if gradient is None or before.own is None or not before.complete:
            raise Unsupported(
                f"the victim's messages in rounds {k} and {k + 1}, and its neighbours' in round {k}"
            )
        weights = view.start if k == 0 and view.start is not None else before.own
        known = (gradient != 0).float() if drops_values(defense) else None
        return Estimate(gradient, weights, known, self.error)


class Differences(ClosedForm[Iterator[Estimate]]):
    """The gradient of each round that has a step, and whose messages were heard."""

    def hears_enough(self) -> bool:
        view = self.view
        sends_exactly(view)  # raises if nothing is sent
        return any(hears_neighbourhood(view, k) and hears_victim(view, k + 1) for k in range(view.rounds - 1))

    def read(self) -> Iterator[Estimate]:
        defense, error = rule_of(self.view.defense), self.error
        for before, after in pairwise(readings(self.view)):
            gradient = _solve(defense, before, after)
            if gradient is not None and before.own is not None:
                yield Estimate(
                    gradient, before.own, error=error if before.complete else 1.0, round=before.index
                )
