"""Guessing which canaries joined the victim's images."""

from typing import Literal

from gossipleak.attacks.interface.attack import register
from gossipleak.attacks.membership import Membership


@register
class Canary(Membership):
    """The one-run audit."""

    name = "canary"

    canaries: int = 400
    kind: Literal["worst-case", "ordinary"] = "worst-case"
    guesses: int = 200
