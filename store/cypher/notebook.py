"""A bridge to py2neo, for notebooks. py2neo is at the end of its life, so nothing else in reobserve uses it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.errors import InputError, import_extra
from reobserve.analytics.model.fields import Field, Kind, fields_of
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.names import listed, name_key
from reobserve.analytics.model.system import Digraph, Inputs, Network, Sensors, StateAttributes, System
from reobserve.analytics.structure.weights import normalised
from reobserve.store.connection.selection import connect
from reobserve.store.schema.encoding import checked_balances, symmetric


def py2neo_graph() -> Any:
    """A `py2neo.Graph` on the database that reobserve uses. It can write: the guards of `query` do not apply.

    Returns
    -------
    py2neo.Graph
        Connected and logged in.

    Examples
    --------
    >>> py2neo_graph().run("MATCH (s:System) RETURN s.name").to_data_frame()  # doctest: +SKIP
    """
    py2neo = import_extra("py2neo", "notebook", "The py2neo bridge")
    with connect() as db:
        address = db.address
    return py2neo.Graph(address.uri, auth=(address.username, address.password or ""), name=address.database)


def from_py2neo(subgraph: Any, name: str = "subgraph") -> System:
    """The System made of a subgraph's :State and :Sensor nodes and the relationships that it holds among them.

    With a SHARES_PREDICTION relationship, the sensor network is taken over, each sensor's weights scaled to add up to
    1; otherwise it is designed. The settings are those of the :System that owns the states.

    Parameters
    ----------
    subgraph
        A py2neo Subgraph within one system. It may also hold :Input and :Balance nodes.
    name
        What results call the system.

    Returns
    -------
    System
        It is not stored.

    Examples
    --------
    >>> from py2neo import Node, Relationship  # Or take graph.run(cypher).to_subgraph().
    >>> from_py2neo(Relationship(Node("State", name="a"), "INFLUENCES", Node("State", name="b"), weight=0.5))
    System('subgraph': 2 states, 1 edges, 0 sensors)
    """
    if not (hasattr(subgraph, "nodes") and hasattr(subgraph, "relationships") and hasattr(subgraph, "types")):
        found = "an empty result" if subgraph is None else type(subgraph).__name__
        raise InputError(f"expected a py2neo Subgraph, not {found}. Use graph.run(cypher).to_subgraph().")
    states, sensors = _nodes(subgraph, "State"), _nodes(subgraph, "Sensor")
    if not states:
        raise InputError("the subgraph has no :State node. Return the states themselves, not their properties.")
    root, inputs = _owner(subgraph, states), _nodes(subgraph, "Input")
    edges = _links(subgraph, "INFLUENCES", states, states)
    B = _matrix(_links(subgraph, "INPUT_TO", inputs, states), "gain")
    pairs = _matrix(_links(subgraph, "CORRELATED_NOISE", states, states), "correlation")
    H = _matrix(_links(subgraph, "MEASURES", sensors, states), "gain").T.tocsr()
    balances = _nodes(subgraph, "Balance")
    M = _matrix(_links(subgraph, "INVOLVES", balances, states), "coefficient").T.tocsr()
    graph = Digraph(_names(states), _matrix(edges, "weight"))
    real = _column(edges.links, _entry("weight")) != 0
    numbers = {field.name: _column(edges.links, field)[real] for field in fields_of(Digraph)}
    return System(
        graph.with_fields(edges.sources[real], edges.targets[real], numbers),
        StateAttributes(**_columns(states, StateAttributes)),
        Sensors(_names(sensors), H, **_columns(sensors, Sensors)),
        _network(subgraph, sensors),
        name,
        inputs=Inputs(_names(inputs), B, **_columns(inputs, Inputs)) if inputs and B.nnz else None,
        correlation=symmetric(pairs, _names(states), name) if pairs.nnz else None,
        balances=checked_balances(_names(balances), M, name),
        **{field.name: field.checked(root[field.name]) for field in fields_of(System) if field.name in root},
    )


def _owner(subgraph: Any, states: list[Any]) -> dict[str, Any]:
    """Without its time base, a continuous model would pass for a discrete one."""
    if stored := [state for state in states if state.graph is not None]:
        # py2neo has no element ids, and Cypher's id() is deprecated, so the nodes come back to be compared here.
        query = "MATCH (s:System)-[:HAS_STATE]->(x) WHERE x.name IN $names RETURN s, collect(x)"
        found, wanted = stored[0].graph.run(query, names=list(_names(stored))), set(map(_key, stored))
        roots = [root for root, owned in found if not wanted.isdisjoint(map(_key, owned))]
    else:
        roots = _distinct(node for node in subgraph.nodes if node.has_label("System"))
    if len(roots) > 1:
        names = listed(sorted(str(root["name"]) for root in roots))
        raise InputError(f"the subgraph has states of {names}. Match within one :System.")
    return dict(roots[0]) if roots else {}


def _key(entity: Any) -> tuple[bool, int]:
    # py2neo's own hash takes the identity 0 for none, so a subgraph can hold that node many times.
    return (False, id(entity)) if entity.identity is None else (True, entity.identity)


def _distinct(entities: Iterable[Any]) -> list[Any]:
    return list({_key(entity): entity for entity in entities}.values())


def _nodes(subgraph: Any, label: str) -> list[Any]:
    nodes = _distinct(node for node in subgraph.nodes if node.has_label(label))
    for node in nodes:
        if not (isinstance(node["name"], str) and node["name"]):
            raise InputError(f"a :{label} of the subgraph has the name {node['name']!r}, but a name is text.")
    for name, count in Counter(node["name"] for node in nodes).most_common(1):
        if count > 1:
            raise InputError(f"the subgraph has {count} :{label} nodes named {name!r}. Match within one :System.")
    return sorted(nodes, key=lambda node: name_key(node["name"]))


def _network(subgraph: Any, sensors: list[Any]) -> Network:
    W = _matrix(_links(subgraph, "SHARES_PREDICTION", sensors, sensors), "weight", Kind.AMOUNT)
    if not W.nnz:
        return Network()
    links = _matrix(_links(subgraph, "SHARES_MEASUREMENT", sensors, sensors), "weight")
    links.data[:] = 1.0
    network = Network(np.array([sensor.has_label("Alpha") for sensor in sensors]), W, links if links.nnz else None)
    return network if np.isnan(W.data).any() else replace(network, W=normalised(W))


@dataclass(frozen=True, eq=False)
class _Links:
    links: list[Any]
    sources: IntArray
    targets: IntArray
    shape: tuple[int, int]


def _links(subgraph: Any, kind: str, sources: list[Any], targets: list[Any]) -> _Links:
    columns, rows = ({_key(node): place for place, node in enumerate(nodes)} for nodes in (sources, targets))
    links = _distinct(
        link
        for link in subgraph.relationships
        if type(link).__name__ == kind and _key(link.start_node) in columns and _key(link.end_node) in rows
    )
    starts = np.array([columns[_key(link.start_node)] for link in links], dtype=np.int32)
    ends = np.array([rows[_key(link.end_node)] for link in links], dtype=np.int32)
    return _Links(links, starts, ends, (len(targets), len(sources)))


def _entry(key: str, kind: Kind = Kind.NUMBER) -> Field:
    return Field(kind, "An entry of a matrix", name=key)


def _matrix(found: _Links, key: str, kind: Kind = Kind.NUMBER) -> csr_array:
    return sparse_matrix(found.targets, found.sources, _column(found.links, _entry(key, kind)), found.shape)


def _columns(nodes: list[Any], part: type) -> dict[str, Any]:
    return {field.name: _column(nodes, field) for field in fields_of(part)}


def _column(entities: list[Any], field: Field) -> Any:
    if field.kind is Kind.TEXT:
        return tuple(str(entity.get(field.name, "")) for entity in entities)
    values = [entity.get(field.name, field.default) for entity in entities]
    for entity, value in zip(entities, values, strict=True):
        if value is not None and field.kind.parse(value) is None:
            place = " → ".join(repr(node["name"]) for node in entity.nodes)
            raise InputError(f"{place} has {field.name} = {value!r}, which must be {field.kind.value}.")
    held = float if field.kind.numeric else bool if field.kind is Kind.FLAG else "U7"
    return np.array([None if value is None else field.kind.parse(value) for value in values], dtype=held)


def _names(nodes: list[Any]) -> tuple[str, ...]:
    return tuple(node["name"] for node in nodes)
