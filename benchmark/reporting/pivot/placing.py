"""One fact to each cell or point, with a refusal where rows would mix, and notes on what stays unseen."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from gossipleak.benchmark.judging import metrics, proofs
from gossipleak.benchmark.judging.columns import ACCURACIES
from gossipleak.benchmark.reporting import phrases
from gossipleak.benchmark.reporting.names import PLAIN
from gossipleak.benchmark.reporting.parts import STANDINGS
from gossipleak.benchmark.reporting.pivot import keys
from gossipleak.benchmark.reporting.pivot.facts import Fact, Facts, Series
from gossipleak.gossip.errors import InputError

_KINDS = ("model", "victim_images", "data.source", *keys.OWNERS)  # so telling that they must be in sight
_ALWAYS_STATED = (
    *("model", "victim_images", "defense", "threat", "data.source"),
    *("network.topology", "network.agents", "training.rounds", "training.batch_size"),
)


def _differing(facts: Iterable[Fact]) -> dict[str, list[Any]]:
    return keys.differing([fact.identity for fact in facts])


def _differences(differing: Mapping[str, list[Any]], chosen: Sequence[str]) -> str:
    """An option that differs along with its owner goes without saying."""
    return "; ".join(
        f"{key} ({keys.listing(differing[key])})" for key in chosen if keys.owner(key) not in chosen
    )


def _mixture(facts: Sequence[Fact], mixed: Sequence[str], what: str, flags: str) -> InputError:
    if not mixed:
        return InputError(f"{what} would mix rows that differ in attack_options. Add that to {flags}.")
    differing = _differing(facts)
    key = next(key for key in mixed if keys.owner(key) not in mixed)
    together = " The key setting stands for all settings." if sum(map(keys.is_setting, mixed)) > 1 else ""
    return InputError(
        f"{what} would mix rows that differ in {_differences(differing, mixed)}. Add {key} to {flags}, "
        f"or choose one, as in --where {key}={keys.listing(differing[key][:1])}.{together}"
    )


def cells_of(series: Series, shown: Sequence[str], is_cost: bool, what: str, flags: str) -> dict[Any, Fact]:
    """The one fact at each combination of the keys `shown`. `what` they make up is named in an error."""
    repeating = ("attack", "threat") if is_cost else ()
    for run in dict.fromkeys(fact.at("run") for fact in series.facts):  # a folder's name may say what differs
        facts = [fact for fact in series.facts if "run" not in shown or fact.at("run") == run]
        unseen = [key for key in _differing(facts) if not keys.covers(shown, key) and key not in repeating]
        if set(unseen) & set(_KINDS):
            raise _mixture(facts, unseen, f"{what} of {series.word}", flags)
    found = defaultdict(list)
    for fact in series.facts:
        found[tuple(map(fact.at, shown))].append(fact)
    for facts in found.values():
        mixed = list(_differing(facts))
        if len({fact.value for fact in facts}) > 1 or any(keys.root(key) not in repeating for key in mixed):
            raise _mixture(facts, mixed, f"{what} of {series.word}", flags)
    return {place: facts[0] for place, facts in found.items()}


def _origins(all_series: Sequence[Series], shown: Sequence[str], source: Facts) -> Iterator[str]:
    """Which values are means that we took, and which attack gave them."""
    remarks = defaultdict(list)
    for series in all_series:
        name = metrics.of(series.column).text
        if counts := sorted({fact.trials for fact in series.facts} - {0}):
            amount = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
            remarks[f"Means over the {amount} trials in {series.table}.csv that gave a value"].append(name)
        if series.failed:
            remarks[
                f"No result, so privacy is not shown, in some rows of {phrases.listed(series.failed)}"
            ].append(name)
        attacks = dict.fromkeys(fact.at("attack") for fact in series.facts if "attack" in fact.identity)
        if attacks and "attack" not in shown and not source.is_cost(series.column):
            remarks[f"Under {phrases.listed(attacks)}"].append(name)
    return (f"{remark}: {phrases.listed(names)}." for remark, names in remarks.items())


def _deltas(all_series: Sequence[Series], source: Facts) -> list[str]:
    """Wherever an epsilon is in sight, as a value or in a defense's name."""
    deltas = []
    for series in all_series:
        for fact in series.facts if series.table != STANDINGS else ():
            if "epsilon" in series.column or fact.at("defense.epsilon") is not None:
                deltas.append(source.cost(fact.row, "epsilon_delta"))
                deltas += [proofs.DELTA] if series.column == "epsilon_lower" and not deltas[-1] > 0 else []
    return phrases.deltas(pd.Series(deltas, dtype=float))


def notes(all_series: Sequence[Series], shown: Sequence[str], source: Facts) -> Iterator[str]:
    """What a reader cannot see: the origin of each value, and the keys with no place of their own."""
    if any(series.table == STANDINGS for series in all_series):  # its rows stand for several scenes each
        yield from source.headline.notes
    yield from dict.fromkeys(series.remark for series in all_series if series.remark)
    yield from _deltas(all_series, source)
    for series in all_series:
        if series.column in ACCURACIES and series.table != STANDINGS:
            yield from phrases.training_alone(
                pd.Series([fact.row.get("alone_accuracy") for fact in series.facts], dtype=float)
            )
    yield from source.names.warnings()
    yield from _origins(all_series, shown, source)
    facts = [fact for series in all_series for fact in series.facts]
    differing = _differing(facts)
    hidden = [key for key in differing if not keys.covers(shown, key) and keys.root(key) != "attack"]
    if hidden:
        yield f"Rows also differ in {_differences(differing, hidden)}."
    varied = keys.differing(source.identities())
    stated = [
        facts[0].at(key) if key in keys.NAMED else keys.phrase(key, value)
        for key, value in facts[0].identity.items()
        if key in _ALWAYS_STATED
        or keys.is_unusual(key, value)
        or (key in varied and not keys.owner(key) and key != "attack")
        if key not in (*differing, *shown) and (keys.short(key), value) not in PLAIN.items()
    ]
    if any(stated) and all(series.table != STANDINGS for series in all_series):
        yield f"In every row: {', '.join(filter(None, stated))}."
