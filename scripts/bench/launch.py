"""Running a suite in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

COMMAND = [sys.executable, "-m", "gossipleak"]
# A child inherits its parent's peak memory, so a small process in between does the measuring.
_WATCHER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


@dataclass(frozen=True)
class Finished:
    wall: float  # seconds
    inner: float  # the manifest's seconds, which leave out imports and figures
    gb: float  # in the largest process
    trials: pd.DataFrame


def settings(*texts: str) -> list[str]:
    return [word for text in texts for word in ("--set", text)]


def run(*arguments: str, checkout: Path | None = None) -> Finished:
    """`checkout` holds another version of gossipleak to run in place of this one."""
    environment = os.environ | ({"PYTHONPATH": str(checkout)} if checkout else {})
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _WATCHER, *COMMAND, "run", *arguments, "--out", folder]
        began = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True, cwd=checkout, env=environment)
        wall = time.perf_counter() - began
        if done.returncode:
            raise SystemExit(f"gossipleak run {' '.join(arguments)} failed:\n{done.stderr}")
        inner = json.loads((Path(folder) / "manifest.json").read_text())["seconds"]
        trials = pd.read_csv(Path(folder) / "trials.csv")
    return Finished(
        wall, inner, int(done.stdout) / (1e9 if sys.platform == "darwin" else 2**-10 * 1e9), trials
    )
