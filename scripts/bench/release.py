"""This code against the last release, which is taken from the repository's history."""

import math
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from scripts.bench.launch import Finished, run, settings
from scripts.bench.measure import Line

_COMMIT = "5e9ade7"
_TURNS = 8
_BRIEF = "training={rounds=3, test_images=10}"


def _dlg_seconds(finished: Finished) -> float:
    return finished.trials["seconds"].mean()


def _compared(old: Path) -> Iterator[Line]:
    for checkout in (old, None):  # so that neither has kernels left to compile
        run("--small", *settings("model=lenet", "trials=1", "training.rounds=3"), checkout=checkout)
    # Old, new, new, old: one run's time varies by a fifth, and a slow spell must hit both alike.
    turns = [run("quick", checkout=place) for place in (old, None, None, old)]
    before, now = (min(turn.wall for turn in pair) for pair in (turns[::3], turns[1:3]))
    yield Line(
        f"quick suite over that of {_COMMIT}",
        now / before,
        f"{now:.0f} s against {before:.0f} s",
        at_most=0.7,
    )
    dlg = settings("model=lenet", "trials=64", _BRIEF, "defenses=['dpsgd']", "attacks=['dlg']")
    times = [
        [_dlg_seconds(run(*dlg, "--jobs", "1", checkout=place)) for place in (old, None)]
        for _ in range(_TURNS)
    ]
    before, now = map(min, zip(*times))
    detail = f"{1e3 * now:.0f} ms against {1e3 * before:.0f} ms, the best of {_TURNS} alternating runs"
    yield Line(f"DLG's time over that of {_COMMIT}", now / before, detail, at_most=1)


def lines() -> Iterator[Line]:
    archive = subprocess.run(["git", "archive", _COMMIT], cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        yield Line(f"Against {_COMMIT}", math.nan, "not measured: this is no clone with that commit")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield from _compared(Path(folder))
