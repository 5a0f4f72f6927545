"""From a suite to cells, with every file read and every choice checked before any work starts."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import Any

from gossipleak.attacks.interface.attack import ATTACKS, Attack, MembershipAttack
from gossipleak.attacks.interface.inversion import Inversion
from gossipleak.benchmark.inputs import plugins, topology
from gossipleak.benchmark.inputs.data import sources
from gossipleak.benchmark.inputs.data.roles import Roles
from gossipleak.benchmark.inputs.models.blueprint import Blueprint
from gossipleak.benchmark.inputs.suite import sweeps
from gossipleak.benchmark.inputs.suite.reader import LISTS, Part, Suite
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.inputs.usercode import Source
from gossipleak.benchmark.training.simulator import World
from gossipleak.gossip.algorithm import DEFENSES
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.model import Model
from gossipleak.gossip.options import Component
from gossipleak.gossip.threats import THREATS, Threat

CONTROL = "dpsgd"
MAX_TRIALS = 1_000_000
# These say how much to measure. They change no trial, so cells that differ only in them are one.
_AMOUNTS: dict[str, Any] = {
    "trials": True,
    "transcripts": True,
    "training": {"runs", "checkpoints", "test_images"},
}


def identity(component: Component) -> str:
    return json.dumps([component.name, component.model_dump(mode="json")], sort_keys=True)


def settings(setup: Setup) -> dict[str, Any]:
    """The dotted keys that define a trial."""
    flat: dict[str, Any] = {}
    for key, value in setup.model_dump(exclude=_AMOUNTS).items():
        flat |= (
            {f"{key}.{name}": item for name, item in value.items()}
            if isinstance(value, dict)
            else {key: value}
        )
    return flat


def defense_cautions(defenses: Iterable[Defense]) -> list[str]:
    return list(
        dict.fromkeys(f"{defense.name}: {text}" for defense in defenses for text in defense.cautions())
    )


@dataclass(frozen=True)
class Probe:
    """One attack under one threat."""

    threat: Threat
    attack: Attack
    trials: int


@dataclass
class Cell:
    world: World
    model: Model
    defense: Defense
    probes: list[Probe] = field(default_factory=list)

    def add(self, probe: Probe) -> None:
        for place, other in enumerate(self.probes):
            if (identity(other.threat), identity(other.attack)) == (
                identity(probe.threat),
                identity(probe.attack),
            ):
                self.probes[place] = max(other, probe, key=lambda one: one.trials)
                return
        self.probes.append(probe)

    def rounds_read(self, probe: Probe) -> int:
        rounds, images = self.world.setup.training.rounds, int(self.world.setup.victim.images)
        try:
            needed = min(max(int(probe.attack.rounds_needed(self.defense, images, rounds)), 1), rounds)
        except Exception:  # a faulty plug-in: its own trials will fail, and tell why
            needed = 2
        # An attack that would be content with the first rounds must still get some if its tap begins later.
        return needed if any(map(probe.threat.listens, range(needed))) else rounds


@dataclass(frozen=True)
class Plan:
    suite: Suite
    cells: list[Cell]
    plugins: list[Source]

    def cautions(self) -> list[str]:
        found = defense_cautions(cell.defense for cell in self.cells)
        for cell in self.cells:
            held = max((probe.trials for probe in cell.probes), default=0) * cell.world.setup.victim.images
            if cell.probes and int(held) > len(pool := Roles(cell.world.data, cell.world.setup).pool):
                found.append(
                    f"Trials reuse some of the pool's {len(pool)} images, so intervals are too narrow."
                )
        return list(dict.fromkeys(found))


def with_plugins(parts: list[Part], files: Sequence[Source]) -> list[Part]:
    """A plug-in file that the suite never names joins it, with its default options."""
    parts = [dict(part) for part in parts]
    named = {entry["name"].casefold() for part, key in product(parts, LISTS) for entry in part.get(key, [])}
    for kinds in map(plugins.defined_in, files):
        if not any(kind.name.casefold() in named for kind in kinds):
            for part, kind in product(parts, kinds):
                key = "attacks" if issubclass(kind, Attack) else "defenses"
                part[key] = [*part.get(key, [{"name": LISTS[key]}]), {"name": kind.name}]
    return parts


def _check(world: World, probe: Probe) -> None:
    setup, attack = world.setup, probe.attack
    if setup.victim.images == "all":
        raise InputError(
            'victim.images = "all" is for suites with no attack. Give a number, or set attacks = [].'
        )
    probe.threat.senders(world.graph, setup.victim.agent)
    if isinstance(attack, Inversion) and attack.round + 2 > setup.training.rounds:
        raise InputError(
            f"{attack.name} attacks round {attack.round}, which takes {attack.round + 2} rounds of "
            "messages, and "
            f"training has {setup.training.rounds}. Raise training.rounds."
        )
    if isinstance(attack, MembershipAttack) and not Roles(world.data, setup).spare():
        raise InputError(
            f"{attack.name} needs twice as many non-members as the victim's {setup.victim.images} "
            "images, and the "
            "data set has too few. Lower victim.images."
        )


def build(suite: Suite, files: list[Source]) -> Plan:
    choices, count = [], 0
    for part in suite.parts:
        if sweeps.section(part, "convex"):
            raise InputError('[convex] belongs to a convex suite. Add kind = "convex", or remove the table.')
        setups, defenses = sweeps.setups(part), sweeps.components(part, "defenses", DEFENSES)
        threats, attacks = (
            sweeps.components(part, "threats", THREATS),
            sweeps.components(part, "attacks", ATTACKS),
        )
        if not defenses or not threats:
            raise InputError(
                "The suite has an empty list of defenses or threats. Add one, or remove the key."
            )
        if attacks and not any(defense.name == CONTROL for defense in defenses):
            defenses.insert(0, DEFENSES.build(CONTROL, {}))
        sweeps.check_cells(count := count + len(setups) * len(defenses) * max(1, len(threats) * len(attacks)))
        choices.append((setups, defenses, list(product(threats, attacks))))
    trials = sum(setup.trials * len(d) * len(pairs) for setups, d, pairs in choices for setup in setups)
    if trials > MAX_TRIALS:
        raise InputError(
            f"The suite has {trials:,} trials, past the limit of {MAX_TRIALS:,} trials. Split it."
        )

    load_data, blueprint_of, models = cache(sources.load), cache(Blueprint.of), {}
    cells: dict[str, Cell] = {}
    for setups, defenses, pairs in choices:
        for setup in setups:
            graph = topology.build(setup.network, setup.seed)
            if setup.victim.agent >= graph.agents:
                raise InputError(
                    f"victim.agent = {setup.victim.agent} is not one of agents 0 to {graph.agents - 1}."
                )
            setup = setup.model_copy(
                update={"network": setup.network.model_copy(update={"agents": graph.agents})}
            )
            data = load_data(setup.data.source, setup.data.resize)
            blueprint = blueprint_of(setup.model, data.shape, data.classes, setup.batchnorm, setup.weights)
            single = 1 in (setup.victim.images, setup.training.batch_size)
            if (id(blueprint), single) not in models:
                models[id(blueprint), single] = blueprint.checked(1 if single else 2)
            world = World(setup, data, blueprint, graph)
            Roles(data, setup)
            probes = [Probe(threat, attack, setup.trials) for threat, attack in pairs]
            for probe in probes:
                _check(world, probe)
            for defense in defenses:
                key = json.dumps([settings(setup), identity(defense)])
                cell = cells.setdefault(key, Cell(world, models[id(blueprint), single], defense))
                if setup.training.runs > cell.world.setup.training.runs:
                    cell.world = world
                for probe in probes:
                    cell.add(probe)
    return Plan(suite, list(cells.values()), files)
