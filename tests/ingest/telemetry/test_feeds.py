"""Status feeds in the shapes and spellings that plants send."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from reobserve.analytics.errors import InputError
from reobserve.ingest.source import open_source
from reobserve.ingest.telemetry.feeds import StatusReport, read_feed

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()
BERLIN = ZoneInfo("Europe/Berlin")


def read(text, now=NOON, **options):
    return read_feed([open_source(text if isinstance(text, bytes) else text.encode(), "feed")], now, **options)


@pytest.mark.parametrize(
    "text",
    [
        "sensor,status\n007,working\n7,failed\n",
        "Export of today\n\nTag;Status;Note\r\n007;OK;\r\n7;Down;leak\r\n".encode("utf-16"),
        '[{"sensor": "007", "status": "working"}, {"sensor": 7, "status": "failed", "extra": [1]}]',
        '{"count": 2, "data": [{"id": "007", "status": "up"}, {"id": "7", "status": "FAULT"}]}',
        '{"sensor": "007", "status": "working"}\n{"sensor": "7", "status": "failed"}\n',
        '\ufeff{"007": "working", "7": "failed"}',
        '{"sensors": {"007": {"status": "working"}, "7": {"status": "failed"}}}',
    ],
)
def test_shapes(text):
    assert read(text) == (StatusReport("007", "working", None, None), StatusReport("7", "failed", None, None))


@pytest.mark.parametrize(
    "time",
    [
        *("2026-03-01T12:00:00Z", "2026-03-01 07:00-05:00", "2026-03-01 12:00:00.000 UTC", "20260301T120000Z"),
        *("1772366400", "1772366400000", "1772366400.0", "Sun, 01 Mar 2026 12:00:00 GMT"),
        *("2026-03-01 13:00", "2026/3/1 1:00:00 PM", "01.03.2026 13:00", "01-Mar-26 13:00:00"),
    ],
)
def test_times(time):
    assert read(f"sensor;last seen\ny1;{time}\n", zone=BERLIN) == (StatusReport("y1", None, None, NOON),)
    assert read(f'{{"y1": "{time}"}}', zone=BERLIN)[0].seen == NOON


def test_a_time_format_and_a_time_for_the_whole_feed():
    assert read("sensor,last_seen\ny1,3/1/26 12:00\ny2,never\n", zone=UTC, time_format="%m/%d/%y %H:%M") == (
        StatusReport("y1", None, None, NOON),
        StatusReport("y2", None, None, None),
    )
    assert read('{"as_of": 1772366400, "sensors": [{"name": "y1", "status": "ok"}]}')[0].at == NOON


def test_the_repeated_hour_is_its_latest_occurrence_so_far():
    first = datetime(2026, 10, 25, 0, 30, tzinfo=UTC).timestamp()
    text = "sensor,last_seen\ny1,2026-10-25 02:30\n"
    assert read(text, first + 60, zone=BERLIN)[0].seen == first
    assert read(text, first + 3660, zone=BERLIN)[0].seen == first + 3600


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sensor,status\n", "lists no sensors"),
        ("[]", "lists no sensors"),
        ("sensor,value\ny1,3\n", "needs a 'status' or a 'last_seen'"),
        ("sensor,status\ny1,working\ny2,fai", "line 3: the status is 'fai'"),
        ("sensor,status\ny1,working\ny1,failed\n", "line 3: sensor 'y1' has two statuses"),
        ("sensor,last_seen\ny1,2026-03-01 12:00\n", "line 2: .* has no time zone"),
        ("sensor,last_seen\ny1,2026-03-01\n", "not a date and time"),
        ("sensor,last_seen\ny1,17723\n", "not a date and time"),
        ("sensor,last_seen\ny1,1.77237E+09\n", "not a date and time"),
        ("sensor,last_seen\ny1,01/03/2026 12:00Z\n", "day or the month first"),
        ('[{"sensor": "y1", "status": "work', "cut off or not valid JSON"),
        ('{"y1": "working", "y1": "failed"}', "'y1' appears twice"),
        ('[{"status": "working"}]', "need a 'sensor' key"),
        ('[{"sensor": "y1", "status": "ok"}, {"status": "ok"}]', "row 2: the sensor is missing"),
        ('["y1"]', "must hold objects"),
        ('{"error": "no login"}', "the status is 'no login'"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_bad_feeds(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_state_column_can_say_that_a_sensor_is_down():
    seen = "2026-03-01T12:00:00Z"
    for text in (
        f"id,state,last_seen\ny1,FAULT,{seen}\n",
        f'[{{"id": "y1", "state": "FAULT", "last_seen": "{seen}"}}]',
    ):
        assert read(text) == (StatusReport("y1", "failed", None, NOON),)
    assert read(f"id,state,last_seen\ny1,x4,{seen}\ny2,active,{seen}\n")[1] == StatusReport("y2", None, None, NOON)
    with pytest.raises(InputError, match="needs a 'status' or"):
        read("id,state\ny1,x4\n")
