"""GraphML, read without NetworkX, which expands entities, skips default values and refuses mixed directions."""

import re
from collections.abc import Hashable
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from reobserve.ingest.formats.graph.declared import Edge, graph_model
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source


def read(source: Source, options: ReadOptions) -> Model:
    """Read the file's one graph. Nodes that only group others are not states."""
    with source.parsed_as("GraphML"):
        try:
            declared = re.match(r"\s*<\?xml[^>]*encoding=.(?!utf)", source.head, re.IGNORECASE)
            marked = declared and source.encoding.startswith("cp")
            root = ElementTree.fromstring(source.data if marked else source.text.lstrip())
        except DefusedXmlException as error:
            raise source.error("it defines XML entities, which are never expanded. Save it without them.") from error
    graphs = root.findall("{*}graph")
    if len(graphs) != 1:
        raise source.error(f"it holds {len(graphs)} graphs, and a model is one.")
    graph = graphs[0]
    if graph.find(".//{*}hyperedge") is not None:
        raise source.error("it has hyperedges, which do not say what influences what. Use plain edges.")
    keys = _Keys(root)
    nodes: dict[Hashable, dict[str, str]] = {}
    labels = []
    for node in graph.iterfind(".//{*}node"):
        if node.find("{*}graph") is not None:
            continue
        if node.get("id") in nodes or not node.get("id"):
            raise source.error(f"each node needs an id of its own, but {node.get('id', '')!r} is not one.")
        nodes[node.get("id")] = data = keys.data(node, "node")
        labels.append((data.get("name") or data.get("label") or node.findtext(".//{*}NodeLabel") or "").strip())
    default = "false" if graph.get("edgedefault", "").lower() == "undirected" else "true"
    edges = (
        Edge(
            edge.get("source"),
            edge.get("target"),
            keys.data(edge, "edge").get("weight"),
            edge.get("directed", default).lower() in ("false", "0"),
        )
        for edge in graph.iterfind(".//{*}edge")
    )
    # yEd and igraph number their nodes n0, n1, …, and keep the user's names in labels.
    numbered = all(re.fullmatch(r"n\d+(::n\d+)*", str(key)) for key in nodes)
    return graph_model(source.origin, nodes, edges, labels if numbered else (), keys.data(graph, "graph"))


class _Keys:
    """The declared attributes, with their defaults."""

    def __init__(self, root: Element) -> None:
        keys = root.findall("{*}key")
        self._names = {key.get("id"): key.get("attr.name", key.get("id", "")).lower() for key in keys}
        self._defaults = {
            kind: {
                self._names[key.get("id")]: default
                for key in keys
                if key.get("for", "all") in (kind, "all") and (default := key.findtext("{*}default"))
            }
            for kind in ("graph", "node", "edge")
        }

    def data(self, element: Element, kind: str) -> dict[str, str]:
        given = ((data.get("key", ""), data.text or "") for data in element.iterfind("{*}data"))
        return self._defaults[kind] | {self._names.get(key, key): text for key, text in given}
