"""The keys that tell rows apart: what a user may call them, and how they and their values read.

A row's identity maps each key that applies to it to a value. The keys are its columns, such as "model" and
"defense"; its settings, such as "training.rounds"; and options, such as "defense.r" and "attack.rounds".
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from gossipleak.benchmark.inputs.attack_plan import settings
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.judging import metrics
from gossipleak.benchmark.judging.columns import Row, spelt
from gossipleak.benchmark.reporting import cells, phrases
from gossipleak.benchmark.reporting.names import Names
from gossipleak.gossip.errors import InputError, unknown
from gossipleak.gossip.network.threats import THREATS
from gossipleak.gossip.rules.algorithm import DEFENSES

OWNERS = ("defense", "attack", "threat")  # each is named with its options
NAMED = (*OWNERS, "setting", "scene")  # the keys that stand for several
_SCENERY = ("run", "model", "victim_images", "labels")
_ALIASES = {"victim.images": "victim_images", "images": "victim_images", "victim.labels": "labels"}
_DEFAULTS = {key: x for key, x in settings(Setup()).items() if key not in ("model", *_ALIASES)}
_DOTTED = {key.rpartition(".")[2]: key for key in _DEFAULTS}
ALL = "all"  # the images of a victim that holds a full share


def _hashable(value: Any) -> Any:
    if isinstance(value, bool | list | Mapping):
        return spelt(value)
    return None if isinstance(value, float) and math.isnan(value) else value


def identity(row: Row, names: Names) -> dict[str, Any]:
    found = {key: row[key] for key in (*_SCENERY, "defense") if key in row}
    if pd.isna(found.get("victim_images", 0)):
        found["victim_images"] = ALL
    found |= _DEFAULTS if "model" in row else {}  # for the settings that an older release lacked
    found |= {_DOTTED.get(key, f"convex.{key}"): value for key, value in names.settings(row).items()}
    found |= {f"defense.{key}": value for key, value in names.defense_options(row).items()}
    if "threat" in row:
        found["threat"], options = names.threat(row["threat"] or "eavesdropper")
        fields = THREATS.classes[found["threat"]].model_fields if found["threat"] in THREATS.classes else {}
        defaults = {key: field.default for key, field in fields.items()}
        found |= {f"threat.{key}": value for key, value in {**defaults, **options}.items()}
    if row.get("attack"):
        found["attack"] = row["attack"]
        found |= {f"attack.{key}": value for key, value in names.attack_options(row).items()}
    return {key: _hashable(value) for key, value in found.items()}


def is_unusual(key: str, value: Any) -> bool:
    """Whether it is a setting that does not have its default."""
    return bool(value != _hashable({**_DEFAULTS, "labels": "inferred"}.get(key, value)))


def owner(key: str) -> str:
    """Such as "defense" for "defense.r", or nothing for what is no option."""
    head, dot, _ = key.partition(".")
    return head if dot and head in OWNERS else ""


def root(key: str) -> str:
    """An option's owner, or any other key itself."""
    return owner(key) or key


def short(key: str) -> str:
    return key.rpartition(".")[2]


def is_setting(key: str) -> bool:
    return key in _DEFAULTS or key.startswith("convex.")


def covers(shown: Collection[str], key: str) -> bool:
    """Whether a reader who sees the keys `shown` also sees this one."""
    in_scene = is_setting(key) or key in _SCENERY or root(key) == "threat"
    by_setting = is_setting(key) and "setting" in shown
    return key in shown or owner(key) in shown or by_setting or (in_scene and "scene" in shown)


def differing(identities: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The keys that have several values among the rows to which they apply."""
    values: dict[str, dict[Any, None]] = {}
    for one in identities:
        for key, value in one.items():
            values.setdefault(key, {})[value] = None
    for key in values:  # a convex suite does not record a setting that has no value
        if is_setting(key) and any(key not in one for one in identities):
            values[key][None] = None
    return {key: list(own) for key, own in values.items() if len(own) > 1}


def resolve(word: str, identities: Sequence[Mapping[str, Any]], columns: Collection[str]) -> str:
    """The key that a user means. Of several with one short name, it is the one that the results vary."""
    name = word.strip().replace("-", "_")
    known = dict.fromkeys(key for one in identities for key in one)
    spelt_as = {spelling for key in known for spelling in (key, short(key))}
    if name not in spelt_as:  # an option may have a capital, and so may a slip
        name = next((one for one in sorted(spelt_as) if one.casefold() == name.casefold()), name.casefold())
    name = _ALIASES.get(name, name)
    if name in known or name in ("setting", "scene"):
        return name
    alike = [key for key in known if short(key) == name]
    varied = [key for key in differing(identities) if key in alike]
    if len(varied) > 1:
        raise InputError(f"The key {word!r} may mean {phrases.listed(varied, 'or')}. Write one of those.")
    if varied or alike:
        return (varied or alike)[0]
    if (column := name.removeprefix("column.")) in columns:
        return column
    raise unknown("key", word, {*map(short, known), "setting", "scene", *columns})


def typed(value: Any) -> str:
    """As a user would type it."""
    return "none" if value is None else spelt(value)


def matches(key: str, value: Any, wanted: str) -> bool:
    if key == "defense":
        return DEFENSES.canonical(value) == DEFENSES.canonical(wanted.strip())
    with suppress(TypeError, ValueError):
        return math.isclose(float(value), float(wanted))
    value_text, wanted_text = (text.strip().casefold().replace("_", "-") for text in (typed(value), wanted))
    return value_text == wanted_text


def listing(values: Iterable[Any], most: int = 8) -> str:
    texts = [cells.one_line(typed(value)) or '""' for value in values]
    return ", ".join(texts[:most]) + (", ..." if texts[most:] else "")


def heading(key: str) -> str:
    if key in ("attack.rounds", "training.rounds"):
        return "rounds read" if owner(key) else "rounds trained"
    if key in ("data.source", "victim.agent", "defense.eta"):
        return {"source": "data", "agent": "victim", "eta": "step size"}[short(key)]
    return short(key).replace("_", " ") if "." in key else metrics.of(key).text


def text(key: str, value: Any) -> str:
    """A value under its key's heading. Blank where the key does not apply."""
    if value is None:
        return ""
    if key == "model":
        return cells.one_line(phrases.model(value))
    if key == "data.source":
        return cells.one_line(phrases.setting("source", value))
    return f"{value:g}" if isinstance(value, float) else cells.one_line(value)


def phrase(key: str, value: Any) -> str:
    """A value where no heading says what it is."""
    if value is None or key in (*NAMED, "run", "model"):
        return text(key, value)
    if key == "victim_images":
        return phrases.images_held(math.nan if value == ALL else value)
    if is_setting(key):
        return cells.one_line(phrases.setting(short(key), value))
    if owner(key) and key != "attack.rounds":
        return cells.one_line(phrases.option(short(key), value))
    return f"{heading(key)} = {text(key, value)}"
