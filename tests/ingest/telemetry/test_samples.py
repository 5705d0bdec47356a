"""Single messages, and the rows that they make."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from reobserve.ingest.telemetry.samples import Gatherer, Sample, sample_in

NOW = 1_750_000_000.0


@pytest.mark.parametrize(
    ("payload", "sample"),
    [
        (b"\xef\xbb\xbf-1.5e1\r\n", Sample(-15)),
        (b'"7"', Sample(7)),
        (b"ON", Sample(1)),
        (b"nan", Sample(None)),
        (b"", Sample(None)),
        (b'{"step": 3.0, "value": null}', Sample(None, 3)),
        (b'{"timestamp": 1750000000000, "value": true}', Sample(1, None, NOW)),
        (b'{"time": "2025-06-15T17:06:40+02:00", "value": 2}', Sample(2, None, NOW)),
        (b'{"step": 3, "value": 21.5, "quality": "Bad_CommFailure"}', Sample(None, 3)),
        (b'{"value": 21.5, "quality": false}', Sample(None)),
        (b'{"value": 21.5, "quality": "GOOD"}', Sample(21.5)),
        (b'{"value": 21.5, "quality": 80}', Sample(21.5)),
    ],
)
def test_what_plants_send_is_read(payload, sample):
    assert sample_in(payload) == sample


@pytest.mark.parametrize(
    "payload",
    [
        b"\xff",
        b"{",
        b"inf",
        b"21,5",
        b"21.5 C",
        b'{"temp": 1}',
        b'{"value": [1]}',
        b'{"value": 1, "time": 12}',
        b'{"value": 1, "time": "01/02/2025 08:00Z"}',
    ],
)
def test_the_rest_is_malformed(payload):
    with pytest.raises(ValueError, match=r"^its? "):
        sample_in(payload)


def test_the_hour_that_repeats_in_autumn_is_the_latest_that_has_come():
    payload, first = b'{"time": "2025-10-26 02:30:00", "value": 1}', datetime(2025, 10, 26, 0, 30, tzinfo=UTC)
    for true in (first.timestamp(), first.timestamp() + 3600):
        assert sample_in(payload, zone=ZoneInfo("Europe/Berlin"), now=true + 1).seconds == true


def gathered(messages, dt=None, until=100):
    gatherer, rows = Gatherer(dt), []
    for tick in range(10 * until):
        for name, sample in messages.get(tick / 10, ()):
            gatherer.add(name, sample, NOW + tick / 10)
        rows += [(tick / 10, row.step, row.values) for row in gatherer.rows("ab", 2, NOW + tick / 10)]
    return rows


def test_a_row_goes_out_when_complete_or_after_a_second_and_in_order():
    early = [("a", Sample(1, 1)), ("b", Sample(2, 1)), ("a", Sample(3, 0))]
    rows = gathered({0: early, 0.5: [("b", Sample(4, 0))], 2: [("a", Sample(5, 2))], 4: [("b", Sample(6, 2))]})
    assert rows == [(0.5, 0, {"a": 3, "b": 4}), (0.5, 1, {"a": 1, "b": 2}), (3, 2, {"a": 5})]


def test_sensors_that_are_not_in_step_share_a_row():
    messages = {time: [("a", Sample(time))] for time in (0, 30, 60)} | {
        time: [("b", Sample(time))] for time in (10, 40)
    }
    assert gathered(messages, 30) == [(10, 0, {"a": 0, "b": 10}), (40, 1, {"a": 30, "b": 40}), (76, 2, {"a": 60})]


def test_a_plant_that_counts_afresh_is_followed():
    messages = {time: [(name, Sample(0, step)) for name in "ab"] for time, step in enumerate([500, 501, 0, 1, 2, 3])}
    assert [step for _, step, _ in gathered(messages, until=10)] == [500, 501, 2, 3]
