"""Cypher values as strict JSON, and the graph that they hold."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from neo4j import graph, spatial, time, vector

from reobserve.store.cypher.answer import GraphNode, GraphRelationship


@dataclass
class Converter:
    """Converts values, and remembers every node and relationship that it meets."""

    nodes: dict[str, GraphNode]
    relationships: dict[str, GraphRelationship]

    def plain(self, value: Any) -> Any:
        """A value that `json.dumps(..., allow_nan=False)` accepts."""
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else None
        if isinstance(value, graph.Node):
            node = GraphNode(value.element_id, tuple(sorted(value.labels)), self.plain(dict(value)))
            return self.nodes.setdefault(node.id, node).to_dict()
        if isinstance(value, graph.Relationship):
            source, target = (end.element_id for end in value.nodes if end is not None)
            link = GraphRelationship(value.element_id, value.type, source, target, self.plain(dict(value)))
            return self.relationships.setdefault(link.id, link).to_dict()
        if isinstance(value, graph.Path):
            return {"nodes": self.plain(value.nodes), "relationships": self.plain(value.relationships)}
        # Durations and points are tuples too, so they come first.
        if isinstance(value, time.Date | time.Time | time.DateTime | time.Duration):
            return value.iso_format()
        if isinstance(value, spatial.Point):
            return {"srid": value.srid, "coordinates": self.plain(list(value))}
        if isinstance(value, dict):
            return {key: self.plain(value[key]) for key in sorted(value)}
        if isinstance(value, list | tuple):
            return [self.plain(item) for item in value]
        if isinstance(value, vector.Vector):
            return self.plain(value.to_native())
        return value.hex() if isinstance(value, bytes | bytearray) else str(value)
