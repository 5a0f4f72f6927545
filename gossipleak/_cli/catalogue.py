"""`gossipleak list`: everything that a suite can name."""

import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from gossipleak.attacks.interface.attack import ATTACKS
from gossipleak.benchmark.inputs.data.sources import SOURCES
from gossipleak.benchmark.inputs.models.builtin import MODELS
from gossipleak.benchmark.inputs.own_metrics import METRICS
from gossipleak.benchmark.inputs.suite import reader
from gossipleak.benchmark.inputs.suite.schema import SECTIONS, Convex, Setup
from gossipleak.benchmark.inputs.suite.source import builtin_names
from gossipleak.gossip.network.threats import THREATS
from gossipleak.gossip.options import Options, Registry, summary
from gossipleak.gossip.rules.algorithm import DEFENSES, Algorithm

_FIRST_SUITES = "quick", "gauntlet", "claim"


def _entry(name: str, text: str) -> str:
    return f"  {name:<21} {text}".rstrip()


def _type(annotation: object) -> str:
    if get_origin(annotation) is Literal:
        return " | ".join(map(str, get_args(annotation)))
    if get_origin(annotation) is list:
        return "list"
    parts = [_type(part) for part in get_args(annotation) if isinstance(part, type) or get_origin(part)]
    return " | ".join(part for part in parts if part != "NoneType") or getattr(annotation, "__name__", "")


def _options(options: type[Options], indent: int, prefix: str = "") -> Iterator[str]:
    for name, field in options.model_fields.items():
        if name not in (SECTIONS if options is Setup else ()) and field.annotation is not Any:
            unset = field.is_required() or field.default is None
            default = "" if unset else f" = {json.dumps(field.default, default=str)}"
            head = f"{' ' * indent}{prefix}{name}{default} ({_type(field.annotation)})"
            yield f"{head:<42} {' '.join((field.description or '').split())}".rstrip()


def lines() -> Iterator[str]:
    others = [name for name in builtin_names() if name not in _FIRST_SUITES]
    for title, names in (("Suites to start with", _FIRST_SUITES), ("\nOther suites", others)):
        yield title
        yield from (_entry(name, reader.load(name, {}).description) for name in names)
    registries: list[Registry[Any]] = [ATTACKS, DEFENSES, THREATS, METRICS]
    for registry in (one for one in registries if one.classes):
        yield f"\n{registry.kind.title()}s"
        for name, kind in registry.classes.items():
            yield _entry(name, summary(kind))
            yield from _options(kind, 6)
        if registry is DEFENSES:
            yield _entry("d-psgd, dp-sgd", "Other names for dpsgd and gaussian.")
            for option, field in Algorithm.model_fields.items():
                yield _entry(f"{option} (an option)", field.description or "")
    yield "\nModels"
    yield from (_entry(name, summary(build)) for name, build in MODELS.items())
    yield _entry("resnet18, ...", "Any classifier of torchvision.")
    yield _entry("FILE.py:FACTORY", "Your own.")
    yield "\nData sets"
    yield from (_entry(name, text) for name, text in SOURCES.items())
    yield _entry("PATH", "Your own: a folder of IDX files or of pictures, a .npz or a .csv.")
    yield "\nKeys of a suite"
    yield from _options(Setup, 2)
    for name, section in (SECTIONS | {"convex": Convex}).items():
        yield from _options(section, 2, f"{name}.")
