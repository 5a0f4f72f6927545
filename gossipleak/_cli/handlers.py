"""Each command's arguments, turned into a call and its printed result."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gossipleak import _commands as commands
from gossipleak import _recordings as recording
from gossipleak._cli import catalogue, scaffold
from gossipleak._cli.console import Console
from gossipleak._cli.printing import print_forecast, print_report
from gossipleak.attacks.interface.attack import ATTACKS
from gossipleak.benchmark.inputs import audit, plugins
from gossipleak.benchmark.inputs.audit import AuditPlan, Game
from gossipleak.benchmark.inputs.suite.syntax import parse_value
from gossipleak.benchmark.reporting.publish import Presentation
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
    request = commands.Run(
        arguments.suite, arguments.out, _settings(arguments), arguments.plugin, arguments.small, backend
    )
    with Console() as console:
        if arguments.dry_run:
            print_forecast(request.forecast(console))
            return 0
        presentation = request.start(console)
    return _finish(presentation)


def _report(arguments: Namespace) -> int:
    print_report(commands.report(arguments.folders, arguments.out, not arguments.no_images, Console()))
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
    attack, path = (
        ATTACKS.build(arguments.attack, _settings(arguments)),
        Path(arguments.transcript).expanduser(),
    )
    view = recording.open_view(
        path, arguments.model, arguments.auxiliary, arguments.victim, arguments.images, arguments.device
    )
    command = _command(arguments, [arguments.transcript], "attack", "model", "auxiliary", "victim", "images")
    try:
        guess, folder = commands.attack(attack, view, path, arguments.out, command, Console())
    except recording.AttackFailed as error:
        print(error, file=sys.stderr)
        return 1
    fit = (
        f" Its residual is {guess.residual:.2g}: 0 explains the messages in full, 1 not at all."
        if guess.residual >= 0
        else ""
    )
    print(f"{attack.name} guessed {view.images} image(s) of agent {view.victim}.{fit}")
    print(f"See {folder / 'guess.png'} and {folder / 'guess.npz'}.")
    return 0


def _list(arguments: Namespace) -> int:
    plugins.load(arguments.plugin)
    print("\n".join(catalogue.lines()))
    return 0


def _new(arguments: Namespace) -> int:
    path = scaffold.write(arguments.kind, arguments.name)
    print(f"Wrote {path}. Run it with: gossipleak run --small --plugin {path}")
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "run": _run,
    "report": _report,
    "attack": _attack,
    "list": _list,
    "new": _new,
    "audit": _audit,
}
