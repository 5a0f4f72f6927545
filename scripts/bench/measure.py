"""Timing, and the line that each benchmark prints."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gossipleak.benchmark.inputs import planning
from gossipleak.benchmark.inputs.suite import reader
from gossipleak.benchmark.inputs.world import World


@dataclass(frozen=True)
class Line:
    name: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        target = met = ""
        if self.at_least is not None:
            target, met = f">= {self.at_least:g}", "met" if self.value >= self.at_least else "MISSED"
        if self.at_most is not None:
            target, met = f"<= {self.at_most:g}", "met" if self.value <= self.at_most else "MISSED"
        return f"{self.name:<52}{self.value:>8.3g}  {target:<8} {met:<7} {self.detail}"


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def side_by_side(*actions: Callable[[], object], repeats: int) -> list[float]:
    """The median time of each. They take turns, after one warm-up, so that a slow spell hits all alike."""
    turns = [[seconds(action) for action in actions] for _ in range(1 + repeats)]
    return [statistics.median(times) for times in zip(*turns[1:])]


def world(settings: dict[str, Any]) -> World:
    return planning.build(reader.load({"attacks": []}, settings), []).cells[0].world
