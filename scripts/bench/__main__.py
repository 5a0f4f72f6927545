"""The benchmarks, all or in part."""

import sys

from gossipleak.benchmark.running.jobs import one_thread
from scripts.bench import (
    canaries,
    disguises,
    dlg,
    estimators,
    peer,
    photos,
    pictures,
    processes,
    proofs,
    release,
    rounds,
    shadows,
    unmix,
    whole_set,
)

PARTS = {
    "dlg": dlg.lines,
    "rounds": rounds.lines,
    "estimators": estimators.lines,
    "disguises": disguises.lines,
    "unmix": unmix.lines,
    "whole-set": whole_set.lines,
    "canaries": canaries.lines,
    "shadows": shadows.lines,
    "proofs": proofs.lines,
    "pictures": pictures.lines,
    "photos": photos.lines,
    "peer": peer.lines,
    "growth": processes.growth,
    "commands": processes.commands,
    "release": release.lines,
}

if set(sys.argv[1:]) - PARTS.keys():
    raise SystemExit("Usage: python -m scripts.bench " + " ".join(f"[{name}]" for name in PARTS))
for name in sys.argv[1:] or PARTS:
    with one_thread():  # anew for each part, since one that runs a suite leaves denormals on
        for line in PARTS[name]():
            print(line, flush=True)
