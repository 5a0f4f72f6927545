"""The paper's convex example."""

from benchmark.convex.plan import cells, forecast
from benchmark.convex.problem import Convex, Problem
from benchmark.convex.runs import measure

__all__ = ["Convex", "Problem", "cells", "forecast", "measure"]
