"""Communication graphs: the named families, and users' own."""

from gossipleak.benchmark.inputs.topology.csv_graph import read
from gossipleak.benchmark.inputs.topology.families import TOPOLOGIES, build
from gossipleak.benchmark.inputs.topology.links import from_links, links_of
from gossipleak.benchmark.inputs.topology.mixing import cautions

__all__ = ["TOPOLOGIES", "build", "cautions", "from_links", "links_of", "read"]
