"""The adaptive attack: track the victim's displacement over the whole transcript, then invert that."""

from pydantic import Field

from gossipleak.attacks.estimators import choice
from gossipleak.attacks.interface.attack import Attack, Guess, register
from gossipleak.attacks.interface.listening import Listening
from gossipleak.attacks.interface.view import View
from gossipleak.attacks.priors.knowledge import Knowledge
from gossipleak.attacks.solvers import factors, replay
from gossipleak.gossip.algorithm import Algorithm


@register
class Tracking(Attack):
    """Follows the victim's model through every round, so that a defense's noise averages away."""

    name = "tracking"
    local = True

    rounds: int | None = Field(None, ge=2)
    """How many rounds it reads. The default is all."""
    iterations: int = Field(90, ge=1)
    """Most evaluations of the loss behind convolutions; five times as many where messages are exact."""
    prior: bool = True
    """Learn what images look like from the auxiliary ones. Without them it assumes only smoothness."""

    def rounds_needed(self, defense: Algorithm, images: int, rounds: int) -> int:
        return min(self.rounds or rounds, rounds)

    def listening_plan(self, view: View) -> Listening:
        return choice.plan_follow(view, self.rounds)

    def reconstruct(self, view: View) -> Guess:
        knowledge = Knowledge.of(view.auxiliary if self.prior else None)
        tracked = choice.follow(view, self.rounds)
        if view.model.first is not None:
            return factors.invert(view, tracked, view.model.first, knowledge)
        return replay.invert(view, tracked, knowledge, self.iterations)
