"""The names that format 1 used on a system's graph. In a database of that format, any other name is an analyst's."""

_NAMES = {
    "System": "name managed_by revision changed_at observable distributed_observable states edges sensors lost "
    "continuous dt sensor_noise assumptions designed digest network_source synced_at stale_since model_problem "
    "feed_problem model_source feed_sensors announced outbox",
    "State": "name cost allowed noise description x y scc parent_scc contraction lost",
    "Sensor": "name status noise added replaces Alpha Beta Critical analyzed_status status_since entered_at "
    "feed_status feed_at",
    "INFLUENCES": "weight",
    "MEASURES": "gain",
    "SHARES_PREDICTION": "weight",
    "SHARES_MEASUREMENT": "",
    "REPLACEABLE_BY": "rank",
}
FORMAT_1 = {element: frozenset(names.split()) for element, names in _NAMES.items()}


def in_format_1(element: str, key: str | None = None) -> bool:
    """Whether format 1 had this label or relationship type, with this property or extra label if one is given."""
    return element in FORMAT_1 and (key is None or key in FORMAT_1[element])
