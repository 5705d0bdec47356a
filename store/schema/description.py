"""The graph's schema in words, for analysts. A test holds it equal to a real database and to the schema page."""

from collections.abc import Iterator
from dataclasses import dataclass

from reobserve.analytics.model.system import System
from reobserve.store.schema.kinds import (
    EDGE_KINDS,
    FLAG,
    LABEL,
    NODE_KINDS,
    REAL,
    TEXT,
    TEXTS,
    TIME,
    WHOLE,
    Column,
    declared,
)
from reobserve.store.schema.version import FORMAT


@dataclass(frozen=True)
class Element:
    """A node label or a relationship type. `pattern` is how a query writes it."""

    name: str
    pattern: str
    meaning: str
    columns: tuple[Column, ...] = ()


def _node(label: str, meaning: str, *columns: Column | tuple[str, str, str]) -> Element:
    return Element(label, f"(:{label})", meaning, tuple(c if isinstance(c, Column) else Column(*c) for c in columns))


def _edge(source: str, name: str, target: str, meaning: str, *columns: Column) -> Element:
    return Element(name, f"(:{source})-[:{name}]->(:{target})", meaning, columns)


_NAME = Column("name", TEXT, "Unique within its system")

SYSTEM = _node(
    "System",
    "One monitored system. Start every query here.",
    ("name", TEXT, "What commands call it"),
    ("managed_by", TEXT, "`reobserve`. A `:System` without this is somebody else's"),
    ("revision", WHOLE, "Grows with every change, and never repeats under one name"),
    ("last_write", WHOLE, "The value of `writes` when reobserve last wrote its graph"),
    ("changed_at", TIME, "When the revision last moved"),
    ("observable", FLAG, "Whether it is structurally observable from the working sensors"),
    ("distributed_observable", FLAG, "Whether every online node can estimate the whole state"),
    ("states", WHOLE, "The number of states"),
    ("edges", WHOLE, "The number of edges"),
    ("sensors", WHOLE, "The number of sensors, whatever their status"),
    ("balances", WHOLE, "The number of balances; absent unless the model is static"),
    ("lost", WHOLE, "The number of lost states"),
    ("coverage", REAL, "The covered share of all priority, from 0 to 1"),
    ("coverage_before", REAL, "The same if the down sensors that nothing replaces worked"),
    ("newly_lost", WHOLE, "The number of newly lost states"),
    ("still_lost", WHOLE, "The number still lost; absent when none is"),
    ("detectable", FLAG, "Whether the working sensors see every lasting mode; absent when that was not checked"),
    ("unchecked", TEXT, "Why it was not"),
    ("deviation_revision", WHOLE, "The revision for which `accuracy` last wrote each state's `deviation`"),
    *declared(System),
    ("entered_settings", TEXTS, "The settings given with `reobserve set`, which outlive a reload of the model"),
    ("designed", TEXTS, "Which of `hubs`, `links` and `weights` reobserve chose, and may choose again"),
    ("digest", TEXTS, "Hashes of the model as last analysed, by which edits are found"),
    ("network_source", TEXT, "A hash of the sensor network as the model file gave it"),
    ("synced_at", TIME, "When a sync last brought something new, or ended a stale spell"),
    ("stale_since", TIME, "Since when a source has been failing; absent when none is"),
    ("model_problem", TEXT, "Why the model source fails"),
    ("feed_problem", TEXT, "Why the status feed fails"),
    ("readings_problem", TEXT, "Why the source of readings fails"),
    ("model_source", TEXT, "A hash of the model source as last synced"),
    ("feed_sensors", WHOLE, "How many sensors the feed last listed"),
    ("suspects", TEXTS, "The sensors that look faulty in the readings last synced"),
    ("findings", TEXTS, "What is wrong with each of those, in the same order"),
    ("stand_ins", TEXT, "The latest stand-in for each down or suspect sensor, as JSON"),
    ("readings_detail", TEXT, "What that sync left for the next, as JSON"),
    ("announced", FLAG, "The verdict in the latest message for the webhook"),
    ("announced_detail", TEXT, "What the messages so far have said, as JSON"),
    ("outbox", TEXTS, "Messages that the webhook has not yet accepted"),
    ("alert_outbox", TEXTS, "The same for the alerts, each after its recipient's name"),
)
NODES = (
    SYSTEM,
    *(_node(kind.label, kind.meaning, _NAME, *(c for c in kind.columns if c.type != LABEL)) for kind in NODE_KINDS),
    *(_node(column.key, column.meaning) for kind in NODE_KINDS for column in kind.columns if column.type == LABEL),
    _node(
        "Event",
        "One change of a system.",
        (
            "kind",
            TEXT,
            "`ingest`, `model`, `status`, `plan`, `retire`, `accept`, `edit`, `labels`, `setting`, `upgrade`",
        ),
        ("summary", TEXT, "What changed, in a sentence"),
        ("sensors", TEXTS, "The first hundred sensors that it is about"),
        ("at", TIME, "When it was stored"),
        ("actor", TEXT, "By whom: a user's name, `sync` or `a Cypher client`"),
        ("revision", WHOLE, "The system's revision afterwards"),
        ("observable", FLAG, "The verdict afterwards"),
        ("newly_lost", WHOLE, "The number of newly lost states afterwards"),
        ("still_lost", WHOLE, "The number still lost afterwards, if any"),
    ),
    _node(
        "Run",
        "A run of the estimator in the queue.",
        ("id", TEXT, "Unique among runs"),
        ("kind", TEXT, "`simulate`, `estimate`, `fit` or `accuracy`"),
        ("status", TEXT, "`queued`, `running`, `done`, `failed` or `cancelled`"),
        ("settings", TEXT, "Its settings, as JSON"),
        ("seed", WHOLE, "The seed of a simulation"),
        ("revision", WHOLE, "The revision of the system that it computes on"),
        ("actor", TEXT, "Who queued it"),
        ("progress", REAL, "From 0 to 1"),
        ("message", TEXT, "What it is doing, or why it failed"),
        ("result", TEXT, "Its result as JSON, once done"),
        ("queued_at", TIME, "When it was queued"),
        ("started_at", TIME, "When a worker last took it"),
        ("finished_at", TIME, "When it ended"),
        ("attempts", WHOLE, "How often a worker has taken it"),
        ("worker", TEXT, "The worker that last took it"),
        ("lease", TEXT, "That worker's token, while it runs"),
        ("lease_until", TIME, "When another worker may take it over"),
        ("input", "LIST<INTEGER>", "The packed system and readings, until it ends"),
    ),
    _node(
        "ReobserveDatabase",
        "One for the whole database.",
        ("format", WHOLE, f"The version of this schema, now {FORMAT}. reobserve refuses a database with a higher one"),
        ("writes", WHOLE, "How many transactions reobserve has written, by which those of others are noticed"),
        ("removed_revision", WHOLE, "The highest revision of any removed system; new systems count on from it"),
    ),
)

RELATIONSHIPS = (
    *(_edge("System", kind.owner, kind.label, f"Its {kind.label.lower()}s.") for kind in NODE_KINDS),
    _edge("System", "HAS_EVENT", "Event", "Its history."),
    _edge("System", "HAS_RUN", "Run", "Its estimator runs."),
    *(_edge(kind.source.label, kind.type, kind.target.label, kind.meaning, *kind.columns) for kind in EDGE_KINDS),
)


def schema_outline() -> Iterator[tuple[str, str]]:
    """A row for each label and relationship type: its pattern, and its meaning with the names of its properties."""
    for each in (*NODES, *RELATIONSHIPS):
        properties = ", ".join(column.key for column in each.columns)
        yield each.pattern, each.meaning.replace("`", "") + (properties and f" Properties: {properties}.")
