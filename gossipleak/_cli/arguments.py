"""The commands and their flags."""

import argparse
import difflib
import re
from typing import Any, NoReturn

_STATUS = "Exit status: 0 done; 1 a trial failed or a claim does not hold; 2 bad input."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation would break when a flag is added

    def error(self, message: str) -> NoReturn:
        wrong = re.search(r"invalid choice: '(.*?)' \(choose from (.*)\)", message)
        near = difflib.get_close_matches(wrong[1], re.findall(r"\w+", wrong[2]), 1) if wrong else []
        hint = f" Did you mean {near[0]!r}?" if near else ""
        self.exit(2, f"Error: {message}.{hint} See {self.prog} --help.\n")


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals):
        raise argparse.ArgumentTypeError(f"write KEY=VALUE, as in trials=8, not {text!r}")
    return key.strip(), value


def _numbers(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(piece) for piece in text.strip("[]").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write whole numbers with commas, as in 1,10,100, not {text!r}"
        ) from None


def _shared(command: argparse.ArgumentParser, out: str, settings: str) -> None:
    command.add_argument("--out", metavar="DIR", help=f"output folder (default: runs/{out})")
    command.add_argument(
        "--set", metavar="KEY=VALUE", type=_setting, action="append", default=[], help=settings
    )
    _plugin(command)


def _backend(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--jobs", metavar="N", type=int, help="local processes (default: one a core, as memory allows)"
    )
    command.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _device(command: argparse.ArgumentParser) -> None:
    command.add_argument("--device", metavar="D", default="cpu", help="a torch device (default: cpu)")


def _plugin(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--plugin", metavar="FILE", action="append", default=[], help="a file of attacks or defenses"
    )


def _order(command: argparse.ArgumentParser, flags: dict[str, tuple[str, str]], out: str) -> None:
    command.add_argument("folders", metavar="DIR", nargs="+", help="the output folder of a run, or several")
    for name, (metavar, text) in flags.items():
        command.add_argument(f"--{name}", metavar=metavar, action="append", help=text)
    for name, text in {
        "where": "keep only these rows, as in model=mlp or r=2,10; repeat it for several keys",
        "versus": "show paired differences from these rows, as in attack=dlg or defense=dpsgd",
        "at": "compare defenses at an equal accuracy, bits or epsilon, as in accuracy=0.9",
    }.items():
        command.add_argument(
            f"--{name}", metavar="KEY=VALUE", type=_setting, action="append", default=[], help=text
        )
    command.add_argument(
        "--rename", metavar="OLD=NEW", action="append", help="set a label, as in ternary=Ours"
    )
    command.add_argument("--out", metavar="FILE", help=out)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="gossipleak",
        description="Measure what the messages of decentralized learning reveal about the training data. "
        "Start with `gossipleak run`, and then `gossipleak table runs/quick`.",
        epilog=_STATUS,
    )
    top.add_argument("--version", action="store_true", help="show the version and exit")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def add(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", epilog=_STATUS
        )

    run = add("run", "run a suite, or resume it")
    run.add_argument(
        "suite",
        metavar="SUITE",
        nargs="?",
        default="quick",
        help="a TOML file, or a built-in name: quick (the default) compares D-PSGD with ternary messages, "
        "gauntlet tests one defense with every attack, and claim tests its epsilon. `list` shows the others",
    )
    _shared(run, "SUITE", "change a key, as in trials=8 or defenses.ternary.r=2,5")
    run.add_argument("--small", action="store_true", help="use the suite's small setting, to try it out")
    _backend(run)
    _device(run)
    run.add_argument(
        "--dry-run", action="store_true", help="only print the trials and the expected time, memory and disk"
    )

    prove = add("prove", "derive an upper bound on epsilon from each defense's code, and check its claim")
    prove.epilog = "Exit status: 0 done; 1 a claim is not confirmed; 2 bad input."
    prove.add_argument(
        "suite",
        metavar="SUITE",
        nargs="?",
        default="claim",
        help="a built-in name or a TOML file (default: claim)",
    )
    _shared(prove, "SUITE-proofs", "change a key, as in threats=curious or training.rounds=1000")

    report = add("report", "make tables and figures from stored results; several folders are compared")
    report.add_argument("folders", metavar="DIR", nargs="+", help="the output folder of a run")
    report.add_argument(
        "--out", metavar="DIR", help="a copy that is safe to send (default: DIR itself, or runs/comparison)"
    )
    pictures = report.add_mutually_exclusive_group()
    for flag, kept, text in (
        ("--with-images", True, "put pictures of your own data into the copy, which has none by default"),
        ("--no-images", False, "leave each trial's own images out of the copy, for public data too"),
    ):
        pictures.add_argument(flag, dest="images", action="store_const", const=kept, help=text)

    table = add("table", "make a table from stored results; with no flags, the headline comparison")
    table.add_argument("--bold", action="store_true", help="mark the best in each row")
    table.add_argument("--no-intervals", action="store_true", help="leave out the 95%% intervals")
    _order(
        table,
        {
            "rows": ("KEYS", "down the side, as in defense,r"),
            "columns": ("KEYS", "across the top, as in attack"),
            "values": ("COLUMNS", "in the cells, as in mse,ssim or trials.seconds"),
        },
        "a .tex, .md, .csv or .html file (default: the terminal)",
    )
    _order(
        add("plot", "make a figure from stored results; with no flags, the headline comparison"),
        {
            "x": ("KEY", "as in r, batch_size or accuracy"),
            "y": ("COLUMNS", "as in ssim; mse,ssim gives a panel for each"),
            "by": ("KEYS", "a line for each, as in attack"),
        },
        "a .pdf, .svg or .png file (default: figure.pdf)",
    )

    attack = add("attack", "attack a recording, with no ground truth needed")
    attack.add_argument(
        "transcript",
        metavar="TRANSCRIPT",
        nargs="+",
        help="a file from a Recorder or a suite's transcripts key; or the parts of one run, or their folder",
    )
    attack.add_argument(
        "--attack",
        metavar="NAME",
        help="the attack (default: the best of the built-in ones that suit the recording)",
    )
    attack.add_argument(
        "--truth", metavar="PATH", help="the victim's images, to score the guess: pictures, .npy or .npz"
    )
    _shared(attack, "TRANSCRIPT-NAME", "set an option of the attack, as in iterations=1000")
    attack.add_argument("--model", metavar="FILE.py:FACTORY", help="the model's code, unless it is built in")
    attack.add_argument(
        "--auxiliary", metavar="SOURCE", help="a data set of similar images, for attacks with a prior"
    )
    attack.add_argument(
        "--victim", metavar="AGENT", type=int, help="attack another agent than the recorded one"
    )
    attack.add_argument("--images", metavar="N", type=int, help="how many images the victim holds")
    _device(attack)

    _plugin(add("list", "show suites, attacks, defenses, threats, models and data sets, with their options"))

    new = add("new", "write NAME.py, a working plug-in to edit")
    new.add_argument("kind", choices=["attack", "defense"])
    new.add_argument("name", metavar="NAME")

    audit = add(
        "audit",
        "the message audit: test the delta of a defense's single messages; exits 1 if its bound is violated",
    )
    audit.add_argument(
        "--defense",
        metavar="NAME",
        action="append",
        default=[],
        help="(default: those of --plugin, or ternary)",
    )
    _shared(audit, "audit", "set or sweep an option of the defense, as in r=2,10")
    audit.add_argument("--rounds", metavar="T,T...", type=_numbers, help="(default: 1,2,5,10,20,50,100)")
    audit.add_argument(
        "--games", metavar="N", type=int, help="games for each of the two states (default: 20000)"
    )
    audit.add_argument(
        "--confidence", metavar="P", type=float, help="of all lower bounds together (default: 0.999)"
    )
    audit.add_argument("--seed", metavar="N", type=int, help="(default: 0)")
    _backend(audit)
    return top
