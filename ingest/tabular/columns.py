"""The columns of each table, and the headers that people give them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import fields_of
from reobserve.analytics.model.parts import Digraph, Inputs, Sensors, StateAttributes


def header_key(header: str) -> str:
    """A header without case, punctuation or a unit in brackets: `Cost (EUR)` gives `cost`."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", header.casefold())


@dataclass(frozen=True, eq=False)
class Columns:
    """A kind of table. Each column's name maps to its synonyms, best first, separated by spaces."""

    kind: str
    required: Mapping[str, str]
    optional: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def _meanings(self) -> dict[str, tuple[str, int]]:
        return {
            header_key(header): (column, rank)
            for column, synonyms in {**self.required, **self.optional}.items()
            for rank, header in enumerate([column, *synonyms.split()])
        }

    def recognised(self, row: Sequence[str]) -> set[str]:
        """The columns that the cells of a row name."""
        return {self._meanings[key][0] for key in map(header_key, row) if key in self._meanings}

    def score(self, row: Sequence[str]) -> int:
        """How many columns a row names, or 0 if it lacks a required one and so is not the header."""
        found = self.recognised(row)
        return len(found) if found >= self.required.keys() else 0

    def positions(self, header: Sequence[str]) -> dict[str, int]:
        """Where each column is. Of two synonyms the better one counts."""
        known = sorted(
            (self._meanings[key], at) for at, key in enumerate(map(header_key, header)) if key in self._meanings
        )
        best: dict[str, tuple[int, int]] = {}
        for (column, rank), at in known:
            if column in best and best[column][0] == rank:
                raise InputError(f"the column {header[at]!r} appears twice. Remove or rename one.")
            best.setdefault(column, (rank, at))
        return {column: at for column, (_, at) in best.items()}


def _end(words: str, kinds: str) -> str:
    return " ".join(f"{word}_{kind}" for word in words.split() for kind in ("", *kinds.split()))


def _declared(part: type) -> dict[str, str]:
    return {each.name: each.synonyms for each in fields_of(part)}


# What an export adds from an analysis. They are worked out afresh, never read.
STATE_LABELS = ("scc", "parent_scc", "contraction", "lost")
SENSOR_LABELS = ("beta", "critical")

_FROM, _TO = "source from src origin", "target to dst dest destination tgt"
_NODE = "id name node node_id state"

EDGES = Columns(
    "edges",
    {
        "source": f"{_end(_FROM, _NODE)} start_node node1 upstream cause",
        "target": f"{_end(_TO, _NODE)} end_node node2 downstream effect",
    },
    {"weight": "weights edge_weight coefficient coeff coef gain strength value w", "type": "", **_declared(Digraph)},
)
SENSORS = Columns(
    "sensors",
    {
        "sensor": "sensors sensor_name sensor_id tag name id",
        "state": "states state_name state_id measures measured_state reads node node_id variable location",
    },
    {"gain": "weight coefficient", "hub": "is_hub alpha", **_declared(Sensors), **dict.fromkeys(SENSOR_LABELS, "")},
)
STATES = Columns(
    "states",
    {"state": "states state_name state_id node node_id name id variable"},
    {**_declared(StateAttributes), "forbidden": "", **dict.fromkeys(STATE_LABELS, "")},
)
LINKS = Columns(
    "links",
    {"source": f"{_end(_FROM, 'id name sensor')} sender", "target": f"{_end(_TO, 'id name sensor')} receiver"},
    {"kind": "type link_type", "weight": "weights value w"},
)
INPUTS = Columns(
    "inputs",
    {"input": "inputs input_name input_id tag source", "state": "states state_name state_id node node_id target"},
    {"gain": "weight coefficient", **_declared(Inputs)},
)
CORRELATIONS = Columns(
    "correlations",
    {"state": "state1 state_a source", "other": "other_state state2 state_b target", "correlation": "corr rho r"},
)
BALANCES = Columns(
    "balances",
    {
        "balance": "balances balance_name equation constraint",
        "state": "states state_name state_id stream variable",
        "coefficient": "coeff coef sign",
    },
)
TABLE_COLUMNS = {columns.kind: columns for columns in (SENSORS, STATES, LINKS, INPUTS, CORRELATIONS, BALANCES)}
