"""Cypher for analysts: guarded queries, and the cookbook."""

import json
import re
from collections.abc import Iterable
from typing import Any

from reobserve.analytics.errors import InputError
from reobserve.store.cypher.answer import Answer, GraphNode, GraphRelationship
from reobserve.store.cypher.cookbook import Recipe, cookbook
from reobserve.store.cypher.query import Limits, query
from reobserve.store.schema.description import schema_outline

__all__ = [
    "Answer",
    "GraphNode",
    "GraphRelationship",
    "Limits",
    "Recipe",
    "cookbook",
    "parse_parameters",
    "query",
    "schema_outline",
]


def parse_parameters(assignments: Iterable[str]) -> dict[str, Any]:
    """Read `name=text` and `name:=JSON`. Names of states are text, so `7` is a number only after `:=`.

    >>> parse_parameters(["state=007", "depth:=3"])
    {'state': '007', 'depth': 3}
    """
    parameters: dict[str, Any] = {}
    for assignment in assignments:
        found = re.fullmatch(r"\s*\$?(\w+)(:?)=(.*)", assignment, re.DOTALL)
        if not found:
            raise InputError(f"parameter {assignment[:80]!r} is neither name=text nor name:=JSON.")
        name, is_json, value = found.groups()
        if name in parameters:
            raise InputError(f'parameter {name!r} is given twice. For a list, write {name}:=\'["a", "b"]\'.')
        try:
            parameters[name] = json.loads(value) if is_json else value
        except (ValueError, RecursionError) as error:
            raise InputError(f"parameter {name!r}: {value[:80]!r} is not JSON. For text, write {name}=...") from error
    return parameters
