"""The graph's schema in words, for analysts. A test holds it equal to a real database and to the schema page."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Property:
    """`type` is as Cypher's `valueType` gives it."""

    name: str
    type: str
    meaning: str


@dataclass(frozen=True)
class Element:
    """A node label or a relationship type. `pattern` is how a query writes it."""

    name: str
    pattern: str
    meaning: str
    properties: tuple[Property, ...] = ()


_TEXT, _WHOLE, _REAL, _FLAG = "STRING", "INTEGER", "FLOAT", "BOOLEAN"
_TIME, _TEXTS = "ZONED DATETIME", "LIST<STRING>"


def _node(label: str, meaning: str, *properties: tuple[str, str, str]) -> Element:
    return Element(label, f"(:{label})", meaning, tuple(Property(*each) for each in properties))


def _edge(source: str, name: str, target: str, meaning: str, *properties: tuple[str, str, str]) -> Element:
    return Element(name, f"(:{source})-[:{name}]->(:{target})", meaning, tuple(Property(*each) for each in properties))


NODES = (
    _node(
        "System",
        "One monitored system. Start every query here.",
        ("name", _TEXT, "What commands call it"),
        ("managed_by", _TEXT, "`reobserve`. A `:System` without this is somebody else's"),
        ("revision", _WHOLE, "Grows with every change, and never repeats under one name"),
        ("changed_at", _TIME, "When the revision last moved"),
        ("observable", _FLAG, "Whether it is structurally observable from the working sensors"),
        ("distributed_observable", _FLAG, "Whether every online node can estimate the whole state"),
        ("states", _WHOLE, "The number of states"),
        ("edges", _WHOLE, "The number of edges"),
        ("sensors", _WHOLE, "The number of sensors, whatever their status"),
        ("lost", _WHOLE, "The number of lost states"),
        ("continuous", _FLAG, "True for dx/dt = A x, false for x⁺ = A x; absent when the source did not say"),
        ("dt", _REAL, "The sample time in seconds, if known"),
        ("sensor_noise", _REAL, "The noise of a sensor whose own is not known, if the model gives one"),
        ("assumptions", _TEXTS, "What had to be assumed when the model was read"),
        ("designed", _TEXTS, "Which of `hubs`, `links` and `weights` reobserve chose, and may choose again"),
        ("digest", _TEXTS, "Hashes of the model as last analysed, by which edits are found"),
        ("network_source", _TEXT, "A hash of the sensor network as the model file gave it"),
        ("synced_at", _TIME, "When a sync last brought something new, or ended a stale spell"),
        ("stale_since", _TIME, "Since when a source has been failing; absent when none is"),
        ("model_problem", _TEXT, "Why the model source fails"),
        ("feed_problem", _TEXT, "Why the status feed fails"),
        ("model_source", _TEXT, "A hash of the model source as last synced"),
        ("feed_sensors", _WHOLE, "How many sensors the feed last listed"),
        ("announced", _FLAG, "The verdict in the latest message for the webhook"),
        ("outbox", _TEXTS, "Messages that the webhook has not yet accepted"),
    ),
    _node(
        "State",
        "A state of the system. Each class is named after its alphabetically first state.",
        ("name", _TEXT, "Unique within its system"),
        ("cost", _REAL, "The cost of a new sensor here; 1 when absent"),
        ("allowed", _FLAG, "Whether a new sensor may go here; true when absent"),
        ("noise", _REAL, "The standard deviation of its process noise, if known"),
        ("description", _TEXT, "Free text"),
        ("x", _REAL, "Where it is drawn, across"),
        ("y", _REAL, "Where it is drawn, up"),
        ("scc", _TEXT, "Its strongly connected component"),
        ("parent_scc", _TEXT, "The same, if no edge leaves that component; otherwise absent"),
        ("contraction", _TEXT, "Its contraction class; absent when it is in none"),
        ("lost", _TEXT, "`unreached`, `rank-deficient` or `unreached and rank-deficient`; absent when not lost"),
    ),
    _node(
        "Sensor",
        "A sensor and its estimating node.",
        ("name", _TEXT, "Unique within its system"),
        ("status", _TEXT, "`working`, `failed` or `offline`; `working` when absent"),
        ("noise", _REAL, "The standard deviation of its reading, if known"),
        ("added", _FLAG, "True when a plan added it, so that it outlives a reload of the model"),
        ("replaces", _TEXT, "The sensor that it stands in for"),
        ("analyzed_status", _TEXT, "The status that the labels were computed for"),
        ("status_since", _TIME, "Since when it has had that status"),
        ("entered_at", _TIME, "When an operator last gave or confirmed its status"),
        ("feed_status", _TEXT, "The feed's newest word on it, followed or not"),
        ("feed_at", _TIME, "The time of that report"),
    ),
    _node("Alpha", "Also on a sensor that is a hub: it sends its measurement to every node."),
    _node("Beta", "Also on a sensor that reads a parent SCC."),
    _node("Critical", "Also on a sensor whose failure alone would lose a state."),
    _node(
        "Event",
        "One change of a system.",
        ("kind", _TEXT, "`ingest`, `model`, `status`, `plan`, `retire`, `edit` or `labels`"),
        ("summary", _TEXT, "What changed, in a sentence"),
        ("sensors", _TEXTS, "The first hundred sensors that it is about"),
        ("at", _TIME, "When it was stored"),
        ("actor", _TEXT, "By whom: a user's name, `sync` or `a Cypher client`"),
        ("revision", _WHOLE, "The system's revision afterwards"),
        ("observable", _FLAG, "The verdict afterwards"),
    ),
    _node(
        "Run",
        "A run of the estimator in the queue.",
        ("id", _TEXT, "Unique among runs"),
        ("kind", _TEXT, "`simulate` or `estimate`"),
        ("status", _TEXT, "`queued`, `running`, `done`, `failed` or `cancelled`"),
        ("settings", _TEXT, "Its settings, as JSON"),
        ("seed", _WHOLE, "The seed of a simulation"),
        ("revision", _WHOLE, "The revision of the system that it computes on"),
        ("actor", _TEXT, "Who queued it"),
        ("progress", _REAL, "From 0 to 1"),
        ("message", _TEXT, "What it is doing, or why it failed"),
        ("result", _TEXT, "Its result as JSON, once done"),
        ("queued_at", _TIME, "When it was queued"),
        ("started_at", _TIME, "When a worker last took it"),
        ("finished_at", _TIME, "When it ended"),
        ("attempts", _WHOLE, "How often a worker has taken it"),
        ("worker", _TEXT, "The worker that last took it"),
        ("lease", _TEXT, "That worker's token, while it runs"),
        ("lease_until", _TIME, "When another worker may take it over"),
        ("input", "LIST<INTEGER>", "The packed system and readings, until it ends"),
    ),
    _node(
        "ReobserveDatabase",
        "One for the whole database.",
        ("format", _WHOLE, "The version of this schema, now 1. reobserve refuses a database with a higher one"),
        ("removed_revision", _WHOLE, "The highest revision of any removed system; new systems count on from it"),
    ),
)

RELATIONSHIPS = (
    _edge("System", "HAS_STATE", "State", "Its states."),
    _edge("System", "HAS_SENSOR", "Sensor", "Its sensors."),
    _edge("System", "HAS_EVENT", "Event", "Its history."),
    _edge("System", "HAS_RUN", "Run", "Its estimator runs."),
    _edge(
        "State",
        "INFLUENCES",
        "State",
        "The system digraph.",
        ("weight", _REAL, "A[target, source]; absent when unknown"),
    ),
    _edge(
        "Sensor", "MEASURES", "State", "What a sensor reads.", ("gain", _REAL, "H[sensor, state]; absent when unknown")
    ),
    _edge(
        "Sensor",
        "SHARES_PREDICTION",
        "Sensor",
        "G_β, with a self-loop on each sensor.",
        ("weight", _REAL, "W[target, source]; those into one sensor add up to 1"),
    ),
    _edge("Sensor", "SHARES_MEASUREMENT", "Sensor", "G_α. An `:Alpha` sensor sends to all without these."),
    _edge(
        "Sensor",
        "REPLACEABLE_BY",
        "State",
        "The best few places for the replacement of a sensor that is down.",
        ("rank", _WHOLE, "1 is the best"),
    ),
)


def schema_markdown() -> str:
    """The whole schema as Markdown, with headings of the third level."""
    lines = ["### Relationships", "", "| Pattern | Meaning | Property |", "|---|---|---|"]
    for edge in RELATIONSHIPS:
        properties = "; ".join(f"`{each.name}` (`{each.type}`): {each.meaning}" for each in edge.properties)
        lines.append(f"| `{edge.pattern}` | {edge.meaning} | {properties} |")
    for node in NODES:
        lines += ["", f"### `:{node.name}`", "", node.meaning]
        if node.properties:
            lines += ["", "| Property | Type | Meaning |", "|---|---|---|"]
            lines += [f"| `{each.name}` | `{each.type}` | {each.meaning} |" for each in node.properties]
    return "\n".join(lines) + "\n"
