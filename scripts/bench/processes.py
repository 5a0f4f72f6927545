"""Whole commands, each in a process of its own: growth, peak memory and start-up."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from scripts.bench.measure import Line, seconds, side_by_side

_COMMAND = [sys.executable, "-m", "gossipleak"]
_BASE = ["model=mlp", "training.test_images=200", "defenses=[{name='ternary'}]", "attacks=['tracking']"]
_GROWTH = {  # what grows tenfold: its key, its smaller value, the other settings, the limit on memory
    "rounds": ("training.rounds", 100, ["trials=8"], 1.2),
    "trials": ("trials", 32, ["training.rounds=20"], 1.2),
    "agents": ("network.agents", 100, ["trials=1", "training.rounds=20"], 11),
}


def _run(*arguments: str) -> tuple[float, float, float]:
    """Wall seconds, the manifest's seconds (without imports and figures), and the largest process's GB."""
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen(
            [*_COMMAND, "run", *arguments, "--out", folder],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        waited: list[tuple[int, int, object]] = []
        wall = seconds(lambda: waited.append(os.wait4(process.pid, 0)))
        process.returncode = os.waitstatus_to_exitcode(waited[0][1])
        if process.returncode:
            raise SystemExit(f"gossipleak run {' '.join(arguments)} ended with status {process.returncode}.")
        inner = json.loads((Path(folder) / "manifest.json").read_text())["seconds"]
    return wall, inner, waited[0][2].ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)  # type: ignore[attr-defined]


def _with(*settings: str) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


def growth() -> Iterator[Line]:
    for name, (key, value, others, memory) in _GROWTH.items():
        small, large = (
            _run("--jobs", "1", *_with(*_BASE, *others, f"{key}={size}")) for size in (value, 10 * value)
        )
        title = f"{value:,} to {10 * value:,} {name}"
        yield Line(f"{title}: time", large[1] / small[1], f"{small[1]:.1f} s to {large[1]:.1f} s", at_most=11)
        yield Line(
            f"{title}: peak memory",
            large[2] / small[2],
            f"{small[2]:.2f} GB to {large[2]:.2f} GB",
            at_most=memory,
        )


def commands() -> Iterator[Line]:
    (wait,) = side_by_side(
        lambda: subprocess.run([*_COMMAND, "--help"], capture_output=True, check=True), repeats=7
    )
    yield Line("gossipleak --help: seconds", wait, at_most=0.3)
    wall, _, memory = _run("quick")
    yield Line("quick suite: seconds", wall, f"{os.cpu_count()} cores", at_most=90)
    yield Line("quick suite: GB in the largest process", memory, at_most=2)
    short = _with(
        "data.source=mnist-sample",
        "training.rounds=4",
        "training.runs=1",
        "training.checkpoints=0",
        "training.test_images=100",
    )
    yield Line(
        "paper-cnn suite: GB in the largest process",
        _run("paper-cnn", *short)[2],
        "4 rounds, on the sample",
        at_most=4,
    )
