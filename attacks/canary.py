"""The attack of a one-run audit (Steinke, Nasr and Jagielski, 2023), which bounds epsilon from below.

The referee adds each canary to the victim's data by a coin, and counts the coins that these scores give away.
A canary is an image, or a record whose gradient is chosen: see `gossip.rounds.canaries`.
"""

from typing import Any, Literal, Self

from pydantic import Field, model_validator
from torch import Tensor

from gossipleak.attacks.estimators import choice
from gossipleak.attacks.estimators.channels import hears_victim
from gossipleak.attacks.estimators.rule import messages_of
from gossipleak.attacks.estimators.steps import Steps
from gossipleak.attacks.interface.attack import MembershipAttack, register
from gossipleak.attacks.interface.read_plan import Doubt, ReadPlan
from gossipleak.attacks.interface.view import Examples, View
from gossipleak.attacks.membership_tests import likelihood_ratio
from gossipleak.attacks.membership_tests.evidence import from_steps
from gossipleak.attacks.membership_tests.impulse_response import shows_each_round
from gossipleak.attacks.membership_tests.presence import Presence
from gossipleak.attacks.membership_tests.row_test import row_space_depths, with_depths
from gossipleak.attacks.membership_tests.signatures import Layers
from gossipleak.gossip.rounds.canaries import GradientCanaries
from gossipleak.gossip.rules.algorithm import Algorithm


def _usual_guesses(canaries: int) -> int:
    return max(1, 3 * canaries // 10)


@register
class Canary(MembershipAttack):
    """Measures a lower bound on epsilon, by telling which known records joined the victim's data."""

    name = "canary"
    local = True

    canaries: int | None = Field(1000, ge=2, le=100_000)
    """How many there are. Each joins with probability 1/2. For gradients, the default is one a weight."""
    kind: Literal["worst-case", "ordinary", "gradient"] | None = None
    """Sparse random images, real images, or chosen gradients (the default if a bound is claimed)."""
    guesses: int | None = Field(300, ge=1)
    """How many top scores are guessed to have joined. By default 3 in 10 images; gradients try several."""
    norm: float | None = Field(None, gt=0, le=1e6)
    """The norm of a chosen gradient. The default is a norm that one real example in ten reaches."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_follow_the_kind(cls, given: dict[str, Any]) -> dict[str, Any]:
        if given.get("norm") is not None and given.get("kind") is None:
            given = given | {"kind": "gradient"}
        if given.get("kind") == "gradient":
            return {"canaries": None, "guesses": None} | given
        count = given.get("canaries")
        return {"guesses": _usual_guesses(count)} | given if isinstance(count, int) else given

    @model_validator(mode="after")
    def _options_fit(self) -> Self:
        if self.kind != "gradient" and (self.norm or not self.canaries):
            raise ValueError('images take a number of canaries and no norm. Set kind = "gradient".')
        if self.canaries and (self.guesses or 0) > self.canaries:
            raise ValueError(f"{self.guesses} guesses need at least as many canaries, not {self.canaries}.")
        return self

    def changed(self) -> dict[str, Any]:
        if self.kind != "gradient":
            return super().changed()
        counts = {"canaries": self.canaries, "guesses": self.guesses}
        return {key: value for key, value in (super().changed() | counts).items() if value is not None}

    def against_a_bound(self) -> Self:
        """The audit for a defense that claims a bound. A subclass that scores images keeps them."""
        if self.kind is not None or type(self).score is not Canary.score:
            return self
        given = self.model_dump(exclude_unset=True) | {"kind": "gradient"}
        if self.guesses == _usual_guesses(self.canaries or 0):
            given["guesses"] = None
        return self.model_validate(given)

    def rounds_needed(self, defense: Algorithm, images: int, rounds: int) -> int:
        return rounds

    def read_plan(self, view: View) -> ReadPlan:
        if self.kind != "gradient":
            return Steps(view, brief=False).plan()
        if not shows_each_round(view.defense, view.model, view.training):
            return choice.follow(view, brief=False).plan()
        has_gaps = not all(hears_victim(view, k) for k in range(view.rounds)) and not view.graph.changes
        doubt = Doubt.UNHEARD_ROUNDS if has_gaps else None
        doubt = Doubt.UNREAD if messages_of(view).has_side_messages else doubt
        return ReadPlan(view.rounds, local=False, doubt=doubt)

    def score(self, view: View, candidates: Examples) -> Tensor:
        layers, steps = Layers(view.model), Steps(view, brief=False)
        held = view.images + len(candidates.labels)  # at most
        evidence = from_steps(
            steps, Presence(layers, candidates, view.auxiliary), steps.follower.read(), held
        )
        return with_depths(evidence, row_space_depths(view, layers, candidates, steps.each_round(), held))

    def listen(self, view: View, canaries: GradientCanaries) -> likelihood_ratio.CanaryScores:
        """Scores for gradient canaries, and what it heard of the noise."""
        if canaries.steady:
            return likelihood_ratio.from_track(view, choice.follow(view, brief=False), canaries)
        return likelihood_ratio.from_rounds(view, canaries)
