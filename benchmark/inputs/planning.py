"""From a suite to its plan, with every file read and every choice checked before any work starts."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from gossipleak.attacks.canary import Canary
from gossipleak.attacks.gradient_matching.inversion import Inversion
from gossipleak.attacks.interface.attack import ATTACKS, Attack
from gossipleak.benchmark.inputs import cautions, convex, plugins
from gossipleak.benchmark.inputs.attack_plan import CONTROL, Cell, Plan, Probe, identity, is_control, settings
from gossipleak.benchmark.inputs.materials import Materials
from gossipleak.benchmark.inputs.own_metrics import METRICS, Metric
from gossipleak.benchmark.inputs.suite import sweeps
from gossipleak.benchmark.inputs.suite.reader import Part, Suite
from gossipleak.benchmark.inputs.suite.schema import LISTS, Setup
from gossipleak.benchmark.inputs.usercode import Source
from gossipleak.benchmark.inputs.world import World
from gossipleak.defenses.alone import Alone
from gossipleak.defenses.derivation import calibration
from gossipleak.defenses.dpsgd import DPSGD
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.network.threats import THREATS, Eavesdropper, Threat
from gossipleak.gossip.rounds.local_training import LocalTraining
from gossipleak.gossip.rules import profile
from gossipleak.gossip.rules.algorithm import DEFENSES, Algorithm
from gossipleak.gossip.rules.facts import PublicFacts

MAX_PLACES = 1000  # of the victim. Each simulates all agents, so the work grows with their square.

_ADAMS_STEP = 0.001  # torch's default. D-PSGD's own is for SGD, and Adam does not learn with it


@dataclass(frozen=True)
class _Product:
    """One part of a suite, with its sweeps expanded."""

    setups: list[Setup]
    defenses: list[Algorithm]
    threats: list[Threat]
    attacks: list[Attack]
    each_victim: bool


def with_plugins(parts: list[Part], files: Sequence[Source]) -> list[Part]:
    """A plug-in file that the suite never names joins it, with its default options."""
    parts = [dict(part) for part in parts]
    entries = [entry for part, key in product(parts, LISTS) for entry in part.get(key, [])]
    stacked = [entry["local"] for entry in entries if "local" in entry]
    named = {str(x.get("name") if isinstance(x, dict) else x).casefold() for x in entries + stacked}
    for defined in map(plugins.defined_in, files):
        kinds = [kind for kind in defined if not issubclass(kind, Metric)]
        if not any(kind.name.casefold() in named for kind in kinds):
            for part, kind in product(parts, kinds):
                key = "attacks" if issubclass(kind, Attack) else "defenses"
                part[key] = [*part.get(key, [{"name": LISTS[key]}]), {"name": kind.name}]
    return parts


def _expand(part: Part, beside: Sequence[Algorithm]) -> _Product:
    if sweeps.section(part, "convex"):
        raise InputError('[convex] belongs to a convex suite. Add kind = "convex", or remove the table.')
    each_victim = str(part.get("victim.agent")).strip().lower() == "each"
    setups = sweeps.setups(part | {"victim.agent": 0} if each_victim else part)
    defenses = sweeps.components(part, "defenses", DEFENSES)
    threats, attacks = (
        sweeps.components(part, "threats", THREATS),
        sweeps.components(part, "attacks", ATTACKS),
    )
    if not defenses or not threats:
        raise InputError("The suite has an empty list of defenses or threats. Add one, or remove the key.")
    defenses = [*(other for other in beside if other not in defenses), *defenses]
    return _Product(setups, defenses, threats, attacks, each_victim)


def _with_control(part: _Product, training: LocalTraining) -> list[Algorithm]:
    """The part's defenses. If they are attacked and lack the control, it joins with a step that learns."""
    if not part.attacks or any(is_control(defense.name, defense.changed()) for defense in part.defenses):
        return part.defenses
    return [DEFENSES.build(CONTROL, {"eta": _ADAMS_STEP} if training.is_adam else {}), *part.defenses]


def _check_size(products: Sequence[_Product]) -> None:
    cells = trials = 0
    for one in products:
        places = sum(setup.network.agents if one.each_victim else 1 for setup in one.setups)
        probes, defenses = len(one.threats) * len(one.attacks), len(_with_control(one, LocalTraining()))
        cells += places * defenses * max(1, probes)
        trials += places * max(setup.trials for setup in one.setups) * defenses * probes
    sweeps.check_cells(cells)
    sweeps.check_trials(trials)


def _places(world: World, part: _Product) -> Iterator[tuple[World, list[Threat]]]:
    """The world for each place of the victim, and the threats that apply there."""
    if not part.each_victim:
        yield world, part.threats
        return
    if world.graph.agents > MAX_PLACES:
        raise InputError(
            f'victim.agent = "each" would simulate all {world.graph.agents:,} agents once for each of them, '
            f"past the limit of {MAX_PLACES:,} agents. List the victims, as in victim.agent = [0, 10, 100]."
        )
    for agent in range(world.graph.agents):
        victim = world.setup.victim.model_copy(update={"agent": agent})
        if threats := [threat for threat in part.threats if agent not in threat.insiders(world.graph, agent)]:
            yield replace(world, setup=world.setup.model_copy(update={"victim": victim})), threats


def _probe(world: World, threat: Threat, attack: Attack) -> Probe:
    setup = world.setup
    if isinstance(attack, Inversion) and attack.round + 2 > setup.training.rounds:
        raise InputError(
            f"{attack.name} attacks round {attack.round}, which takes {attack.round + 2} rounds of messages, "
            f"and training has {setup.training.rounds}. Raise training.rounds."
        )
    return Probe(threat, attack, setup.trials)


def build(suite: Suite, files: list[Source], room: float = math.inf) -> Plan:
    beside = sweeps.components({"defenses": suite.beside}, "defenses", DEFENSES)
    products: list[_Product] = []
    for keys in suite.parts:
        products.append(_expand(keys, beside))
        _check_size(products)
    loaded, cells = Materials(room), dict[str, Cell]()
    for part in products:
        for setup in part.setups:
            for world, threats in _places(loaded.world(setup), part):
                for threat in threats:
                    threat.check(world.graph, world.setup.victim.agent)
                probes = [_probe(world, threat, attack) for threat in threats for attack in part.attacks]
                for defense in _with_control(part, setup.training):
                    key = json.dumps([settings(world.setup), identity(defense)])
                    cell = cells.setdefault(key, Cell(world, loaded.model(world), defense, defense))
                    _join(cell, world, threats, probes)
                sweeps.check_cells(len(cells))  # a graph's file tells its size only now
    facts: dict[str, PublicFacts] = {}  # cells that differ only in their defense share them
    for cell in cells.values():
        cell.world = replace(cell.world, attacked=bool(cell.probes))
        if not len(cell.world.roles().tuning) and cell.world.setup.training.evaluate == "tuning":
            raise InputError(
                "The data set has under ten images a class, so none for tuning. Remove training.evaluate."
            )
        cell.defense.check_graph(cell.world.graph)
        trials = max((probe.trials for probe in cell.probes), default=0)
        if (key := repr((cell.world.setup, trials))) not in facts:
            facts[key] = cell.world.facts(cell.model, trials)
        cell.facts = facts[key]
        if cell.defense.has_target() and (cell.defense.local or cell.defense).noise_option:
            cell.calibrated = calibration.calibrated(cell.defense, cell.facts)
        elif cell.defense.has_target():
            steps = profile.batches_drawn(cell.defense, cell.facts)
            cell.calibrated = cell.defense.calibrated(cell.facts.exposure(Eavesdropper(), steps))
    _audit_the_claims(list(cells.values()))
    warnings = suite.cautions() + cautions.of_cells(cells.values())
    return Plan(
        suite, list(cells.values()), files, warnings, _baselines(list(cells.values())), _metrics(suite, files)
    )


def _metrics(suite: Suite, files: Sequence[Source]) -> list[Metric]:
    """Those that the suite names, or else all that its plug-in files define."""
    defined = [kind.name for file in files for kind in plugins.defined_in(file) if issubclass(kind, Metric)]
    return list(
        {one.name: one for one in (METRICS.build(name, {}) for name in suite.metrics or defined)}.values()
    )


def _baselines(cells: Sequence[Cell]) -> list[Cell]:
    """Training alone in each setting, at D-PSGD's step size. It tells each cell where to find its own."""
    alike, added = defaultdict(list), list[Cell]()
    for place, cell in enumerate(cells):
        alike[json.dumps(settings(cell.world.setup))].append(place)
    for places in alike.values():
        found = next((place for place in places if type(cells[place].defense) is Alone), None)
        if found is None:
            first = next((cells[x] for x in places if type(cells[x].defense) is DPSGD), cells[places[0]])
            step = {"eta": first.defense.eta} if type(first.defense) is DPSGD else {}
            alone = Alone.parse(step, "training alone")
            added.append(Cell(_once(first.world), first.model, alone, alone))
            added[-1].facts, found = first.facts, len(cells) + len(added) - 1
        for place in places:
            cells[place].alone = found
    return added


def _once(world: World) -> World:
    training = world.setup.training.model_copy(update={"runs": 1})
    return replace(world, setup=world.setup.model_copy(update={"training": training}))


def _claims_a_bound(cell: Cell, threat: Threat) -> bool:
    exposure = cell.facts.exposure(threat, cell.facts.rounds * cell.facts.training.local_steps)
    try:
        return cell.calibrated.bound_against(exposure) is not None
    except Exception:  # a faulty plug-in's own rows will tell why
        return False


def _audit_the_claims(cells: Sequence[Cell]) -> None:
    """A canary of no set kind is a gradient where a bound is claimed. The control gets that audit too."""
    controls = [cell for cell in cells if is_control(cell.defense.name, cell.defense.changed())]
    for cell in cells:
        probes, cell.probes = cell.probes, []
        for probe in probes:
            audit = probe.attack.against_a_bound() if isinstance(probe.attack, Canary) else probe.attack
            if audit is probe.attack or not _claims_a_bound(cell, probe.threat):
                cell.add(probe)
                continue
            alike = [one for one in controls if settings(one.world.setup) == settings(cell.world.setup)]
            for audited in (cell, *alike):
                audited.add(replace(probe, attack=audit))


def _join(cell: Cell, world: World, threats: list[Threat], probes: list[Probe]) -> None:
    if world.setup.training.runs > cell.world.setup.training.runs:
        cell.world = world
    cell.threats += [threat for threat in threats if threat not in cell.threats]
    for probe in probes:
        cell.add(probe)


def of(
    suite: Suite, plugin_files: Sequence[str | Path] = (), room: float = math.inf
) -> Plan | convex.ConvexPlan:
    files = plugins.load([*suite.plugins, *plugin_files])
    parts = with_plugins(suite.parts, files)
    suite = replace(suite, parts=parts, plugins=[source.path for source in files])
    return convex.build(suite, files) if suite.kind == "convex" else build(suite, files, room)
