"""Costly results, kept for as long as the part of the model that they come from lives."""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

Result = TypeVar("Result")

_results: WeakKeyDictionary[Any, dict[str, tuple[object, Any]]] = WeakKeyDictionary()


def kept(owner: object, name: str, make: Callable[[], Result], key: object = None) -> Result:
    """The result of `make`, computed once for an `owner` such as a digraph, and again whenever `key` changes.

    The result must not refer to its owner, or neither would ever be freed.
    """
    results = _results.setdefault(owner, {})
    if (found := results.get(name)) is None or found[0] != key:
        found = results[name] = key, make()
    result: Result = found[1]
    return result
