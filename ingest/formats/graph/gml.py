"""GML, through NetworkX."""

import re

import networkx as nx

from reobserve.ingest.formats.graph.declared import networkx_model
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

# NetworkX reads 1e-05, which has no point, as the integer 1 followed by a key e of −5.
_BARE_EXPONENT = re.compile(r'("[^"]*")|(?<![\w.])(\d+)(?=[eE][-+]?\d)')


def read(source: Source, options: ReadOptions) -> Model:
    """Read the graph, which is undirected unless it says `directed 1`. A weight is `weight`, or else `value`."""
    # Published files repeat edges without declaring it.
    text = re.sub(r"(?m)^((?:[^\"\n#]*\s)?graph\s*\[)", r"\1 multigraph 1 ", source.text, count=1)
    text = _BARE_EXPONENT.sub(lambda match: match[1] or f"{match[2]}.0", text)
    with source.parsed_as("GML"):
        graph = nx.parse_gml(text, label=None)
    for _, _, data in graph.edges(data=True):
        data.setdefault("weight", data.get("value"))
    labels = [str(data.get("label", data.get("name", ""))).strip() for _, data in graph.nodes(data=True)]
    return networkx_model(source.origin, graph, labels, source.notes)
