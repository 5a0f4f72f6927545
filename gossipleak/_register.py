"""One decorator for both kinds of plug-in."""

from typing import TypeVar

from gossipleak.attacks.interface.attack import ATTACKS, Attack
from gossipleak.gossip.algorithm import DEFENSES
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.errors import InputError

Plugin = TypeVar("Plugin", bound=type[Attack] | type[Defense])


def register(plugin: Plugin) -> Plugin:
    """Class decorator that makes an attack or a defense available to suites under its `name`."""
    if isinstance(plugin, type) and issubclass(plugin, Attack):
        ATTACKS.add(plugin)
    elif isinstance(plugin, type) and issubclass(plugin, Defense):
        DEFENSES.add(plugin)
    else:
        raise InputError(f"@register takes a subclass of Attack, Inversion or Defense, not {plugin!r}.")
    return plugin
