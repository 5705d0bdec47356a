"""The names that each released format added to a system's graph.

In a database of an earlier format, a later name is an analyst's. A name that is not listed is the present format's.
"""

from reobserve.store.schema.version import FORMAT

_ADDED = {
    1: {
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
    },
    2: {
        "System": "last_write coverage coverage_before newly_lost detectable unchecked deviation_revision within "
        "entered_settings readings_problem suspects findings readings_detail announced_detail alert_outbox",
        "State": "priority demand unit offset covered newly_lost deviation",
        "Sensor": "device unit offset resolution usual_low usual_high idle stuck_after bias_limit noise_limit "
        "band_factor Essential",
        "Input": "name unit offset",
        "INFLUENCES": "delay",
        "INPUT_TO": "gain",
        "CORRELATED_NOISE": "correlation",
        "REPLACEABLE_BY": "restores",
    },
}
# The earliest format is entered last, and so wins.
_SINCE = {
    (element, key): format
    for format in sorted(_ADDED, reverse=True)
    for element, keys in _ADDED[format].items()
    for key in (None, *keys.split())
}


def in_format(format: int, element: str, key: str | None = None) -> bool:
    """Whether a format has this label or relationship type, with this property or extra label if one is given."""
    return _SINCE.get((element, key), FORMAT) <= format
