"""This code against the first release, which is taken from the repository's history."""

import math
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from scripts.bench.launch import Finished, run, settings
from scripts.bench.measure import Line

_COMMIT = "30aa5c2"
_TRACKING = {  # by model: the rounds and the trials
    "lenet": (1000, 12),
    "paper-cnn": (100, 1),
}


def _attack(finished: Finished, attack: str) -> tuple[float, float]:
    """Seconds a trial, and the share re-identified."""
    trials = finished.trials[finished.trials["attack"] == attack]
    trials = trials[trials["defense"] == ("ternary" if attack == "tracking" else "dpsgd")]
    return trials["seconds"].mean(), trials["reidentified"].mean()


def _compared(old: Path) -> Iterator[Line]:
    for checkout in (old, None):  # so that neither has kernels left to compile
        run("--small", *settings("model=lenet", "trials=1", "training.rounds=3"), checkout=checkout)
    before, now = run("quick", checkout=old), run("quick")
    yield Line(
        f"quick suite over that of {_COMMIT}",
        now.wall / before.wall,
        f"{now.wall:.0f} s against {before.wall:.0f} s",
        at_most=1,
    )
    yield Line(
        f"DLG's time over that of {_COMMIT}", _attack(now, "dlg")[0] / _attack(before, "dlg")[0], at_most=1
    )
    for model, (rounds, trials) in _TRACKING.items():
        training = f"training={{rounds={rounds}, batch_size=4, test_images=10}}"
        attack = "defenses=['ternary']", "attacks=['tracking']"
        words = settings(f"model={model}", f"trials={trials}", training, *attack)
        (slow, found_then), (fast, found) = (
            _attack(run(*words, checkout=place), "tracking") for place in (old, None)
        )
        detail = f"{fast:.2f} s against {slow:.2f} s; re-identified {found:.0%} against {found_then:.0%}"
        yield Line(f"tracking on {model}: speed-up over {_COMMIT}", slow / fast, detail, at_least=3)


def lines() -> Iterator[Line]:
    archive = subprocess.run(["git", "archive", _COMMIT], cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        yield Line(f"Against {_COMMIT}", math.nan, "not measured: this is no clone with that commit")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield from _compared(Path(folder))
