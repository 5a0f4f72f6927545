"""A whole suite under plug-ins that need the fitted estimator, beside the same suite under ternary."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gossipleak
from scripts.bench.measure import Line, seconds

_PLUGIN = Path(__file__).parents[2] / "tests" / "plugins" / "keyed.py"
_RULES = {"keyed": "Keyed models", "one-bit": "One-bit votes"}


def _timed(defense: str, trials: int, rounds: int) -> tuple[float, float]:
    """The seconds that the suite takes, and the share of images that it re-identifies."""
    suite: dict[str, Any] = {"model": "mlp", "trials": trials, "attacks": ["tracking"], "defenses": [defense]}
    suite |= {"training": {"rounds": rounds, "test_images": 1000}}
    if defense in _RULES:  # a suite that names none of a plug-in's rules would run them all
        suite["plugins"] = [str(_PLUGIN)]
    results = []
    with tempfile.TemporaryDirectory() as folder:
        taken = seconds(lambda: results.append(gossipleak.run(suite, out=Path(folder, "out"), jobs=1)))
    return taken, results[0].summary["reidentified"].iloc[-1]


def lines(trials: int = 12, rounds: int = 300) -> Iterator[Line]:
    _timed("ternary", 1, 3)  # the first run pays for imports and for loading the data
    usual, _ = _timed("ternary", trials, rounds)
    for defense, title in _RULES.items():
        taken, share = _timed(defense, trials, rounds)
        detail = f"{taken:.1f} s against {usual:.1f} s; {share:.0%} re-identified"
        yield Line(f"{title}: tracking's suite over ternary's", taken / usual, detail, at_most=3)
