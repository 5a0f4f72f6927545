"""What attacks call to learn the victim's gradients. Each function picks the estimator that suits the view."""

from collections.abc import Iterator
from itertools import islice, pairwise

from gossipleak.attacks.estimators.difference import difference
from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.estimators.readings import readings, sends_exactly
from gossipleak.attacks.estimators.track import Track, track
from gossipleak.attacks.interface.view import View


def one_round(view: View, k: int = 0) -> Estimate:
    """The victim's gradient in round k, from that round's messages and the next one's."""
    return difference(view, k)


def follow(view: View, rounds: int | None = None) -> Track:
    """The victim's summed steps in a few windows of the first `rounds` rounds."""
    return track(view, rounds)


def each_round(view: View, rounds: int | None = None) -> Iterator[Estimate]:
    """The victim's gradient in every round that can be read, in order. With local steps, it is their mean."""
    exact = sends_exactly(view.defense)
    for before, after in pairwise(islice(readings(view), rounds)):
        step = view.defense.step(before.index)
        if before.own is not None and before.pull is not None and after.own is not None and step:
            moved = before.own + view.defense.coupling(before.index) * before.pull - after.own
            yield Estimate(moved / step, before.own, error=0.0 if exact else 1.0)
