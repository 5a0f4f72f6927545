"""Communication graphs: the named families, and users' own."""

from benchmark.topology.csv_graph import read
from benchmark.topology.families import TOPOLOGIES, build
from benchmark.topology.links import from_links, links_of

__all__ = ["TOPOLOGIES", "build", "from_links", "links_of", "read"]
