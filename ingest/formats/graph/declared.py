"""Declared nodes and edges into a System, for every format that holds a graph."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import fields_of
from reobserve.analytics.model.names import suggestion
from reobserve.analytics.model.parts import Digraph, StateAttributes
from reobserve.ingest.edges import edge_system, noted
from reobserve.ingest.formats.embedded import with_embedded
from reobserve.ingest.options import Model
from reobserve.ingest.overlay import with_states
from reobserve.ingest.tabular.cells import guarded, number
from reobserve.ingest.tabular.columns import STATES
from reobserve.ingest.tabular.leniency import amount, blank_note, unreadable
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import table_of

_ATTRIBUTES = tuple(each.name for each in fields_of(StateAttributes))


@dataclass(frozen=True)
class Edge:
    """An edge between the keys of two nodes. `weight` is a number or its text, or None.

    `line` is where it stands, and `data` holds its other attributes.
    """

    source: Hashable
    target: Hashable
    weight: Any = None
    undirected: bool = False
    line: int | None = None
    data: Mapping[str, Any] = field(default_factory=dict)


def graph_model(
    origin: str,
    nodes: Mapping[Hashable, Mapping[str, Any]],
    edges: Iterable[Edge],
    labels: Sequence[str] = (),
    extras: Mapping[str, Any] | None = None,
    remarks: Sequence[str] = (),
) -> Model:
    """Every node is a state. It is named by its label if each has a different one, and otherwise by its key."""
    names, notes = [str(key) for key in nodes], []
    if any(labels) and all(labels) and len(set(labels)) == len(names):
        notes += [f"{origin}: states are named by their labels."] if list(labels) != names else []
        names = list(labels)
    elif any(labels):
        notes.append(f"{origin}: states are named by their ids, because some labels are missing or the same.")
    if len(set(names)) < len(names) or "" in names:
        name = "" if "" in names else Counter(names).most_common(1)[0][0]
        raise InputError(f"{origin}: each node needs a name of its own, but {name!r} is not one.")
    index = {key: at for at, key in enumerate(nodes)}
    listed = list(edges)
    for edge in listed:
        for end in (edge.source, edge.target):
            if end not in index:
                hint = suggestion(str(end), [str(key) for key in nodes][:4000])
                raise InputError(f"{_place(origin, edge)}: node {end!r} is not declared.{hint}")
    fields = {}
    for each in (each for each in fields_of(Digraph) if any(each.name in edge.data for edge in listed)):
        cells = [_cell(edge.data.get(each.name)) for edge in listed]
        blank = unreadable(each, cells)
        if unread := [at for at, cell in enumerate(cells) if cell in blank]:
            notes.append(f"{_place(origin, listed[unread[0]])}: {blank_note(each, cells[unread[0]], len(unread))}")
        fields[each.name] = np.array([math.nan if cell in blank else amount(each, cell) for cell in cells])
    system = edge_system(
        origin,
        names,
        np.array([index[edge.source] for edge in listed], dtype=np.int32),
        np.array([index[edge.target] for edge in listed], dtype=np.int32),
        np.array([_weight(origin, edge) for edge in listed], dtype=float),
        np.array([edge.undirected for edge in listed], dtype=bool),
        fields=fields,
    )
    if columns := [column for column in _ATTRIBUTES if any(column in node for node in nodes.values())]:
        rows = [
            [guarded(name), *(_cell(node.get(column)) for column in columns)]
            for name, node in zip(names, nodes.values(), strict=True)
        ]
        grid = Rows(f"{origin}, its nodes", [["state", *columns], *rows], list(range(len(rows) + 1)))
        system = with_states(system, table_of(grid, STATES))
    return with_embedded(Model(noted(system, *notes, *remarks)), extras or {}, origin)


def networkx_model(origin: str, graph: Any, labels: Sequence[str] = (), remarks: Sequence[str] = ()) -> Model:
    """The model of a NetworkX graph of any of the four kinds."""
    undirected = not graph.is_directed()
    edges = (Edge(u, v, data.get("weight"), undirected, data=data) for u, v, data in graph.edges(data=True))
    nodes = {key: _with_position(data) for key, data in graph.nodes(data=True)}
    return graph_model(origin, nodes, edges, labels, graph.graph, remarks)


def _with_position(node: Mapping[str, Any]) -> Mapping[str, Any]:
    position = node.get("pos", node.get("graphics"))
    if isinstance(position, Mapping):
        return {**{axis: position[axis] for axis in "xy" if axis in position}, **node}
    return (
        {**dict(zip("xy", position, strict=False)), **node} if isinstance(position, tuple | list | np.ndarray) else node
    )


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return guarded(value.strip()) if isinstance(value, str) and number(value) is None else str(value).strip()


def _place(origin: str, edge: Edge) -> str:
    return f"{origin}, line {edge.line}" if edge.line else f"{origin}, edge {edge.source!r} to {edge.target!r}"


def _weight(origin: str, edge: Edge) -> float:
    if edge.weight is None or (isinstance(edge.weight, str) and not edge.weight.strip()):
        return math.nan
    if isinstance(edge.weight, complex):
        return math.nan if edge.weight else 0.0
    weight = float(edge.weight) if isinstance(edge.weight, bool | np.bool_) else number(str(edge.weight).strip())
    if weight is None or not math.isfinite(weight):
        raise InputError(
            f"{_place(origin, edge)}: the weight is {str(edge.weight)[:60]!r}, but must be a finite number."
        )
    return weight
