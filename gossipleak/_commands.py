"""What each command does, for the command line and the Python interface alike."""

import shlex
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from gossipleak import _recordings as recording
from gossipleak.attacks.interface.attack import Attack, Guess
from gossipleak.attacks.interface.view import View
from gossipleak.benchmark.inputs import plugins
from gossipleak.benchmark.inputs.plan import identity
from gossipleak.benchmark.inputs.suite import reader, sweeps, syntax
from gossipleak.benchmark.judging import audit
from gossipleak.benchmark.reporting.publish import Presentation, publish
from gossipleak.benchmark.running import runner
from gossipleak.benchmark.running.keys import digest
from gossipleak.benchmark.running.output import folder as folders
from gossipleak.benchmark.running.output import manifest, stored
from gossipleak.benchmark.running.output.atomic import slug
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.benchmark.running.runner import Backend, Listener
from gossipleak.benchmark.running.schedule import Forecast
from gossipleak.gossip.algorithm import DEFENSES
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.options import summary

PathLike = str | Path
AUDITED: dict[str, Any] = {"name": "ternary", "r": [2, 5, 10, 20, 50]}


def _folder(out: PathLike | None, name: str) -> Path:
    return Path("runs") / slug(name) if out is None else Path(out).expanduser()


def flags(settings: Mapping[str, Any], files: Sequence[PathLike]) -> list[str]:
    """--set and --plugin as a shell would be given them."""

    def inline(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{inline(key)} = {inline(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(inline, value))}]"
        return tomli_w.dumps({"x": value})[4:-1]

    texts = {
        key: x if isinstance(x, str) and syntax.parse_value(x) == x else inline(x)
        for key, x in settings.items()
    }
    return [word for key, text in texts.items() for word in ("--set", f"{key}={text}")] + [
        word for file in files for word in ("--plugin", str(file))
    ]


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
            try:
                return shlex.join(
                    [
                        "gossipleak",
                        "run",
                        str(self.suite),
                        *["--small"] * self.small,
                        *flags(self.overrides, self.plugins),
                    ]
                )
            except TypeError:  # a value that only Python can give, such as a networkx graph
                pass
        return shlex.join(["gossipleak", "run", str(out / runner.RESOLVED)])

    def forecast(self, listener: Listener) -> Forecast:
        suite, files = runner.with_files(reader.load(self.suite, self.overrides, self.small), self.plugins)
        return runner.forecast(suite, files, _folder(self.out, suite.name), self.backend, listener)

    def start(self, listener: Listener) -> Presentation:
        suite, files = runner.with_files(reader.load(self.suite, self.overrides, self.small), self.plugins)
        out = _folder(self.out, suite.name)
        return runner.run(suite, files, out, self.backend, self._command(out), listener)


def _labels(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    parts = [path.resolve().parts for path in paths]
    for length in range(1, max(map(len, parts)) + 1):
        if len(set(labels := ["/".join(own[-length:]) for own in parts])) == len(parts):
            return labels
    raise InputError("One folder is given twice. Give each once.")


def _resolved(folder: Path) -> dict[str, str]:
    path = folder / runner.RESOLVED
    return {runner.RESOLVED: path.read_text("utf-8", "replace")} if path.is_file() else {}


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


def audited(names: Sequence[str], options: Mapping[str, Any], files: Sequence[PathLike]) -> list[Defense]:
    """The named defenses; or those of the plug-in files; or the ternary algorithm at five thresholds."""
    own = [
        kind.name
        for source in plugins.load(files)
        for kind in plugins.defined_in(source)
        if issubclass(kind, Defense)
    ]
    entries = [{"name": name} for name in names or own] or [AUDITED]
    return sweeps.components({"defenses": [{**entry, **options} for entry in entries]}, "defenses", DEFENSES)


def run_audit(
    defenses: Sequence[Defense], game: audit.Game, out: PathLike | None, command: str, listener: Listener
) -> Presentation:
    defenses, folder, rows = list({identity(x): x for x in defenses}.values()), _folder(out, "audit"), []
    began = time.monotonic()
    about = manifest.begin(
        "audit", "audit", "The distinguishing game against each defense's real messages.", command
    )
    about = about.model_copy(
        update={
            "suite": {
                "defenses": [{"name": x.name} | x.model_dump(mode="json") for x in defenses],
                "game": vars(game),
            },
            "glossary": {"defenses": {x.name: summary(type(x)) for x in defenses}},
        }
    )
    with folders.claim(folder, "audit", {digest(identity(x), repr(game)) for x in defenses}, listener.say):
        for done, defense in enumerate(defenses):
            listener.progress(done / len(defenses), done, len(defenses))
            rows += audit.play(defense, game)
        listener.progress(1, len(defenses), len(defenses))
        about = about.model_copy(update={"seconds": round(time.monotonic() - began, 1)})
        return publish(Stored.of(about, {"trials": rows}), folder, {})


def attack(
    attacker: Attack, view: View, transcript: Path, out: PathLike | None, command: str, listener: Listener
) -> tuple[Guess, Path]:
    name = f"{transcript.stem}-{attacker.name}"
    folder, rows = _folder(out, name), {digest(command, transcript.stat().st_mtime_ns)}
    folders.check(folder, name, rows)
    guess = recording.reconstruct(attacker, view)
    with folders.claim(folder, name, rows, listener.say):
        recording.save(
            guess.images.clamp(0, 1),
            folder,
            manifest.begin("recording", name, "", command, str(view.model.device)),
        )
    return guess, folder
