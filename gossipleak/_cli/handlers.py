"""Each command's arguments, turned into a call and its printed result."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gossipleak import _commands as commands
from gossipleak import _proving
from gossipleak._cli import catalogue, scaffold
from gossipleak._cli.console import Console
from gossipleak._cli.printing import print_forecast, print_report, print_sheet
from gossipleak._recordings import attacking, opening
from gossipleak.attacks.interface.attack import ATTACKS
from gossipleak.benchmark.inputs import audit, plugins
from gossipleak.benchmark.inputs.audit import AuditPlan, Game
from gossipleak.benchmark.inputs.data import truth
from gossipleak.benchmark.inputs.suite.syntax import parse_value
from gossipleak.benchmark.reporting.parts import Presentation
from gossipleak.benchmark.reporting.pivot.comparing import Comparison
from gossipleak.benchmark.reporting.pivot.styling import Styling
from gossipleak.benchmark.running.runner import Backend, check_device


def _settings(arguments: Namespace) -> dict[str, Any]:
    return {key: parse_value(value) for key, value in arguments.set}


def _command(arguments: Namespace, words: list[str], *valued: str) -> str:
    """The command again, but for where its output went."""
    given = {name: value for name in valued if (value := getattr(arguments, name)) is not None}
    for name, value in given.items():
        words += [f"--{name}", ",".join(map(str, value)) if isinstance(value, tuple) else str(value)]
    return shlex.join(
        ["gossipleak", arguments.command, *words, *commands.flags(_settings(arguments), arguments.plugin)]
    )


def _finish(presentation: Presentation) -> int:
    print_report(presentation)
    return int(presentation.report.failed > 0)


def _run(arguments: Namespace) -> int:
    backend = Backend(arguments.jobs, arguments.scheduler, arguments.device)
    request = commands.RunRequest(
        arguments.suite, arguments.out, _settings(arguments), arguments.plugin, arguments.small, backend
    )
    with Console() as console:
        if arguments.dry_run:
            print_forecast(request.forecast(console))
            return 0
        presentation = request.start(console)
    return _finish(presentation)


def _prove(arguments: Namespace) -> int:
    table, path = _proving.prove(arguments.suite, _settings(arguments), arguments.plugin, arguments.out)
    print_sheet(_proving.sheet(table))
    print(f"Wrote {path}.")
    return int(_proving.has_unconfirmed(table))


def _report(arguments: Namespace) -> int:
    print_report(commands.report(arguments.folders, arguments.out, arguments.images, Console()))
    return 0


def _by_key(pairs: list[tuple[str, str]]) -> dict[str, list[str]]:
    """A key that is given twice may have either value."""
    return {key: [x for other, x in pairs if other == key] for key, _ in pairs}


def _comparison(arguments: Namespace) -> Comparison:
    return Comparison(_by_key(arguments.versus) or None, _by_key(arguments.at) or None)


def _table(arguments: Namespace) -> int:
    source = commands.gathered(arguments.folders, Console())
    order = arguments.rows, arguments.columns, arguments.values, _by_key(arguments.where)
    styling = Styling(arguments.bold, not arguments.no_intervals, arguments.rename)
    ordered = commands.table(source, *order, arguments.out, _comparison(arguments), styling)
    if arguments.out is None:
        print_sheet(ordered.sheet)
    else:
        print(f"Wrote {arguments.out}.")
    return 0


def _plot(arguments: Namespace) -> int:
    source, out = commands.gathered(arguments.folders, Console()), arguments.out or "figure.pdf"
    order = arguments.x, arguments.y, arguments.by, _by_key(arguments.where)
    picture = commands.plot(source, *order, out, _comparison(arguments), arguments.rename)
    print(f"{picture.caption}\nWrote {out}.")
    return 0


def _audit(arguments: Namespace) -> int:
    keys = ("rounds", "games", "confidence", "seed")
    game = Game(**{key: value for key in keys if (value := getattr(arguments, key)) is not None})
    plan = AuditPlan(audit.defenses(arguments.defense, _settings(arguments), arguments.plugin), game)
    command = _command(arguments, [word for name in arguments.defense for word in ("--defense", name)], *keys)
    with Console() as console:
        presentation = commands.audit(
            plan, arguments.out, Backend(arguments.jobs, arguments.scheduler), command, console
        )
    return _finish(presentation)


def _attack(arguments: Namespace) -> int:
    plugins.load(arguments.plugin)
    check_device(arguments.device)
    settings, paths = _settings(arguments), [Path(path).expanduser() for path in arguments.transcript]
    attack = None if arguments.attack is None else ATTACKS.build(arguments.attack, settings)
    recording = opening.open_recording(
        paths, arguments.model, arguments.auxiliary, arguments.victim, arguments.images, arguments.device
    )
    shape = recording.view.model.shape
    real = [] if arguments.truth is None else truth.readings(Path(arguments.truth).expanduser(), shape)
    keys = "attack", "model", "auxiliary", "victim", "images", "truth"
    command = _command(arguments, list(arguments.transcript), *keys)
    try:
        with Console() as console:
            lines = commands.attack(
                attack or settings, recording, paths, real, arguments.out, command, console
            )
    except attacking.AttackFailed as error:
        print(error, file=sys.stderr)
        return 1
    print("\n".join(lines))
    return 0


def _list(arguments: Namespace) -> int:
    plugins.load(arguments.plugin)
    print("\n".join(catalogue.lines()))
    return 0


def _new(arguments: Namespace) -> int:
    path = scaffold.write(arguments.kind, arguments.name)
    print(f"Wrote {path}. Run it with: gossipleak run --small --plugin {path} --out runs/{path.stem}")
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "run": _run,
    "prove": _prove,
    "report": _report,
    "table": _table,
    "plot": _plot,
    "attack": _attack,
    "list": _list,
    "new": _new,
    "audit": _audit,
}
