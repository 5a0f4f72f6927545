"""The interfaces of an attack, and the registry that suites find them in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

from torch import Tensor

from gossipleak.attacks.interface.view import Examples, View
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.options import Component, Registry


@dataclass(frozen=True)
class Guess:
    """Images, with what the attack knows about how it did. A bare tensor of images will do as well."""

    images: Tensor  # (view.images, C, H, W), in any order
    residual: float = math.nan  # its own final loss: 0 explains the messages in full, 1 not at all
    gradient_norm: float = math.nan
    history: Mapping[int, Tensor] = field(default_factory=dict)  # iteration -> images


class Attack(Component):
    """Rebuilds the victim's images. Define `reconstruct`, or `reconstruct_many` to batch over trials."""

    local: ClassVar[bool] = False
    """It reads only the messages of the victim and its neighbours, so nothing else need be recorded."""

    selective: ClassVar[bool] = False
    """It returns only the images that it is sure of, which may be fewer than the victim holds, or none."""

    def rounds_needed(self, defense: Defense, images: int, rounds: int) -> int:
        """How many of a run's `rounds` it reads. A trial is simulated no further."""
        return rounds

    def reconstruct(self, view: View) -> Tensor | Guess:
        raise NotImplementedError(f"{type(self).__name__} must define reconstruct(view).")

    def reconstruct_many(self, views: Sequence[View]) -> Sequence[Tensor | Guess]:
        """The views are trials of one cell: they differ only in their starts, messages and labels."""
        return [self.reconstruct(view) for view in views]


class MembershipAttack(Attack):
    """Tells the victim's images from others."""

    def score(self, view: View, candidates: Examples) -> Tensor:
        """(N,) higher for the candidates that the victim more likely holds."""
        raise NotImplementedError(f"{type(self).__name__} must define score(view, candidates).")


ATTACKS: Registry[Attack] = Registry("attack")
A = TypeVar("A", bound=type[Attack])


def register(attack: A) -> A:
    """Class decorator that makes an attack available to suites under its `name`."""
    ATTACKS.add(attack)
    return attack
