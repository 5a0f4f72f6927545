"""The referee of a lying attack: it shows the attack only what its threat has, and checks every lie."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from gossipleak.attacks.interface.lying import Link, LyingAttack, Turn
from gossipleak.attacks.interface.view import Round, View
from gossipleak.benchmark.judging.questions.question import InvalidAnswer
from gossipleak.benchmark.running import guard
from gossipleak.benchmark.training import utility, views
from gossipleak.benchmark.training.simulator import Simulation, Stop
from gossipleak.gossip.network import lies
from gossipleak.gossip.network.lies import Lie
from gossipleak.gossip.network.wire import Message
from gossipleak.gossip.rounds.observer import Exchange, Observer


@dataclass(frozen=True)
class Harm(utility.Accuracies):
    """The accuracies at the end of a trial, under the lie."""

    lies: int  # messages that were replaced


class ActiveAdversary(Observer):
    """Asks the attack for its lies in each exchange of one trial."""

    def __init__(self, attack: LyingAttack, view: View, local: bool, stops: list[Stop | None]) -> None:
        """`view` has no messages. If the attack fails or is refused, that ends the trial through `stops`."""
        self._attack, self._view, self._stops = attack, view, stops
        self._agents = view.threat.insiders(view.graph, view.victim)
        self._hears = views.hearing(view.threat, view.graph, view.victim, local)
        self.insiders = [] if local else self._agents
        self._heard = Round(-1, {})
        self._known: dict[int, dict[int, dict[str, Tensor]]] = {}  # of the present round alone, by insider
        self._memory: dict[str, Any] = {}
        self.told = 0
        self.failure: guard.Failure | None = None

    def knew(self, k: int, agent: int, name: str, values: Tensor) -> None:
        if agent in self.insiders:
            self._private(k)[agent][name] = values[0].clone()

    def lies(self, exchange: Exchange) -> Sequence[Lie]:
        if self._stops[0]:
            return ()
        told = guard.attempt(lambda: self._ask(exchange))
        if isinstance(told, guard.Failure):
            self.failure, self._stops[0] = told, Stop(exchange.round, "the attack failed")
            return ()
        self.told += len(told)
        return told

    def sent(self, exchange: Exchange) -> None:
        packets = [replace(packet, values=packet.values[0]) for packet in exchange.packets(self._hears)]
        self._heard = Round.of(exchange.round, packets, self._private(exchange.round))

    def harm(self, simulation: Simulation) -> Harm:
        return Harm(**asdict(utility.accuracies(simulation)), lies=self.told)

    def _private(self, k: int) -> dict[int, dict[str, Tensor]]:
        if k not in self._known:
            self._known = {k: defaultdict(dict)}
        return self._known[k]

    def _ask(self, exchange: Exchange) -> list[Lie]:
        parcels = exchange.parcels(lambda k, sender, receivers: sender in self._agents)
        honest = {(one.sender, receiver): one.message for one in parcels for receiver in one.receivers}
        # Copies, since an honest message is a view of all agents' messages, the victim's included.
        shown = {link: _copied(message, like=message) for link, message in honest.items()}
        private = self._private(exchange.round)
        turn = Turn(exchange.round, exchange.index, shown, self._heard, private, self._memory)
        answer = self._attack.lie(self._view, turn)
        if not isinstance(answer, Mapping | None):
            raise InvalidAnswer(f"lie() returned {type(answer).__name__}, not a dict from links to messages")
        return [_checked(link, told, honest) for link, told in (answer or {}).items()]


def _copied(message: Message, like: Message) -> Message:
    """With tensors of its own, and the code and the kind of scale of `like`."""
    device = like.symbols.device
    scale = message.scales().detach().to(device, copy=True) if isinstance(like.scale, Tensor) else like.scale
    return Message(message.symbols.detach().to(device, copy=True), like.code, scale)


def _checked(link: Link, told: Message, honest: Mapping[Link, Message]) -> Lie:
    if link not in honest:
        raise InvalidAnswer(
            f"a message from lie() was refused: {link} is none of the adversary's links, {sorted(honest)}"
        )
    if fault := lies.fault(honest[link], told):
        raise InvalidAnswer(f"a message from lie() was refused: {fault}")
    return Lie(*link, _copied(honest[link], like=honest[link]), _copied(told, like=honest[link]))
