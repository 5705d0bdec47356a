"""The schema as docs/graph.md must show it."""

from reobserve.store.schema.description import NODES, RELATIONSHIPS

# Properties that only reobserve reads. The schema page names them, and their meanings stay in the source.
_BOOKKEEPING = {
    "System": "last_write digest network_source model_source feed_sensors readings_detail announced announced_detail "
    "outbox alert_outbox",
    "Sensor": "analyzed_status feed_status feed_at",
    "Run": "attempts worker lease lease_until input",
    "ReobserveDatabase": "writes removed_revision",
}
# The page on readings says what these mean.
_LIMITS = "resolution usual_low usual_high idle stuck_after bias_limit noise_limit band_factor band_steps wraps_at"


def schema_markdown() -> str:
    """The whole schema as Markdown, with headings of the third level."""
    lines = ["### Relationships", "", "| Pattern | Meaning | Property |", "|---|---|---|"]
    for edge in RELATIONSHIPS:
        properties = ". ".join(f"`{each.key}` (`{each.type}`): {each.meaning}" for each in edge.columns)
        lines.append(f"| `{edge.pattern}` | {edge.meaning} | {properties} |")
    for node in NODES:
        own, limits = _BOOKKEEPING.get(node.name, "").split(), _LIMITS.split() * (node.name == "Sensor")
        lines += ["", f"### `:{node.name}`", "", node.meaning]
        if node.columns:
            lines += ["", "| Property | Type | Meaning |", "|---|---|---|"]
            shown = [each for each in node.columns if each.key not in own + limits]
            lines += [f"| `{each.key}` | `{each.type}` | {each.meaning} |" for each in shown]
        for title, keys in (
            ("[Its limits](readings.md#the-limits-of-a-sensor), each a `FLOAT`", limits),
            ("For reobserve's own use", own),
        ):
            lines += ["", f"{title}: {', '.join(f'`{key}`' for key in keys)}."] * bool(keys)
    return "\n".join(lines) + "\n"
