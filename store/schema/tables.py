"""A stored system as columns: the one shape that is read, compared and written, with no object for each edge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import FloatArray, IntArray

ObjectArray = NDArray[np.object_]


class Holds(Enum):
    """What a column holds. The value is how a message asks for it."""

    NUMBER = "a finite number"
    AMOUNT = "a finite number that is not negative"
    FLAG = "true or false"
    TEXT = "text"
    STATUS = "'working', 'failed' or 'offline'"
    # The rest are reobserve's own output, so whatever is found there is overwritten, never refused.
    RESULT = "a result"
    TIME = "seconds since 1970, stored as a datetime"
    LABEL = "a node label"


@dataclass(frozen=True)
class Column:
    """A property or label. A node without it reads as `default`; NaN and None are stored by leaving it out."""

    key: str
    holds: Holds
    default: Any = None


@dataclass(frozen=True)
class NodeKind:
    """A label, and the relationship by which a :System owns nodes of that label."""

    label: str
    owner: str
    columns: tuple[Column, ...]


STATE = NodeKind(
    "State",
    "HAS_STATE",
    (
        Column("cost", Holds.AMOUNT, 1.0),
        Column("allowed", Holds.FLAG, True),
        Column("noise", Holds.AMOUNT),
        Column("description", Holds.TEXT),
        Column("x", Holds.NUMBER),
        Column("y", Holds.NUMBER),
        Column("scc", Holds.RESULT),
        Column("parent_scc", Holds.RESULT),
        Column("contraction", Holds.RESULT),
        Column("lost", Holds.RESULT),
    ),
)
SENSOR = NodeKind(
    "Sensor",
    "HAS_SENSOR",
    (
        Column("status", Holds.STATUS, "working"),
        Column("noise", Holds.AMOUNT),
        Column("added", Holds.FLAG, False),
        Column("replaces", Holds.TEXT),
        Column("Alpha", Holds.LABEL),
        Column("Beta", Holds.LABEL),
        Column("Critical", Holds.LABEL),
        Column("analyzed_status", Holds.RESULT),
        Column("status_since", Holds.TIME),
        Column("entered_at", Holds.TIME),
        Column("feed_status", Holds.RESULT),
        Column("feed_at", Holds.TIME),
    ),
)


@dataclass(frozen=True)
class EdgeKind:
    """A relationship type with the one number that it carries, if any."""

    type: str
    source: NodeKind
    target: NodeKind
    key: str | None

    @property
    def counts(self) -> str:
        """The Cypher test of `r`. A weight of zero is no edge, as in a file, and such a relationship is left alone."""
        return f"coalesce(r.{self.key} <> 0, true)" if self.key else "true"


INFLUENCES = EdgeKind("INFLUENCES", STATE, STATE, "weight")
MEASURES = EdgeKind("MEASURES", SENSOR, STATE, "gain")
SHARES_PREDICTION = EdgeKind("SHARES_PREDICTION", SENSOR, SENSOR, "weight")
SHARES_MEASUREMENT = EdgeKind("SHARES_MEASUREMENT", SENSOR, SENSOR, None)
REPLACEABLE_BY = EdgeKind("REPLACEABLE_BY", SENSOR, STATE, "rank")

NODE_KINDS = (STATE, SENSOR)
EDGE_KINDS = (INFLUENCES, MEASURES, SHARES_PREDICTION, SHARES_MEASUREMENT, REPLACEABLE_BY)


@dataclass(frozen=True, eq=False)
class Nodes:
    """Nodes of one kind, in name order. `ids` are Neo4j's element ids, or None for nodes that are not written yet."""

    names: tuple[str, ...]
    columns: Mapping[str, NDArray[Any]]
    ids: ObjectArray

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Edges:
    """Relationships of one kind, sorted by target and then source. The ends are positions among the nodes."""

    sources: IntArray
    targets: IntArray
    values: FloatArray

    def __len__(self) -> int:
        return len(self.sources)


@dataclass(frozen=True, eq=False)
class Tables:
    """Everything that one :System owns, apart from its events and runs."""

    nodes: Mapping[NodeKind, Nodes]
    edges: Mapping[EdgeKind, Edges]

    @classmethod
    def empty(cls) -> Tables:
        """What a new system is compared with."""
        nothing, nowhere = objects(()), np.empty(0, dtype=np.int32)
        return cls(
            {kind: Nodes((), {column.key: nothing for column in kind.columns}, nothing) for kind in NODE_KINDS},
            dict.fromkeys(EDGE_KINDS, Edges(nowhere, nowhere, np.empty(0))),
        )


def objects(values: Sequence[Any]) -> ObjectArray:
    """An array of the values themselves, even where they are lists."""
    return np.fromiter(values, dtype=object, count=len(values))


def pair_keys(sources: IntArray, targets: IntArray) -> NDArray[np.int64]:
    """One number for each edge, which grows in the order of `Edges`."""
    return targets.astype(np.int64) << 32 | sources


def positions_in(known: Sequence[str], wanted: Sequence[str]) -> IntArray:
    """Where each wanted text is among the known ones, or −1."""
    if wanted is known:
        return np.arange(len(known), dtype=np.int32)
    lookup = dict(zip(known, range(len(known)), strict=True))
    return np.fromiter(map(lookup.get, wanted, [-1] * len(wanted)), dtype=np.int32, count=len(wanted))


def differs(old: NDArray[Any], new: NDArray[Any]) -> NDArray[np.bool_]:
    """Where two columns differ. Two unknown numbers are the same."""
    different = np.asarray(old != new)
    return different & ~(np.isnan(old) & np.isnan(new)) if old.dtype == new.dtype == float else different
