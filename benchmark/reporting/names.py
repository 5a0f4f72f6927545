"""What to call each row of a result, so that people can tell it from the others."""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from gossipleak.benchmark.inputs.attack_plan import settings
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.judging.columns import ROW, SCENE, Row, records
from gossipleak.benchmark.judging.verdicts import is_saturated
from gossipleak.benchmark.reporting import phrases
from gossipleak.benchmark.reporting.phrases import Values
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.benchmark.running.output.sharing import cautions_without_paths
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.gossip.rules.algorithm import DEFENSES

_ALWAYS_STATED = ("source", "topology", "agents", "rounds", "batch_size")
PLAIN = {  # go unsaid
    "local_steps": 1,
    "momentum": 0,
    "reset_optimizer": False,
    "weight_decay": 0,
    "sampling": "replacement",
    "augment": False,
    "evaluate": "test",
}
_PLAIN_RULES = ("dpsgd", "unquantized", "train-then-average")  # no defense, unless under `local` or `wire`
UNDEFENDED = [phrases.family(name) for name in _PLAIN_RULES]  # as `family_name` has them
_TELLING = ("r", "noise", "epsilon", "local", "wire")  # the options that say how strong a defense is
_UNKNOWN = "default"  # a default that the manifest does not give


def _scene_key(row: Row) -> tuple[str, ...]:
    return tuple(str(float(row[key]) if key == "victim_images" else row[key]) for key in SCENE if key in row)


def _cell_key(row: Row) -> tuple[str, ...]:
    return (*_scene_key(row), row["defense"], f"{row['r']:g}", row["options"])


def _shared_settings(about: Manifest, run: str = "") -> dict[str, Any]:
    """What a row's `setting` leaves unsaid, under the short keys that it uses."""
    for name, part in about.compared.items():
        if run == name or run.startswith(f"{name}/"):
            return _shared_settings(part, run[len(name) + 1 :])
    return {key.rpartition(".")[2]: value for key, value in about.shared.items()}


def _resolved(about: Manifest, kind: str) -> Iterator[Values]:
    """Every defense or attack that was run, with all its options."""
    resolved = about.suite.get("resolved")
    entries = resolved.get(kind) if isinstance(resolved, dict) else None
    if isinstance(entries, list):
        yield from (entry for entry in entries if isinstance(entry, dict))
    for part in about.compared.values():
        yield from _resolved(part, kind)


def _cells(pairs: Iterable[tuple[Hashable, str]]) -> dict[Hashable, list[str]]:
    """The distinct cells of each group, from (group, cell) pairs."""
    found = defaultdict(list)
    for group, cell in dict.fromkeys(pairs):
        found[group].append(cell)
    return found


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _unsaid(owner: str, without: Collection[str]) -> list[str]:
    return [key.removeprefix(f"{owner}.") for key in without if key.startswith(f"{owner}.")]


class Names:
    """An option that any row sets is named in all comparable rows, also where it has its default."""

    def __init__(self, stored: Stored) -> None:
        self._about, self._cautions = stored.manifest, cautions_without_paths(stored.manifest)
        distinct = [
            table[[key for key in ROW if key in table]].drop_duplicates() for table in stored.tables.values()
        ]
        rows = [row for table in distinct for row in records(table)]
        attacked = [row for row in rows if "attack" in row]
        self._defenses = _cells((row["defense"], row["options"]) for row in rows)
        self._attacks = _cells((row["attack"], row["attack_options"]) for row in attacked)
        self._settings = _cells(((row["run"], row.get("model")), row.get("setting", "")) for row in rows)
        self._sizes_differ = any(row.get("victim_images", 1) != 1 for row in rows)
        self._labels_differ = any(row.get("labels") == "granted" for row in rows)
        self._threats_differ = any(row.get("threat", "eavesdropper") != "eavesdropper" for row in rows)
        runs = records(stored.tables["runs"]) if "runs" in stored.tables else []
        self._trained = {_scene_key(row): row["training_rounds"] for row in runs}
        self._saturation: dict[tuple[str, ...], float] = defaultdict(float)
        for row in runs or records(stored.tables["trials"]):
            key = _cell_key(row)
            self._saturation[key] = max(self._saturation[key], row.get("saturation", 0))
        self._defaults = {
            (kind, name): self._defaults_of(kind, str(name), cells)
            for kind, known in (("defenses", self._defenses), ("attacks", self._attacks))
            for name, cells in known.items()
        }

    def _values(self, cell: str) -> Values:
        return self._about.options.get(cell, {})

    def _keys(self, cells: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(key for cell in cells for key in self._values(cell)))

    def _defaults_of(self, kind: str, name: str, cells: Iterable[str]) -> Values:
        """Its class may be absent. But a cell has all but the defaults, so those were run and are in none."""
        changed = [pair for cell in cells for pair in self._values(cell).items()]
        entries = [entry for entry in _resolved(self._about, kind) if entry.get("name") == name]
        if not entries and kind == "defenses" and name in DEFENSES.classes:  # an audit lists none
            entries = [{key: field.default for key, field in DEFENSES.classes[name].model_fields.items()}]
        return {key: x for entry in entries for key, x in entry.items() if (key, x) not in changed}

    def threat(self, cell: str, without: Collection[str] = ()) -> tuple[str, Values]:
        """Its name and its options."""
        options = {key: x for key, x in self._values(cell).items() if key not in _unsaid("threat", without)}
        return options.pop("name", cell), options

    def settings(self, row: Row) -> Values:
        """Every setting of the row, under its short key."""
        return {**_shared_settings(self._about, row["run"]), **self._values(row.get("setting", ""))}

    def defense_options(self, row: Row) -> Values:
        """All that the row's defense has, the defaults too."""
        options = {"local": None, "wire": None, **self._defaults.get(("defenses", row["defense"]), {})}
        options |= ({} if pd.isna(row["r"]) else {"r": row["r"]}) | dict(self._values(row["options"]))
        if isinstance(local := options["local"], Mapping):  # the noise under it counts as its own
            lifted = {key: local[key] for key in ("noise", "epsilon") if key in local and key not in options}
            options |= lifted | {"local": {key: x for key, x in local.items() if key not in lifted}}
        if options.get("epsilon") is not None:
            options.pop("noise", None)  # it was calibrated, and is not the default
        return options

    def attack_options(self, row: Row) -> Values:
        """All that the row's attack has, with the `rounds` that it was allowed, if it reads many."""
        defaults = self._defaults.get(("attacks", row["attack"]), {})
        options = {**defaults, **self._values(row["attack_options"])}
        if options.get("estimator") == "difference":
            options.pop("rounds", None)
        return options | ({"rounds": self.rounds_heard(row)} if "rounds" in options else {})

    def rounds_heard(self, row: Row) -> float:
        """How many rounds the attack was allowed. It may have needed fewer."""
        trained = self._trained.get(_scene_key(row), math.nan)
        limit = self._values(row["attack_options"]).get("rounds")
        return min(float(limit), trained) if isinstance(limit, int) else trained

    def _defense(self, row: Row, without: Collection[str] = ()) -> str:
        name = row["defense"]
        defaults = self._defaults.get(("defenses", name), {})
        unknown = dict.fromkeys(["local", "epsilon", "wire"])
        shown: dict[str, Any] = {} if pd.isna(row["r"]) else {"r": f"{row['r']:g}"}
        shown |= {
            key: defaults.get(key, unknown.get(key, _UNKNOWN))
            for key in self._keys(self._defenses[name])
            if key != "r"
        }
        shown |= self._values(row["options"])
        words = phrases.defense(name, shown, defaults, _unsaid("defense", without))
        return f"{words} (saturated)" if self.is_saturated(row) else words

    def is_saturated(self, row: Row) -> bool:
        return is_saturated(self._saturation.get(_cell_key(row), 0))

    def warnings(self) -> list[str]:
        """All that bears on the figures, for under every table. They name no path."""
        found = [f"Warning: {text}" for text in self._cautions]
        if (most := max(self._saturation.values(), default=0)) > 0:
            found.append(
                f"Warning: in some runs up to {100 * most:.2g}% of the values lay beyond r, where the "
                "quantizer is biased."
                + " A row marked saturated is not the paper's algorithm."
                * is_saturated(most)
            )
        return found

    def _family(self, row: Row) -> str:
        options = self._values(row["options"])
        name = phrases.family(row["defense"], options)
        if row["defense"] not in _PLAIN_RULES:
            return name
        return phrases.defense(row["defense"], {key: options.get(key) for key in ("local", "wire")}, {})

    def _attack(self, row: Row, siblings: Iterable[str], without: Collection[str]) -> str:
        """`siblings` are the options with which the same attack was run in the same scene."""
        name = row["attack"]
        defaults = self._defaults.get(("attacks", name), {})
        shown = {key: defaults.get(key, _UNKNOWN) for key in self._keys(siblings)}
        shown |= self._values(row["attack_options"])
        if shown.get("estimator", defaults.get("estimator")) == "difference":
            shown.pop("rounds", None)
        shown = {key: value for key, value in shown.items() if key not in _unsaid("attack", without)}
        return phrases.attack(name, shown, self._trained.get(_scene_key(row), math.nan))

    def _setting(self, row: Row, without: Collection[str] = ()) -> list[str]:
        known = self.settings(row)
        swept = self._keys(self._settings[row["run"], row.get("model")])
        values = {key: known.get(key) for key in swept if key not in without}
        return [
            phrases.setting(key, value) for key, value in values.items() if (key, value) not in PLAIN.items()
        ]

    def _scene(self, row: Row, without: Collection[str] = ()) -> tuple[str, ...]:
        """The phrases that tell the row's scene and threat from others."""
        own = {"run": row["run"], "model": phrases.model(row.get("model", ""))}
        parts = [*(words for key, words in own.items() if key not in without), *self._setting(row, without)]
        if self._sizes_differ and "victim_images" not in without:
            parts.append(phrases.images_held(row["victim_images"]))
        if self._labels_differ and "labels" not in without:
            parts.append(f"labels {row['labels']}")
        if self._threats_differ and "threat" not in without:
            parts.append(phrases.threat(*self.threat(row.get("threat", ""), without)))
        return tuple(filter(None, parts))

    def label(self, frame: pd.DataFrame, without: Collection[str] = ()) -> pd.DataFrame:
        """`frame` with `scene_parts`, and X_name for X in scene, setting, defense, family, attack, threat.

        `without` has the keys that the names leave out, because an axis or a column shows them: columns,
        short settings, and options as in "defense.r".
        """
        rows = records(frame)
        scenes = [self._scene(row, without) for row in rows]
        columns = {
            "scene_parts": scenes,
            "scene_name": [", ".join(parts) for parts in scenes],
            "setting_name": [", ".join(self._setting(row, without)) for row in rows],
            "defense_name": [self._defense(row, without) for row in rows],
            "family_name": [self._family(row) for row in rows],
        }
        if "attack" in frame:
            groups = [(scene, row["threat"], row["attack"]) for scene, row in zip(scenes, rows)]
            siblings = _cells(zip(groups, frame["attack_options"]))
            columns["attack_name"] = [
                self._attack(row, siblings[group], without) for row, group in zip(rows, groups)
            ]
            columns["threat_name"] = [phrases.threat(*self.threat(row["threat"], without)) for row in rows]
        return frame.assign(
            **{name: pd.Series(cells, frame.index, object) for name, cells in columns.items()}
        )

    def briefly(self, rows: pd.DataFrame, without: Collection[str] = ()) -> list[str]:
        """Each row's defense, without the options that neither set its strength nor tell it from another."""
        options = [self.defense_options(row) for row in records(rows)]
        strengths = [repr([name, *map(own.get, _TELLING)]) for name, own in zip(rows["defense"], options)]
        alike: dict[str, list[Values]] = defaultdict(list)
        found = []
        for strength, own in zip(strengths, options):
            alike[strength] += [] if own in alike[strength] else [own]
        for row, own, twins in zip(records(rows), options, map(alike.__getitem__, strengths)):
            same = [key for key in own if key not in _TELLING and all(x.get(key) == own[key] for x in twins)]
            found.append(self._defense(row, [*without, *(f"defense.{key}" for key in same)]))
        return found

    def sweeps(self, rows: pd.DataFrame) -> tuple[list[str], list[int]]:
        """For each row: the name of its defense's sweep, and its place along that.

        Variants of a defense are one sweep if they differ only in numbers. A saturated one stands apart.
        """
        everything = records(rows)
        options = [{"name": row["defense"], **self.defense_options(row)} for row in everything]
        kinds = [
            repr([self.is_saturated(row), [pair for pair in own.items() if not _is_number(pair[1])]])
            for row, own in zip(everything, options)
        ]
        names, places = self.briefly(rows), [0] * len(rows)
        for kind in set(kinds):
            members = [place for place, other in enumerate(kinds) if other == kind]
            numbers = {
                key: [options[place].get(key, 0) for place in members]
                for key, x in options[members[0]].items()
                if _is_number(x)
            }
            swept = sorted(
                (key for key, x in numbers.items() if len(set(x)) > 1), key=lambda key: key not in _TELLING
            )
            if not swept:
                continue
            values, unsaid = numbers[swept[0]], [f"defense.{key}" for key in swept]
            (name,) = self.briefly(rows.iloc[members[:1]], unsaid)
            span = f"{phrases.option(swept[0], min(values))} to {max(values):g}"
            for place, rank in zip(members, pd.Series(values).rank(method="min")):
                names[place], places[place] = f"{name}, {span}", int(rank)
        return names, places

    def common_setting(self) -> str:
        """A sentence with the settings that rows rely on and do not name."""
        usual = {key.rpartition(".")[2]: value for key, value in settings(Setup()).items()}
        named = [set(self._keys(cells)) for cells in self._settings.values()]
        named_by_all = set.intersection(*named) if named else set()
        words = [
            phrases.setting(key, value)
            for key, value in _shared_settings(self._about).items()
            if key not in named_by_all and (key in _ALWAYS_STATED or value != usual.get(key))
        ]
        return f"Unless a row says otherwise: {', '.join(words)}." if words else ""
