"""From a simulation to transcript files, and from a transcript to the view of one adversary."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path

import torch

from gossipleak.attacks.interface.view import Examples, Round, View
from gossipleak.benchmark.inputs import topology
from gossipleak.benchmark.inputs.models.blueprint import fixed
from gossipleak.benchmark.training.simulator import Simulation
from gossipleak.benchmark.training.transcript.layout import Header, PublicTensors
from gossipleak.benchmark.training.transcript.reader import Transcript
from gossipleak.benchmark.training.transcript.writer import Writer
from gossipleak.gossip.defense import DEFENSES
from gossipleak.gossip.model import Model
from gossipleak.gossip.threats import Threat
from gossipleak.gossip.wire import Message


def _writers(simulation: Simulation, paths: Sequence[Path]) -> list[Writer]:
    world, model = simulation.world, simulation.model
    victim = world.setup.victim.agent
    header = Header(
        model=world.blueprint.label,
        shape=list(model.shape),
        classes=world.data.classes,
        size=model.size,
        batchnorm=world.setup.batchnorm,
        defense=simulation.defense.name,
        options=simulation.defense.model_dump(mode="json"),
        agents=world.graph.agents,
        links=[list(link) for link in world.graph.links],
        batch_size=world.setup.training.batch_size,
        victim=victim,
        images=len(simulation.deals[0].shards[victim]),
    )
    starts = [None] * len(paths) if simulation.start is None else list(simulation.start)
    public = fixed(model.module)
    return [Writer(path, header, PublicTensors(start, public)) for path, start in zip(paths, starts)]


def states_of(path: Path) -> Path:
    """Insiders' states are kept in a scratch file of their own, so that a transcript never holds a state."""
    return path.with_suffix(".states")


def record(
    simulation: Simulation,
    rounds: int,
    paths: Sequence[Path],
    senders: Collection[int],
    insiders: Collection[int] = (),
) -> None:
    """Write one transcript for each trial, with the messages of `senders`."""
    writers = _writers(simulation, paths)
    state_files = _writers(simulation, [states_of(path) for path in paths]) if insiders else []
    try:
        for k, message in simulation.rounds(rounds, finish=False):
            states = Message(simulation.gossip.state.flatten(0, 1))
            for trial in (trial for trial, stop in enumerate(simulation.stops) if not stop):
                if message is not None:
                    for agent in senders:
                        writers[trial].write(k, agent, message, agent * len(paths) + trial)
                for agent in insiders:
                    state_files[trial].write(k, agent, states, agent * len(paths) + trial)
    finally:
        for writer, stop in zip(writers + state_files, simulation.stops * 2):
            writer.close(stop.round if stop else rounds)


@dataclass(frozen=True)
class Grants:
    """What an adversary is given beside the messages."""

    auxiliary: Examples | None = None
    labels: Sequence[int] | None = None
    insiders: Mapping[int, Examples] | None = None


def view(
    transcript: Transcript, model: Model, threat: Threat, grants: Grants, rounds: int, local: bool = False
) -> View:
    """The first `rounds` rounds as `threat` hears them; only the victim and its neighbours if `local`."""
    header, start = transcript.header, transcript.public.start
    graph = topology.from_links(header.links, header.agents)
    heard = set(threat.senders(graph, header.victim))
    if local:
        heard &= {header.victim, *graph.neighbours(header.victim)}
    rounds = min(rounds, transcript.rounds)
    insiders = dict(grants.insiders or {})

    def read(senders: Collection[int] | None) -> Iterator[Round]:
        wanted = heard if senders is None else heard.intersection(senders)
        messages = transcript.read(lambda k, sender: sender in wanted and threat.listens(k))
        states = (
            Transcript(states_of(transcript.path)).read(lambda _, agent: agent in insiders)
            if insiders
            else repeat({})
        )
        for k, parts in enumerate(zip(messages, states)):
            yield Round(k, *({agent: x.to(model.device) for agent, x in part.items()} for part in parts))

    return View(
        model=model,
        defense=DEFENSES.build(header.defense, header.options),
        graph=graph,
        victim=header.victim,
        start=None if start is None else start.to(model.device, copy=True),
        images=header.images,
        batch_size=header.batch_size,
        rounds=rounds,
        _read=read,
        auxiliary=grants.auxiliary,
        labels=None if grants.labels is None else torch.tensor(sorted(grants.labels), device=model.device),
        insiders=insiders,
    )
