"""From a convex suite to its cells."""

from dataclasses import dataclass
from typing import Any

from gossipleak.benchmark.convex.problem import Convex
from gossipleak.benchmark.inputs import topology
from gossipleak.benchmark.inputs.suite import sweeps
from gossipleak.benchmark.inputs.suite.reader import Suite
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.running.schedule import Forecast
from gossipleak.gossip.algorithm import DEFENSES
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.graph import Graph

_KEYS = ("seed", "trials", "defenses", "training.rounds", "network.", "convex.")
_MAX_VALUES = 10**8


@dataclass(frozen=True)
class ConvexCell:
    setup: Setup
    convex: Convex
    graph: Graph
    defense: Defense

    def settings(self) -> dict[str, Any]:
        network = self.setup.network.model_dump(include={"topology", "links"}) | {"agents": self.graph.agents}
        own = {
            "seed": self.setup.seed,
            "trials": self.setup.trials,
            "training.rounds": self.setup.training.rounds,
        }
        return (
            own | {f"network.{k}": x for k, x in network.items()} | {f"convex.{k}": x for k, x in self.convex}
        )


def cells(suite: Suite) -> list[ConvexCell]:
    found: dict[str, ConvexCell] = {}
    for part in suite.parts:
        if strange := [key for key in part if not key.startswith(_KEYS) or key == "network.start"]:
            raise InputError(f"A convex suite has no images, so it has no use for {strange[0]}. Remove it.")
        values = sweeps.expand(sweeps.section(part, "convex"), Convex, "[convex]")
        problems, defenses = (
            [Convex.parse(one, "[convex]") for one in values],
            sweeps.components(part, "defenses", DEFENSES),
        )
        setups = sweeps.setups(part)
        sweeps.check_cells(len(found) + len(setups) * len(problems) * len(defenses))
        for setup in setups:
            graph = topology.build(setup.network, setup.seed)
            for convex in problems:
                size = (
                    graph.agents
                    * (setup.trials + convex.measurements + convex.outputs)
                    * (convex.dimension + convex.outputs)
                )
                if size > _MAX_VALUES:
                    raise InputError(
                        f"The problem has {size:,} values, past the limit of {_MAX_VALUES:,}. "
                        "Use fewer trials."
                    )
                found |= {
                    repr(cell): cell for cell in (ConvexCell(setup, convex, graph, x) for x in defenses)
                }
    if not found:
        raise InputError("The suite has an empty list of defenses. Add one, or remove the key.")
    return list(found.values())


def forecast(planned: list[ConvexCell]) -> Forecast:
    trials = sum(cell.setup.trials for cell in planned)
    values = [cell.graph.agents * cell.setup.trials * cell.convex.dimension for cell in planned]
    seconds = sum(cell.setup.training.rounds * (6e-4 + 5e-8 * size) for cell, size in zip(planned, values))
    return Forecast(
        len(planned), trials, 0, trials, 0, 1, seconds + 5, 0.9e9 + 40 * max(values), 1e6 + 100 * trials
    )
