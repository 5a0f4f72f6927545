"""Reasons to doubt a plan, which are shown before it runs and in its report."""

from collections.abc import Collection, Iterable, Iterator

from gossipleak.benchmark.inputs import plugins, topology
from gossipleak.benchmark.inputs.attack_plan import Cell
from gossipleak.gossip.rules import profile
from gossipleak.gossip.rules.algorithm import Algorithm
from gossipleak.gossip.rules.defense import Defense

_TRIED_ROUNDS = 4
_LARGE_ADAM_STEP = 0.03


def of_defenses(defenses: Iterable[Algorithm]) -> list[str]:
    rules = [rule for defense in defenses for rule in (defense, defense.local) if rule]
    return list(dict.fromkeys(f"{rule.name}: {text}" for rule in rules for text in _own(rule)))


def _own(rule: Algorithm) -> list[str]:
    try:
        given = rule.cautions() or []
        return [given] if isinstance(given, str) else list(map(str, given))
    except Exception as error:
        return [f"its cautions() failed ({type(error).__name__}: {error})."]


def of_cells(cells: Collection[Cell]) -> list[str]:
    blueprints = {id(cell.world.blueprint): cell.world.blueprint for cell in cells}
    found = [text for blueprint in blueprints.values() for text in blueprint.cautions()]
    for cell in cells:
        found += [*cell.world.data.cautions, *topology.cautions(cell.world.graph)]
        found += [*of_defenses([cell.defense]), *_of_training(cell), *_of_pool(cell), *_of_clipping(cell)]
        found += [*_of_drift(cell), *_of_profile(cell)]
    return list(dict.fromkeys(found))


def _of_clipping(cell: Cell) -> list[str]:
    """Raises InputError if examples cannot be clipped one by one at all."""
    rule = cell.defense.local or cell.defense
    if cell.world.setup.batchnorm == "batch" and (rule.defends_gradients or rule.poisson):
        return [f"{rule.name}: {text}" for text in cell.world.blueprint.per_example_cautions()]
    return []


def _of_drift(cell: Cell) -> Iterator[str]:
    apart = f"{cell.defense.name}: it never averages models, so here they never agree, and it may not learn."
    if not cell.defense.mixes_models and not cell.world.graph.complete:
        yield f'{apart} It is made for network.topology = "complete".'
    if not cell.defense.mixes_models and cell.world.setup.network.start == "private":
        yield f'{apart} It is made for network.start = "public".'


def _of_profile(cell: Cell) -> Iterator[str]:
    if all(map(plugins.is_builtin, plugins.classes_of(cell.defense))):
        return
    if profile.asks_a_stream_twice(cell.calibrated, cell.facts):
        yield (
            f"{cell.defense.name}: it asks one stream of draws twice, and gets the same numbers both times. "
            "For independent ones, use draws.fork(place)."
        )
    if failure := profile.measure(cell.calibrated, cell.facts.training).failure:
        yield (
            f"{cell.defense.name}: its code failed on a made-up model of another size ({failure}), so "
            "attacks read its messages with a fitted filter and not in closed form."
        )


def _of_pool(cell: Cell) -> Iterator[str]:
    trials, roles = max((probe.trials for probe in cell.probes), default=0), cell.world.roles()
    if trials > (victims := roles.distinct_victims()):
        yield (
            f"Trials reuse some of the pool's {len(roles.pool)} images, so intervals count {victims} "
            f"distinct victims, and not {trials} trials."
        )


def _of_training(cell: Cell) -> Iterator[str]:
    defense, training = cell.defense, cell.world.setup.training
    if training.sampling == "epochs" and defense.sampling_under(training) == "poisson":
        yield f"{defense.name}: its bound needs Poisson sampling, so it does not use training.sampling."
    if not training.plain and not _trains_locally(cell):
        yield f"{defense.name}: it never calls agents.train(), so local steps and momentum do nothing."
    elif training.is_adam and _first_step(defense) > _LARGE_ADAM_STEP:
        yield f"{defense.name}: a step of {_first_step(defense):g} is very large for Adam. Try about 0.001."


def _first_step(defense: Algorithm) -> float:
    eta = getattr(defense, "eta", 0.0)
    try:
        return float(defense.step(0) if isinstance(defense, Defense) else eta)
    except Exception:  # a faulty plug-in: its own trials will fail, and tell why
        return 0.0


def _trains_locally(cell: Cell) -> bool:
    try:
        return profile.dry_run(cell.defense, cell.facts, _TRIED_ROUNDS).trained
    except Exception:  # likewise
        return True
