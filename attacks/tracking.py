"""The adaptive attack: track the victim's displacement over the whole transcript, then invert that."""

from collections.abc import Sequence
from dataclasses import replace

from pydantic import Field
from torch import Tensor

from gossipleak.attacks.estimators import choice
from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.estimators.filtered import FilteredTrack
from gossipleak.attacks.estimators.track import Track
from gossipleak.attacks.interface.attack import Attack, Guess, register
from gossipleak.attacks.interface.read_plan import Doubt, ReadPlan
from gossipleak.attacks.interface.view import View
from gossipleak.attacks.priors.knowledge import Knowledge
from gossipleak.attacks.row_spaces import filling
from gossipleak.attacks.trajectories import factors, replay
from gossipleak.gossip.rules.algorithm import Algorithm

_WEIGHTS_AT_ONCE = 2**18  # times images, of the trials that are fitted as one batch
_FILLING_EFFORT = 3  # steps of a search of row spaces, for each of `iterations`


@register
class Tracking(Attack):
    """Follows the victim's model through every round, so that a defense's noise averages away."""

    name = "tracking"
    local = True

    rounds: int | None = Field(None, ge=2)
    """How many rounds it reads. The default is all."""
    iterations: int = Field(90, ge=1)
    """For a convolutional model: most evaluations of the loss, or five times as many on exact messages."""
    prior: bool = True
    """Learn what images look like from the auxiliary ones. Without them it assumes only smoothness."""

    def rounds_needed(self, defense: Algorithm, images: int, rounds: int) -> int:
        return min(self.rounds or rounds, rounds)

    def read_plan(self, view: View) -> ReadPlan:
        estimator = choice.follow(view, self.rounds)
        plan = estimator.plan()
        if plan.doubt or not (filling.is_only_way(view.model, view.images) and estimator.error):
            return plan
        return replace(plan, doubt=Doubt.INEXACT)

    def reconstruct(self, view: View) -> Guess:
        return self._together([view])[0]

    def reconstruct_many(self, views: Sequence[View]) -> Sequence[Tensor | Guess]:
        if type(self).reconstruct is not Tracking.reconstruct:
            return super().reconstruct_many(views)
        count = max(_WEIGHTS_AT_ONCE // (views[0].model.size * views[0].images), 1)
        batches = (views[first : first + count] for first in range(0, len(views), count))
        return [guess for batch in batches for guess in self._together(batch)]

    def _together(self, views: Sequence[View]) -> list[Guess]:
        tracks = (choice.follow(view, self.rounds).read() for view in views)
        if filling.is_only_way(views[0].model, views[0].images):
            steps = _FILLING_EFFORT * self.iterations
            estimates = map(_one_gradient, views, tracks)
            return [filling.search(view, one, view.images, steps) for view, one in zip(views, estimates)]
        knowledge, first = Knowledge.of(views[0].auxiliary if self.prior else None), views[0].model.first
        if first is not None:
            guesses = [factors.invert(view, track, first, knowledge) for view, track in zip(views, tracks)]
            if isinstance(follower := choice.follow(views[0], self.rounds), FilteredTrack) and follower.error:
                return [replace(guess, images=knowledge.shade(guess.images)) for guess in guesses]
            return guesses
        return replay.invert(views, list(tracks), knowledge, self.iterations)


def _one_gradient(view: View, track: Track) -> Estimate:
    """The first window if it is exact and shows every image, since patches change as the weights move."""
    if track.cumulative or view.images > view.batch_size:
        return track.estimate(view.start)
    return Estimate(track.displacement[0] / track.steps[0], track.weights[0])
