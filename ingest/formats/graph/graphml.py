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
    text, notes = _text(source)
    with source.parsed_as("GraphML"):
        try:
            root = ElementTree.fromstring(text.lstrip())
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
    groups = {node.get("id") for node in graph.iterfind(".//{*}node")} - nodes.keys()
    edges = []
    for inner in (graph, *graph.iterfind(".//{*}graph")):
        default = inner.get("edgedefault", graph.get("edgedefault", "")).lower()
        for edge in inner.iterfind("{*}edge"):
            ends = edge.get("source"), edge.get("target")
            for group in groups.intersection(ends):
                raise source.error(f"an edge ends at {group!r}, which is a group. Draw it to a node inside the group.")
            undirected = edge.get("directed", default).lower() in ("false", "0", "undirected")
            data = keys.data(edge, "edge")
            edges.append(Edge(*ends, data.get("weight"), undirected, data=data))
    # yEd and igraph number their nodes n0, n1, …, and keep the user's names in labels.
    numbered = all(re.fullmatch(r"n\d+(::n\d+)*", str(key)) for key in nodes)
    return graph_model(source.origin, nodes, edges, labels if numbered else (), keys.data(graph, "graph"), notes)


def _text(source: Source) -> tuple[str, tuple[str, ...]]:
    """The text, and a note if its encoding was guessed.

    A declared encoding counts unless the text is valid Unicode: editors change that and keep the declaration.
    """
    declared = re.match(rb"\s*<\?xml[^>]*encoding=.(?!utf)([\w.-]+)", source.data, re.IGNORECASE)
    if not declared or (not source.data.isascii() and "\ufffd" not in source.data.decode(errors="replace")):
        return source.text, source.notes
    try:
        return source.data.decode(declared[1].decode()), ()
    except (LookupError, UnicodeError) as error:
        raise source.error(f"it is not in {declared[1].decode()}, as it declares. Save it again as UTF-8.") from error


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
