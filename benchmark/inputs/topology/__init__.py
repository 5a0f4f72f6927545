"""Communication graphs: the named families, and users' own."""

from gossipleak.benchmark.inputs.topology.csv_graph import read
from gossipleak.benchmark.inputs.topology.families import TOPOLOGIES, build
from gossipleak.benchmark.inputs.topology.links import from_links, links_of

__all__ = ["TOPOLOGIES", "build", "from_links", "links_of", "read"]
