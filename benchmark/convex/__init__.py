"""The paper's convex example."""

from gossipleak.benchmark.convex.plan import cells, forecast
from gossipleak.benchmark.convex.problem import Convex, Problem
from gossipleak.benchmark.convex.runs import measure

__all__ = ["Convex", "Problem", "cells", "forecast", "measure"]
