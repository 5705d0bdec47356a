"""The kinds of node and relationship that a :System owns, with every property that reobserve reads or writes on them.

Those of the model come from its table of fields. The rest are reobserve's own output, so whatever is found in one is
overwritten, never refused. To store another result, add a `Column` here and its values to `encoding.graph_of`. A column
that `graph_of` leaves out keeps its stored values, until `Change.results` gives new ones.
"""

from __future__ import annotations

from dataclasses import dataclass

from reobserve.analytics.model.fields import Field, Kind, fields_of
from reobserve.analytics.model.parts import Digraph, Inputs, Sensors, StateAttributes

# As Cypher's `valueType` gives them. A time is held as seconds since 1970.
TEXT, WHOLE, REAL, FLAG, TIME, TEXTS = "STRING", "INTEGER", "FLOAT", "BOOLEAN", "ZONED DATETIME", "LIST<STRING>"
LABEL = "a node label"


@dataclass(frozen=True)
class Column:
    """A property or a label. NaN and None are stored by leaving it out. `field` is the model's field that it holds."""

    key: str
    type: str
    meaning: str
    field: Field | None = None


def declared(part: type) -> tuple[Column, ...]:
    """A column for each field of a part of the model."""

    def column(field: Field) -> Column:
        held = REAL if field.kind.numeric else {Kind.FLAG: FLAG, Kind.TEXTS: TEXTS}.get(field.kind, TEXT)
        default = f"{field.default:g}" if isinstance(field.default, float) else f"`{str(field.default).lower()}`"
        absent = "" if field.default in (None, ()) else f"; {default} when absent"
        return Column(field.name, held, field.meaning + absent, field)

    return tuple(map(column, fields_of(part)))


@dataclass(frozen=True, eq=False)
class NodeKind:
    """A label, and the relationship by which a :System owns nodes of that label."""

    label: str
    owner: str
    meaning: str
    columns: tuple[Column, ...]


@dataclass(frozen=True, eq=False)
class EdgeKind:
    """A relationship type with the numbers that it carries, of which the first is its entry in a matrix."""

    type: str
    source: NodeKind
    target: NodeKind
    meaning: str
    columns: tuple[Column, ...] = ()

    @property
    def counts(self) -> str:
        """The Cypher test of `r`. A weight of zero is no edge, as in a file, and such a relationship is left alone."""
        return f"coalesce(r.{self.columns[0].key} <> 0, true)" if self.columns else "true"


_STILL_LOST = "Whether a partial substitute left it uncovered; `false` when absent"
STATE = NodeKind(
    "State",
    "HAS_STATE",
    "A state of the system. Each class is named after its alphabetically first state.",
    (
        *declared(StateAttributes),
        Column("scc", TEXT, "Its strongly connected component"),
        Column("parent_scc", TEXT, "The same, if no edge leaves that component; otherwise absent"),
        Column("contraction", TEXT, "Its contraction or, in a static model, its equivalence class; else absent"),
        Column("island", TEXT, "In a static model, its observable island, from `'1'` for the largest; else absent"),
        Column(
            "lost", TEXT, "`unreached`, `rank-deficient`, `unreached and rank-deficient` or `confounded`; else absent"
        ),
        Column("covered", FLAG, "Whether it can be estimated and, if `within` is set, is near a working sensor"),
        Column("seen_share", REAL, "In water with `within`, the share of starting hours from which it is seen"),
        Column("newly_lost", FLAG, "Whether it matters, and is not covered only because sensors are down"),
        Column("still_lost", FLAG, _STILL_LOST, Field(Kind.FLAG, _STILL_LOST, False, name="still_lost")),
        Column("deviation", REAL, "Its standard deviation at the system's `deviation_revision`; absent when unbounded"),
    ),
)
SENSOR = NodeKind(
    "Sensor",
    "HAS_SENSOR",
    "A sensor and its estimating node.",
    (
        *declared(Sensors),
        Column("Alpha", LABEL, "Also on a sensor that is a hub: it sends its measurement to every node."),
        Column("Beta", LABEL, "Also on a sensor that reads a parent SCC."),
        Column("Critical", LABEL, "Also on a sensor whose failure alone would lose a state."),
        Column("Essential", LABEL, "Also on a sensor whose device's failure alone would uncover a state that matters."),
        Column("critical_set", TEXT, "In a static model, the first sensor of its critical set; else absent"),
        Column("analyzed_status", TEXT, "The status that the labels were computed for"),
        Column("status_since", TIME, "Since when it has had that status"),
        Column("entered_at", TIME, "When an operator last gave or confirmed its status"),
        Column("feed_status", TEXT, "The feed's newest word on it, followed or not"),
        Column("feed_at", TIME, "The time of that report"),
    ),
)
INPUT = NodeKind("Input", "HAS_INPUT", "A known input.", declared(Inputs))
BALANCE = NodeKind("Balance", "HAS_BALANCE", "An equation of a static model, whose terms add up to zero.", ())


def _entry(key: str, meaning: str, held: str = REAL) -> Column:
    return Column(key, held, meaning, Field(Kind.NUMBER, meaning, name=key))


INFLUENCES = EdgeKind(
    "INFLUENCES",
    STATE,
    STATE,
    "The system digraph.",
    (_entry("weight", "A[target, source]; absent when unknown"), *declared(Digraph)),
)
MEASURES = EdgeKind(
    "MEASURES", SENSOR, STATE, "What a sensor reads.", (_entry("gain", "H[sensor, state]; absent when unknown"),)
)
INPUT_TO = EdgeKind(
    "INPUT_TO", INPUT, STATE, "What an input drives.", (_entry("gain", "B[state, input]; absent when unknown"),)
)
INVOLVES = EdgeKind(
    "INVOLVES", BALANCE, STATE, "A term of a balance.", (_entry("coefficient", "of the state less its `offset`"),)
)
CORRELATED_NOISE = EdgeKind(
    "CORRELATED_NOISE",
    STATE,
    STATE,
    "Two states whose process noise is correlated. One relationship serves both ways.",
    (_entry("correlation", "from −1 to 1"),),
)
SHARES_PREDICTION = EdgeKind(
    "SHARES_PREDICTION",
    SENSOR,
    SENSOR,
    "G_β, with a self-loop on each sensor.",
    (_entry("weight", "W[target, source]; those into one sensor add up to 1"),),
)
SHARES_MEASUREMENT = EdgeKind(
    "SHARES_MEASUREMENT", SENSOR, SENSOR, "G_α. An `:Alpha` sensor sends to all without these."
)
REPLACEABLE_BY = EdgeKind(
    "REPLACEABLE_BY",
    SENSOR,
    STATE,
    "The best few places for the replacement of a sensor that is down.",
    (
        _entry("rank", "1 is the best", WHOLE),
        _entry("restores", "how many of the newly lost it covers, if known", WHOLE),
    ),
)

NODE_KINDS = (STATE, SENSOR, INPUT, BALANCE)
EDGE_KINDS = (
    INFLUENCES,
    MEASURES,
    INPUT_TO,
    CORRELATED_NOISE,
    SHARES_PREDICTION,
    SHARES_MEASUREMENT,
    REPLACEABLE_BY,
    INVOLVES,
)
OWNERS = "|".join(kind.owner for kind in NODE_KINDS)
