"""A stored system as columns: the one shape that is read, compared and written, with no object for each edge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.model.fields import Kind
from reobserve.store.schema.kinds import EDGE_KINDS, LABEL, NODE_KINDS, REAL, TIME, Column, EdgeKind, NodeKind

ObjectArray = NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class Nodes:
    """Nodes of one kind, in name order. `ids` are Neo4j's element ids, or None for nodes that are not written yet."""

    names: tuple[str, ...]
    columns: Mapping[str, NDArray[Any]]
    ids: ObjectArray

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def empty(cls, kind: NodeKind) -> Nodes:
        """No nodes."""
        return cls((), {column.key: absent(column, 0) for column in kind.columns}, objects(()))


@dataclass(frozen=True, eq=False)
class Relationships:
    """Relationships of one kind, sorted by target and then source. The ends are positions among the nodes."""

    sources: IntArray
    targets: IntArray
    columns: Mapping[str, FloatArray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.sources)

    @classmethod
    def empty(cls, kind: EdgeKind) -> Relationships:
        """No relationships."""
        nowhere = np.empty(0, dtype=np.int32)
        return cls(nowhere, nowhere, {column.key: np.empty(0) for column in kind.columns})


@dataclass(frozen=True, eq=False)
class StoredGraph:
    """Everything that one :System owns, apart from its events and runs."""

    nodes: Mapping[NodeKind, Nodes]
    edges: Mapping[EdgeKind, Relationships]

    @classmethod
    def empty(cls) -> StoredGraph:
        """What a new system is compared with."""
        return cls({k: Nodes.empty(k) for k in NODE_KINDS}, {k: Relationships.empty(k) for k in EDGE_KINDS})


def absent(column: Column, count: int) -> NDArray[Any]:
    """What a column reads as where nothing has the property. It takes no memory."""
    if column.field and column.field.default is not None:
        held = object if column.field.kind is Kind.STATUS else None
        return np.broadcast_to(np.array(column.field.default, dtype=held), count)
    is_number = column.type in (REAL, TIME) or (column.field and column.field.kind.numeric)
    return np.broadcast_to(np.array(np.nan if is_number else False if column.type == LABEL else None), count)


def is_absent(column: Column, values: NDArray[Any]) -> bool:
    """Whether a column reads the same if nothing has the property."""
    return not differs(absent(column, len(values)), values).any()


def objects(values: Sequence[Any]) -> ObjectArray:
    """An array of the values themselves, even where they are lists."""
    return np.fromiter(values, dtype=object, count=len(values))


def pair_keys(sources: IntArray, targets: IntArray) -> NDArray[np.int64]:
    """One number for each edge, which grows in the order of `Relationships`."""
    return targets.astype(np.int64) << 32 | sources


def positions_in(known: Sequence[str], wanted: Sequence[str]) -> IntArray:
    """Where each wanted text is among the known ones, or −1."""
    if wanted is known:
        return np.arange(len(known), dtype=np.int32)
    lookup = dict(zip(known, range(len(known)), strict=True))
    return np.fromiter(map(lookup.get, wanted, [-1] * len(wanted)), dtype=np.int32, count=len(wanted))


def differs(old: NDArray[Any], new: NDArray[Any]) -> NDArray[np.bool_]:
    """Where two columns differ. Two unknown numbers are the same."""
    if len(old) > 1 and old.strides == new.strides == (0,):
        return np.broadcast_to(differs(old[:1], new[:1]), len(old))
    different = np.asarray(old != new)
    return different & ~(np.isnan(old) & np.isnan(new)) if old.dtype == new.dtype == float else different
