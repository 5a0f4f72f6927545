"""What each command does, for the command line and the Python interface alike."""

import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from gossipleak import _recordings
from gossipleak.attacks.interface.attack import Attack, Guess
from gossipleak.attacks.interface.view import View
from gossipleak.benchmark import road
from gossipleak.benchmark.inputs import plans
from gossipleak.benchmark.inputs.audit import AuditPlan
from gossipleak.benchmark.inputs.suite import reader, syntax
from gossipleak.benchmark.reporting.publish import Presentation, publish
from gossipleak.benchmark.running.keys import digest
from gossipleak.benchmark.running.output import folder as folders
from gossipleak.benchmark.running.output import gate, manifest, stored
from gossipleak.benchmark.running.output.atomic import slug
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.benchmark.running.runner import Backend, Forecast, Listener, Runner
from gossipleak.gossip.errors import InputError

PathLike = str | Path


def _folder(out: PathLike | None, name: str) -> Path:
    return Path("runs") / slug(name) if out is None else Path(out).expanduser()


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").removesuffix("\n")


def flags(settings: Mapping[str, Any], files: Sequence[PathLike]) -> list[str]:
    """--set and --plugin as a shell would be given them."""
    words = []
    for key, value in settings.items():
        needs_no_quotes = isinstance(value, str) and syntax.parse_value(value) == value
        words += ["--set", f"{key}={value if needs_no_quotes else _toml(value)}"]
    for file in files:
        words += ["--plugin", str(file)]
    return words


@dataclass(frozen=True)
class Run:
    suite: PathLike | Mapping[str, Any]
    out: PathLike | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    plugins: Sequence[PathLike] = ()
    small: bool = False
    backend: Backend = field(default_factory=Backend)

    def _command(self, out: Path) -> str:
        if not isinstance(self.suite, Mapping):
            with suppress(TypeError):  # a value that only Python can give, such as a networkx graph
                changes = ["--small"] * self.small + flags(self.overrides, self.plugins)
                return shlex.join(["gossipleak", "run", str(self.suite), *changes])
        return shlex.join(["gossipleak", "run", str(out / road.RESOLVED)])

    def forecast(self, listener: Listener) -> Forecast:
        plan = plans.of(reader.load(self.suite, self.overrides, self.small), self.plugins)
        return Runner(plan, _folder(self.out, plan.suite.name), self.backend, listener).forecast()

    def start(self, listener: Listener) -> Presentation:
        plan = plans.of(reader.load(self.suite, self.overrides, self.small), self.plugins)
        out = _folder(self.out, plan.suite.name)
        return road.travel(plan, out, self.backend, self._command(out), listener)


def _labels(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    parts = [path.resolve().parts for path in paths]
    for length in range(1, max(map(len, parts)) + 1):
        if len(set(labels := ["/".join(own[-length:]) for own in parts])) == len(parts):
            return labels
    raise InputError("One folder is given twice. Give each once.")


def _resolved(folder: Path) -> dict[str, str]:
    path = gate.find(folder, road.RESOLVED)
    if path is None:
        return {}
    text = path.read_text("utf-8", "replace")
    foreign = gate.is_shared(path) and not text.startswith("description = ")  # as every resolved suite does
    return {} if foreign else {road.RESOLVED: text}


def report(
    sources: Sequence[PathLike], out: PathLike | None, images: bool, listener: Listener
) -> Presentation:
    paths = [Path(source).expanduser() for source in sources]
    if not paths:
        raise InputError("Give at least one folder of results.")
    if len(paths) == 1 and (out is None or Path(out).expanduser().resolve() == paths[0].resolve()):
        if not images:
            raise InputError("--no-images makes a light copy. Give it a folder of its own with --out.")
        manifest.read(paths[0])
        with folders.locked(paths[0], listener.say):
            return publish(Stored.load(paths[0]), paths[0], _resolved(paths[0]))
    loaded = dict(zip(_labels(paths), map(Stored.load, paths)))
    result = stored.merge(loaded) if len(paths) > 1 else next(iter(loaded.values()))
    rows = {digest(label, one.manifest.command, one.manifest.suite) for label, one in loaded.items()}
    folder = _folder(out, "comparison")
    with folders.claim(folder, f"a report of {result.manifest.name}", rows, listener.say):
        return publish(
            result if images else result.without_images(),
            folder,
            _resolved(paths[0]) if len(paths) == 1 else {},
        )


def audit(
    plan: AuditPlan, out: PathLike | None, backend: Backend, command: str, listener: Listener
) -> Presentation:
    return road.travel(plan, _folder(out, "audit"), backend, command, listener)


def attack(
    attacker: Attack, view: View, transcript: Path, out: PathLike | None, command: str, listener: Listener
) -> tuple[Guess, Path]:
    name = f"{transcript.stem}-{attacker.name}"
    folder, rows = _folder(out, name), {digest(command, transcript.stat().st_mtime_ns)}
    folders.check(folder, name, rows)
    guess = _recordings.reconstruct(attacker, view)
    with folders.claim(folder, name, rows, listener.say):
        _recordings.save(
            guess.images.clamp(0, 1),
            folder,
            manifest.begin("recording", name, "", command, str(view.model.device)),
        )
    return guess, folder
