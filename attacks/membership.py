"""Membership inference on the tracked model, calibrated for difficulty as in Watson et al. (2022)."""

import torch
from pydantic import Field
from torch import Tensor

from gossipleak.attacks.estimators.choice import follow as track
from gossipleak.attacks.interface.attack import MembershipAttack, register
from gossipleak.attacks.interface.view import View
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.examples import Examples
from gossipleak.gossip.model import Model

_STEP, _BATCH = 0.1, 32


def _margins(model: Model, weights: Tensor, examples: Examples) -> Tensor:
    """(N,) the log-odds of each true label."""
    logits = torch.cat([model.logits(weights[None], part[None])[0] for part in examples.images.split(50)])
    own = examples.labels[:, None]
    return logits.gather(1, own)[:, 0] - logits.scatter(1, own, -torch.inf).logsumexp(1)


@register
class Membership(MembershipAttack):
    """Calls an image a member when the victim's tracked model is surer of it than a reference model is."""

    name = "membership"
    local = True

    rounds: int | None = Field(None, ge=2)
    """How many rounds it reads. The default is all."""
    reference_steps: int = Field(1000, ge=0)
    """Steps of training for the reference model, on auxiliary images. 0 uses none."""

    def rounds_needed(self, defense: Defense, images: int, rounds: int) -> int:
        return min(self.rounds or rounds, rounds)

    def score(self, view: View, candidates: Examples) -> Tensor:
        tracked = track(view, self.rounds)
        margins = _margins(view.model, tracked.state, candidates)
        if view.auxiliary is None or not self.reference_steps:
            return margins
        start = tracked.state if view.start is None else view.start
        reference = _margins(view.model, self._reference(view, view.auxiliary, start), candidates)
        # Remove the part of each margin that only says how easy the image is.
        reference = reference - reference.mean()
        return margins - reference * (reference @ margins) / (reference @ reference + 1e-30)

    def _reference(self, view: View, auxiliary: Examples, start: Tensor) -> Tensor:
        weights = start.clone()[None]
        batches = torch.randint(
            len(auxiliary.labels), (self.reference_steps, 1, _BATCH), generator=view.generator()
        )
        for index in batches:
            weights -= _STEP * view.model.gradient(weights, auxiliary.images[index], auxiliary.labels[index])
        return weights[0]
