"""A large system's graph on the local disk, so that a command need not read it from Neo4j again.

A copy carries a key that says which state of which database it holds, and is used only under the same key. It is a
NumPy archive, whose checksums show damage and whose reading runs no code. Nothing here ever fails a command.
"""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.errors import InputError
from reobserve.disk import home_folder
from reobserve.store.connection.driver import Address
from reobserve.store.schema.kinds import EDGE_KINDS, NODE_KINDS
from reobserve.store.schema.tables import Nodes, Relationships, StoredGraph, objects, positions_in

COPY_FROM = 20_000

_VARIABLE = "REOBSERVE_COPY_FROM"
_DRAFT_SECONDS, _UNUSED_SECONDS = 3600, 30 * 86_400


def worth_copying(size: int) -> bool:
    """Whether a system of so many states and edges has a copy."""
    text = os.environ.get(_VARIABLE, "").strip().lower() or str(COPY_FROM)
    if not (text == "never" or text.isdecimal()):
        raise InputError(f"{_VARIABLE} is {text!r}, but must be a number of states and edges, or never.")
    return text != "never" and size >= int(text)


def path_of(address: Address, name: str) -> Path:
    """Where the copy of a system is. Accounts may see different things, so each has its own."""
    whose = json.dumps([None if address.password_file else address.uri, address.database, address.username, name])
    return home_folder("copies") / f"{hashlib.sha256(whose.encode()).hexdigest()[:32]}.npz"


def load(path: Path, key: str) -> StoredGraph | None:
    """The graph that was saved under this key, if it is there and whole."""
    # Damage can show as almost any error of the ZIP reader, of NumPy's or of the text's decoding.
    with suppress(Exception), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        outline = json.loads(archive["outline"].tobytes())
        if outline["key"] != key:
            return None

        def column(*name: str) -> NDArray[Any]:
            count, parts = outline["columns"][".".join(name)]
            return _unpacked(count, **{part: archive[".".join((*name, part))] for part in parts})

        def columns(owner: str, declared: Any) -> dict[str, NDArray[Any]]:
            return {each.key: column(owner, "of", each.key) for each in declared}

        nodes = {
            k: Nodes(tuple(column(k.label, "names").tolist()), columns(k.label, k.columns), column(k.label, "ids"))
            for k in NODE_KINDS
        }
        edges = {
            k: Relationships(column(k.type, "sources"), column(k.type, "targets"), columns(k.type, k.columns))
            for k in EDGE_KINDS
        }
        return StoredGraph(nodes, edges)
    return None


def save(path: Path, key: str, graph: StoredGraph) -> None:
    """Replace the copy in one step. With no room for it, or with values of an analyst's own types, there is none."""
    draft = path.with_name(f"{secrets.token_hex(8)}.draft")
    try:
        with suppress(OSError, TypeError, ValueError):
            forms, arrays = {}, dict[str, Any]()
            for name, values in _columns(graph):
                parts = _packed(values, distinct=".of." not in name)
                forms[name] = len(values), list(parts)
                arrays |= {f"{name}.{part}": array for part, array in parts.items()}
            outline = json.dumps({"key": key, "columns": forms})
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            _tidy(path.parent)
            with draft.open("xb") as file:
                np.savez(file, outline=np.frombuffer(outline.encode(), np.uint8), **arrays)
            draft.replace(path)
    finally:
        forget(draft)


def forget(path: Path) -> None:
    """Delete a copy, if there is one."""
    with suppress(OSError):
        path.unlink()


def _columns(graph: StoredGraph) -> Iterator[tuple[str, NDArray[Any]]]:
    def named(owner: str, columns: Mapping[str, NDArray[Any]], **more: NDArray[Any]) -> dict[str, NDArray[Any]]:
        return {f"{owner}.of.{key}": v for key, v in columns.items()} | {f"{owner}.{key}": v for key, v in more.items()}

    for node, nodes in graph.nodes.items():
        yield from named(node.label, nodes.columns, names=objects(nodes.names), ids=nodes.ids).items()
    for edge, edges in graph.edges.items():
        yield from named(edge.type, edges.columns, sources=edges.sources, targets=edges.targets).items()


def _packed(values: NDArray[Any], distinct: bool) -> dict[str, NDArray[Any]]:
    """Arrays with no objects. A column of one value keeps only that, and texts that repeat are kept once."""
    some = values[:1] if values.strides == (0,) else values
    if values.dtype != object:
        return {"values": some}
    texts, arrays = some.tolist(), {}
    if not distinct:
        cells, texts = texts, [text for text in dict.fromkeys(texts) if text is not None]
        arrays["codes"] = positions_in(texts, cells)
    joined = "\0".join([*texts, ""])
    if joined.count("\0") != len(texts):
        raise ValueError("a text holds the separator")
    return {**arrays, "texts": np.frombuffer(joined.encode(), np.uint8)}


def _unpacked(count: int, values: Any = None, texts: Any = None, codes: Any = None) -> NDArray[Any]:
    if texts is not None:
        values = objects(texts.tobytes().decode().split("\0"))
        values[-1] = None
        values = values[:-1] if codes is None else values[codes]
    return np.asarray(values) if len(values) == count else np.broadcast_to(values, count)


def _tidy(folder: Path) -> None:
    """Delete what a killed process left, and the copies of systems that nobody has used for long."""
    for file in folder.iterdir():
        with suppress(OSError):
            limit = {".draft": _DRAFT_SECONDS, ".npz": _UNUSED_SECONDS}.get(file.suffix)
            if limit and time.time() - file.stat().st_mtime > limit:
                file.unlink()
