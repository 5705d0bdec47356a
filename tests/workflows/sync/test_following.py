"""The order of reports and entries, on a clock that the test sets."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import Status
from reobserve.ingest.telemetry.feeds import StatusReport
from reobserve.store.write.statuses import StatusLog
from reobserve.workflows.sync.following import follow

WORKING, FAILED, OFFLINE = Status


def log(status="working", entered=np.nan):
    start = StatusLog.empty().following(("a", "b"), np.array([status, "working"]), 0)
    return replace(start, entered_at=np.array([entered, np.nan]))


def seen(before, now, **times):
    return follow(before, [StatusReport(name, None, None, time) for name, time in times.items()], now, now, 60).log


@given(st.lists(st.tuples(st.integers(1, 99), st.sampled_from(Status)), min_size=1, unique_by=lambda pair: pair[0]))
def test_the_newest_word_wins_in_any_order_of_arrival(reports):
    current = log("offline", entered=50.5)
    for at, status in reports:
        current = follow(current, [StatusReport("a", status, at, None)], 100, 100, None).log
    assert current.status[0] == max([*reports, (50.5, OFFLINE)])[1]


def test_silence():
    heard = seen(log(), 100, a=90, b=90)
    silent = seen(heard, 200, a=90)
    assert (heard.status.tolist(), silent.status.tolist()) == (["working"] * 2, ["failed"] * 2)
    assert silent.since.tolist() == [150, 150]
    assert seen(silent, 201, a=145).status.tolist() == ["working", "failed"]


@pytest.mark.parametrize(
    ("status", "entered", "after"),
    [("working", 160, "working"), ("working", 140, "failed"), ("offline", 95, "offline")],
)
def test_silence_and_an_operator(status, entered, after):
    assert seen(log(status, entered), 200, a=90).status[0] == after


def test_a_feed_without_times_speaks_only_when_it_changes():
    def says(before, status, written):
        return follow(before, [StatusReport("a", status, None, None)], written, 1000, None).log

    overruled = replace(
        says(log(), WORKING, 10), status=np.array(["offline", "working"], object), entered_at=np.array([20, 0])
    )
    assert says(overruled, WORKING, 30).status[0] == "offline"
    assert says(overruled, FAILED, 15).status[0] == "offline"
    assert says(overruled, FAILED, 30).status[0] == "failed"


def test_strangers_and_the_future_are_ignored_aloud():
    reports = [
        StatusReport("a", FAILED, 9000, None),
        StatusReport("b", FAILED, 5, None),
        StatusReport("z", FAILED, 5, None),
    ]
    followed = follow(log(), reports, 10, 10, None)
    assert followed.log.status.tolist() == ["working", "failed"]
    assert [warning[-3:] for warning in followed.warnings] == [" z.", " a."]


@pytest.mark.parametrize(
    ("report", "silence", "message"),
    [
        (StatusReport("a", None, None, 5), None, "gives only times"),
        (StatusReport("a", FAILED, None, None), 60, "no last_seen"),
        (StatusReport("z", FAILED, None, None), None, "none of the system's sensors: it lists 'z'"),
        (StatusReport("a", FAILED, 9000, None), None, "dated in the future"),
    ],
)
def test_a_feed_that_cannot_be_followed(report, silence, message):
    with pytest.raises(InputError, match=message):
        follow(log(), [report], 10, 10, silence)


def test_a_sensor_that_was_never_heard_has_failed_until_it_is():
    never = seen(log(), 100, a=None, b=90)
    assert never.status.tolist() == ["failed", "working"]
    assert seen(never, 120, a=110, b=None).status.tolist() == ["working", "working"]
    assert seen(log("offline"), 100, a=None, b=90).status[0] == "offline"
