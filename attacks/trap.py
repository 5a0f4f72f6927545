"""A neighbour that steers the victim's model until single images show in its steps.

Pasquini, Raynal and Troncoso ("On the (In)security of Peer-to-Peer Decentralized Machine Learning", 2023)
showed that one neighbour can choose an agent's model, and Boenisch et al. ("When the Curious Abandon
Honesty", 2023) that chosen weights isolate images. This liar lies before it hears a round's other messages.
"""

from torch import Tensor

from gossipleak.attacks.active import state_override
from gossipleak.attacks.active.latches import Latches
from gossipleak.attacks.active.single_steps import SingleSteps
from gossipleak.attacks.active.trap_layer import TrapLayer, layers_of
from gossipleak.attacks.interface.attack import register
from gossipleak.attacks.interface.lying import Link, LyingAttack, Turn
from gossipleak.attacks.interface.read_plan import Doubt, ReadPlan
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.gossip.network.wire import Message
from gossipleak.gossip.rounds.observer import Observer
from gossipleak.gossip.rounds.run import Run

_FEWEST_AUXILIARY = 50


class _SecretFinder(Observer):
    """Whether neighbours share secrets, with which a liar could take some of the victim's noise away."""

    insiders = (0,)
    found = False

    def knew(self, k: int, agent: int, name: str, values: Tensor) -> None:
        self.found |= name.startswith("secret")

    @classmethod
    def finds(cls, view: View) -> bool:
        finder = cls()
        Run.dry(view.defense, view.graph, view.model.layout.values(), view.training, finder).play(0)
        return finder.found


def _kind(found: state_override.StateOverride) -> type[TrapLayer]:
    return SingleSteps if found.exact else Latches


@register
class Trap(LyingAttack):
    """An active attack: it sets trap weights, so that each of the victim's hidden units reveals one image."""

    name = "trap"
    local = True
    selective = True

    gentle: bool = False
    """Take only a quarter of the hidden units, so that the victim's model goes on working."""

    def read_plan(self, view: View) -> ReadPlan:
        layers_of(view.model)
        if view.auxiliary is None or len(view.auxiliary.labels) < _FEWEST_AUXILIARY:
            raise Unsupported(f"{_FEWEST_AUXILIARY} auxiliary images or more")
        liars = set(view.threat.insiders(view.graph, view.victim))
        if not any(liars & set(view.graph.at(k).neighbours(view.victim)) for k in range(view.rounds)):
            raise Unsupported("a malicious agent among the victim's neighbours")
        found = state_override.find(view)
        rounds = _kind(found).rounds_needed(view, found, self.gentle)
        return ReadPlan(rounds, self.local, self._doubt(view, found))

    def lie(self, view: View, turn: Turn) -> dict[Link, Message]:
        if turn.round >= view.rounds:
            return {}
        if turn.round == 0:
            turn.memory["trap_layer"] = self._trap_layer(view)
        trap_layer: TrapLayer = turn.memory["trap_layer"]
        if turn.round:
            trap_layer.hear(turn.heard)
        told = {}
        for liar, values in trap_layer.lies(turn.round).items():
            link = liar, view.victim
            honest = turn.honest[link].values()[0]
            told[link] = turn.nearest(link, honest.index_copy_(0, trap_layer.places, values))
        return told

    def reconstruct(self, view: View) -> Tensor:
        trap_layer = self._trap_layer(view)
        for heard in view.stream():
            trap_layer.hear(heard)
        pixels = trap_layer.layer.images(trap_layer.caught()[: view.images])
        return pixels.clamp(0, 1).view(-1, *view.model.shape)

    def _trap_layer(self, view: View) -> TrapLayer:
        found = state_override.find(view)
        return _kind(found)(view, found, self.gentle)

    def _doubt(self, view: View, found: state_override.StateOverride) -> Doubt | None:
        if self.gentle:
            return Doubt.GENTLE
        if _SecretFinder.finds(view):
            return Doubt.SECRETS_UNUSED
        if not view.training.plain:
            return Doubt.LOCAL_STEPS
        return None if found.exact else Doubt.COARSE
