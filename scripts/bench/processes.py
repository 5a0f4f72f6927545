"""Whole commands, each in a process of its own: growth, peak memory and start-up."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from scripts.bench.measure import Line, side_by_side

_COMMAND = [sys.executable, "-m", "gossipleak"]
# A child inherits its parent's peak memory, so a small process in between does the measuring.
_WATCHER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
_BASE = ["model=mlp", "training.test_images=200", "defenses=[{name='ternary'}]", "attacks=['tracking']"]
_GROWTH = {  # what grows tenfold: its key, its smaller value, the other settings, the limit on memory
    "rounds": ("training.rounds", 100, ["trials=8"], 1.2),
    "trials": ("trials", 32, ["training.rounds=20"], 1.2),
    "agents": ("network.agents", 100, ["trials=1", "training.rounds=20"], 11),
}


def _run(*arguments: str) -> tuple[float, float, float]:
    """Wall seconds, the manifest's seconds (without imports and figures), and the largest process's GB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _WATCHER, *_COMMAND, "run", *arguments, "--out", folder]
        began = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True)
        wall = time.perf_counter() - began
        if done.returncode:
            raise SystemExit(f"gossipleak run {' '.join(arguments)} failed:\n{done.stderr}")
        inner = json.loads((Path(folder) / "manifest.json").read_text())["seconds"]
    return wall, inner, int(done.stdout) / (1e9 if sys.platform == "darwin" else 2**-10 * 1e9)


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
