"""A bridge to py2neo, for notebooks. py2neo is at the end of its life, so nothing else in reobserve uses it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.errors import InputError, import_extra
from reobserve.analytics.model.assembly import sparse_matrix
from reobserve.analytics.model.names import listed, name_key
from reobserve.analytics.model.system import Digraph, Network, Sensors, StateAttributes, Status, System
from reobserve.analytics.structure.weights import normalised
from reobserve.store.connection.selection import connect


def py2neo_graph() -> Any:
    """A `py2neo.Graph` on the database that reobserve uses. It can write: the guards of `query` do not apply."""
    py2neo = import_extra("py2neo", "notebook", "The py2neo bridge")
    with connect() as db:
        address = db.address
    return py2neo.Graph(address.uri, auth=(address.username, address.password or ""), name=address.database)


def from_py2neo(subgraph: Any, name: str = "subgraph") -> System:
    """The System made of a subgraph's :State and :Sensor nodes and the relationships that it holds among them.

    With a SHARES_PREDICTION relationship, the sensor network is taken over, each sensor's weights scaled to add up to
    1; otherwise it is designed. The time base and assumptions are those of the :System that owns the states.
    """
    if not (hasattr(subgraph, "nodes") and hasattr(subgraph, "relationships") and hasattr(subgraph, "types")):
        found = "an empty result" if subgraph is None else type(subgraph).__name__
        raise InputError(f"expected a py2neo Subgraph, not {found}. Use graph.run(cypher).to_subgraph().")
    states, sensors = _nodes(subgraph, "State"), _nodes(subgraph, "Sensor")
    if not states:
        raise InputError("the subgraph has no :State node. Return the states themselves, not their properties.")
    for sensor in sensors:
        if sensor.get("status", Status.WORKING) not in tuple(Status):
            raise InputError(f"sensor {sensor['name']!r} is {sensor['status']!r}, not working, failed or offline.")
    root = _owner(subgraph, states)
    return System(
        Digraph(_texts(states, "name"), _matrix(subgraph, "INFLUENCES", "weight", states, states)),
        StateAttributes(
            _numbers(states, "cost", 1.0, least=0),
            np.array([state["allowed"] is not False for state in states]),
            _numbers(states, "noise", least=0),
            _texts(states, "description"),
            _numbers(states, "x"),
            _numbers(states, "y"),
        ),
        Sensors(
            _texts(sensors, "name"),
            _matrix(subgraph, "MEASURES", "gain", sensors, states).T.tocsr(),
            _numbers(sensors, "noise", least=0),
            np.array([sensor.get("status", Status.WORKING.value) for sensor in sensors], dtype="U7"),
            np.array([sensor["added"] is True for sensor in sensors], dtype=bool),
            _texts(sensors, "replaces"),
        ),
        _network(subgraph, sensors),
        name,
        root.get("continuous"),
        root.get("dt"),
        tuple(root.get("assumptions", ())),
        sensor_noise=root.get("sensor_noise"),
    )


def _owner(subgraph: Any, states: list[Any]) -> dict[str, Any]:
    """Without its time base, a continuous model would pass for a discrete one."""
    if stored := [state for state in states if state.graph is not None]:
        # py2neo knows a node by its numeric id alone.
        query = "MATCH (s:System)-[:HAS_STATE]->(x) WHERE id(x) IN $ids RETURN DISTINCT s"
        roots = [record[0] for record in stored[0].graph.run(query, ids=[state.identity for state in stored])]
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
    W = _matrix(subgraph, "SHARES_PREDICTION", "weight", sensors, sensors, least=0)
    if not W.nnz:
        return Network()
    links = _matrix(subgraph, "SHARES_MEASUREMENT", "weight", sensors, sensors)
    links.data[:] = 1.0
    network = Network(np.array([sensor.has_label("Alpha") for sensor in sensors]), W, links if links.nnz else None)
    return network if np.isnan(W.data).any() else replace(network, W=normalised(W))


def _matrix(
    subgraph: Any, kind: str, key: str, sources: list[Any], targets: list[Any], least: float = -math.inf
) -> csr_array:
    columns, rows = ({_key(node): place for place, node in enumerate(nodes)} for nodes in (sources, targets))
    links = _distinct(
        link
        for link in subgraph.relationships
        if type(link).__name__ == kind and _key(link.start_node) in columns and _key(link.end_node) in rows
    )
    return sparse_matrix(
        np.array([rows[_key(link.end_node)] for link in links]),
        np.array([columns[_key(link.start_node)] for link in links]),
        _numbers(links, key, least=least),
        (len(targets), len(sources)),
    )


def _numbers(entities: list[Any], key: str, default: float = math.nan, least: float = -math.inf) -> Any:
    values = [entity[key] for entity in entities]
    for entity, value in zip(entities, values, strict=True):
        if value is not None and not (isinstance(value, Real) and math.isfinite(value) and float(value) >= least):
            place = " → ".join(repr(node["name"]) for node in entity.nodes)
            wanted = "a finite number" + (" that is not negative" if least == 0 else "")
            raise InputError(f"{place} has {key} = {value!r}, which must be {wanted}.")
    return np.array([default if value is None else value for value in values], dtype=float)


def _texts(nodes: list[Any], key: str) -> tuple[str, ...]:
    return tuple(str(node.get(key, "")) for node in nodes)
