"""Who counts as down, on a clock of the test's own."""

import json

from reobserve.ingest.telemetry.broker import Message
from reobserve.workflows.live.watch import Observed, Watch

UP = Observed(True, True)


def tell(watch, now, topic, value, retained=False):
    watch.take(Message(f"reobserve/plant/{topic}", json.dumps(value).encode(), retained), now)


def started(**options):
    watch = Watch(1.0, **options)
    watch.expect("ab", (), 0)
    watch.connected(0)
    for name in "ab":
        tell(watch, 0, f"status/{name}", "working")
    return watch


def play(watch, steps, period=1.0, reading="ab", estimating="ab"):
    for step in steps:
        for kind, names in (("reading", reading), ("estimate", estimating)):
            for name in names:
                tell(watch, step * period, f"{kind}/{name}", {"step": step, "value": 1})
    return watch.observed(steps[-1] * period)


def test_a_sensor_or_a_node_is_silent_only_when_the_others_have_gone_on_for_some_steps_and_seconds():
    for period, quiet in ((0.01, 200), (600, 3)):
        watch = started()
        assert watch.observed(1e6)["a"] == Observed(True, None)
        assert play(watch, range(5), period) == {"a": UP, "b": UP}
        assert play(watch, range(5, 5 + quiet), period, "a", "b") == {"a": UP, "b": UP}
        assert play(watch, range(5 + quiet, 700), period, "a", "b") == {
            "a": Observed(False, True),
            "b": Observed(True, False),
        }
        assert play(watch, [700], period) == {"a": UP, "b": UP} and watch.step == 700


def test_a_plant_that_stops_fails_every_sensor_in_the_end():
    watch, told = started(), started(silence=5)
    for each in (watch, told):
        play(each, range(10))
    assert watch.observed(30)["a"] == UP != told.observed(30)["a"]
    assert watch.observed(100)["a"] == Observed(True, False)


def test_the_silence_also_counts_for_a_real_plant_that_was_dead_from_the_start():
    assert [started(silence=5).observed(now)["a"].reads for now in (4, 6)] == [None, False]
    assert started(silence=5, simulated=True).observed(1e6)["a"].reads is None


def test_a_broker_that_restarts_is_nobodys_failure():
    watch = started()
    play(watch, range(10))
    tell(watch, 10, "status/a", "offline")
    assert [watch.observed(now)["a"].runs for now in (10.01, 10.2)] == [None, False]
    watch.connected(1000)
    for name in "ab":
        tell(watch, 1000, f"status/{name}", "offline", retained=True)
    assert watch.observed(1002) == {"a": Observed(), "b": Observed()}
    tell(watch, 1002, "status/a", "working")
    assert [each.runs for each in watch.observed(1010).values()] == [True, False]


def test_a_new_sensor_has_time_for_its_first_reading_and_an_idle_node_need_not_estimate():
    watch = started()
    watch.expect("abc", "c", 0)
    tell(watch, 0, "node/b", {"nodes": ["a"], "heard": ["a"]})
    assert play(watch, range(20), estimating="a") == {"a": UP, "b": UP, "c": Observed()}
    assert play(watch, range(20, 40), estimating="a")["c"] == Observed(False, False)
