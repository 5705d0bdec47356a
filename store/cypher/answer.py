"""The answer to an analyst's query: rows of strict JSON, and the same result as a graph."""

import json
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class GraphNode:
    """A node. Its `id` is Neo4j's element id, which holds within one answer."""

    id: str
    labels: tuple[str, ...]
    properties: dict[str, Any]

    @property
    def caption(self) -> str:
        """What to write on the node in a drawing."""
        return str(self.properties.get("name", self.properties.get("kind", ":".join(self.labels))))

    def to_dict(self) -> dict[str, Any]:
        """The node as it appears in a row."""
        return {"id": self.id, "labels": list(self.labels), "properties": self.properties}


@dataclass(frozen=True)
class GraphRelationship:
    """A relationship from the node whose id is `source` to the one whose id is `target`."""

    id: str
    type: str
    source: str
    target: str
    properties: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """The relationship as it appears in a row."""
        ends = {"source": self.source, "target": self.target}
        return {"id": self.id, "type": self.type, **ends, "properties": self.properties}


@dataclass(frozen=True)
class Answer:
    """`rows` is what `query --json` prints. `truncated` says which cap cut them short, or is None when all are there.

    `nodes` and `relationships` are those anywhere in the rows, once each, with both ends of every relationship.
    `warnings` name what the query may have misspelt.
    """

    columns: tuple[str, ...]
    rows: list[dict[str, Any]]
    truncated: str | None
    nodes: tuple[GraphNode, ...]
    relationships: tuple[GraphRelationship, ...]
    warnings: tuple[str, ...] = ()

    def cells(self) -> list[list[Any]]:
        """The rows for a table or CSV. A node, path, list or map becomes one piece of text."""
        return [[_cell(row[column]) for column in self.columns] for row in self.rows]


def _cell(value: Any) -> Any:
    return _text(value) if isinstance(value, dict | list) else value


def _text(value: Any) -> str:
    """A value in Cypher's own notation."""
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    if _is_node(value):
        return f"({_inside(value['labels'], value['properties'])})"
    if _is_relationship(value):
        return f"[{_inside([value['type']], value['properties'])}]"
    if _is_path(value):
        return _path(value["nodes"], value["relationships"])
    return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"


def _inside(labels: list[str], properties: dict[str, Any]) -> str:
    return ("".join(f":{label}" for label in labels) + (f" {_text(properties)}" if properties else "")).strip()


def _path(nodes: list[dict[str, Any]], links: list[dict[str, Any]]) -> str:
    names = [f"({node['properties'].get('name', _inside(node['labels'], {}))})" for node in nodes]
    steps = [
        f"-[:{link['type']}]->{name}" if link["source"] == before["id"] else f"<-[:{link['type']}]-{name}"
        for before, link, name in zip(nodes, links, names[1:], strict=False)
    ]
    return names[0] + "".join(steps)


# A query can return a map with any keys, so the keys alone do not tell what a value is.
def _has(value: Any, **types: type) -> bool:
    same_keys = isinstance(value, dict) and value.keys() == types.keys()
    return same_keys and all(isinstance(value[key], kind) for key, kind in types.items())


def _is_node(value: Any) -> bool:
    return _has(value, id=str, labels=list, properties=dict)


def _is_relationship(value: Any) -> bool:
    return _has(value, id=str, type=str, source=str, target=str, properties=dict)


def _is_path(value: Any) -> bool:
    if not (_has(value, nodes=list, relationships=list) and len(value["nodes"]) == len(value["relationships"]) + 1):
        return False
    nodes, links = value["nodes"], value["relationships"]
    return (
        all(map(_is_node, nodes))
        and all(map(_is_relationship, links))
        and all(
            {link["source"], link["target"]} == {before["id"], after["id"]}
            for before, link, after in zip(nodes, links, nodes[1:], strict=False)
        )
    )
