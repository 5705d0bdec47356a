"""Scheduled ingest from files and a loopback server into a real Neo4j."""

import json
import logging
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import pytest

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.repair.recovery import recover
from reobserve.workflows.sync import run
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once, watch
from reobserve.workflows.systems import operations
from support.stored import assert_labels_are_fresh, dump, last_transaction
from support.web import answer, drip, hang, serving

LOOPS = "abcd"
EDGES = "source,target\n" + "".join(f"{loop}1,{loop}2\n{loop}2,{loop}1\n" for loop in LOOPS)
SENSORS = "sensor,state\n" + "".join(f"y{loop},{loop}1\n" for loop in LOOPS)


def statuses(*failed):
    return "sensor,status\n" + "".join(f"y{loop},{'failed' if loop in failed else 'working'}\n" for loop in LOOPS)


def ago(minutes):
    return (datetime.now(UTC) - timedelta(minutes=minutes)).isoformat()


@pytest.fixture
def site():
    with serving() as running:
        running.pages = {"/edges.csv": EDGES, "/sensors": SENSORS, "/feed": statuses()}
        yield running


@pytest.fixture
def configure(site, tmp_path):
    def configured(top="", feed="", more=""):
        (tmp_path / "sync.toml").write_text(f"""
            retries = 0
            {top}
            [[system]]
            name = "plant"
            model = {{ source = "{site.url}/edges.csv", sensors = "{site.url}/sensors" }}
            [system.feed]
            source = "{site.url}/feed"
            {feed}
            {more}
        """)
        return read_config(tmp_path / "sync.toml")

    return configured


def test_first_unchanged_and_changed(db, site, configure):
    config = configure()
    first = "plant: stored. Observable. Edges run from source to target: 'a2' influences 'a1'."
    assert sync_once(db, config).lines() == (first,)
    before = last_transaction(db)
    assert sync_once(db, config).lines() == ("plant: unchanged. Observable.",)
    assert last_transaction(db) == before

    site.pages["/feed"] = statuses("b")
    assert sync_once(db, config).lines() == ("plant: 75% covered, with 2 states newly lost; yb now failed.",)
    (added,) = operations.repair(db, "plant", lambda system: recover(system).plan).plan.sensors
    site.pages["/edges.csv"] = EDGES.replace("b2", "b3")
    report = sync_once(db, config)
    assert report.ok and not report.observable
    assert json.loads(json.dumps(report.to_dict()))["systems"][0]["changes"]["orphaned"] == [
        {"sensor": added.name, "state": "b2"}
    ]
    assert [(event.kind, event.actor == "sync") for event in operations.events(db, "plant")] == [
        ("model", True),
        ("plan", False),
        ("status", True),
        ("ingest", True),
    ]
    assert_labels_are_fresh(db, "plant")


def test_a_dry_run_reports_what_a_run_then_does(db, site, configure):
    config = configure(top=f'webhook = "{site.url}/hook"')
    for edges, failed in ((EDGES, "a"), (EDGES + "a1,b1\n", "c")):
        site.pages |= {"/edges.csv": edges, "/feed": statuses(failed)}
        before, posts = last_transaction(db), len(site.posts)
        (dry,) = sync_once(db, config, dry_run=True).systems
        assert (last_transaction(db), len(site.posts)) == (before, posts)
        (real,) = sync_once(db, config).systems
        assert dry.changed
        assert all(getattr(dry, key) == getattr(real, key) for key in ("created", "changes", "statuses", "observable"))


def test_a_bad_fetch_changes_nothing_and_stops_no_other_system(db, site, configure, tmp_path):
    (tmp_path / "edges.csv").write_text(EDGES)
    other = '[[system]]\nname = "zother"\nmodel = "edges.csv"'
    patient, impatient = configure(more=other), configure(top="timeout = 0.3", more=other)
    sync_once(db, patient)

    def graph():
        nodes, relationships = dump(db)
        return (
            [node for node in nodes if not {"System", "ReobserveDatabase"} & set(node["labels"])],
            relationships,
            operations.revision(db, "plant"),
        )

    before = graph()
    for path, text in (("/feed", statuses(*LOOPS)), ("/edges.csv", EDGES.replace("2", "9"))):
        good, half = site.pages[path], text[: len(text) // 2]
        bad = [
            (hang, "did not finish within"),
            (drip, "did not finish within"),
            (answer(text, 500), "HTTP status 500"),
            (answer("<!DOCTYPE html>\n<p>Sign in</p>"), "an HTML page"),
            (answer(half, length=len(text)), "cut off"),
            (answer(text[:-3], length=False), "may be cut off"),
            (answer(""), "is empty"),
            (answer(half[: half.rindex("\n") + 1]), "shrank" if path == "/feed" else "not in the model"),
        ]
        for page, why in bad:
            site.pages[path] = page
            plant, other_system = sync_once(db, impatient if page in (hang, drip) else patient).systems
            assert why in " ".join(plant.problems)
            assert other_system.ok and not plant.changed
            assert [why in (summary.stale_reason or "") for summary in operations.summaries(db)] == [True, False]
        assert graph() == before
        site.pages[path] = good
        assert sync_once(db, patient).ok
        summary = operations.summaries(db)[0]
        assert not summary.stale and summary.stale_since is None and summary.synced_at


def test_a_shrunken_model_is_refused_while_the_feed_goes_on(db, site, configure):
    sync_once(db, configure())
    site.pages |= {"/edges.csv": "source,target\na1,b1\nc1,d1\n", "/feed": statuses("a")}
    (report,) = sync_once(db, configure()).systems
    assert "shrank from 8 states to 4" in report.problems[0]
    assert report.statuses == (("ya", "failed"),)
    assert sync_once(db, configure(top="max_shrink = 1")).ok
    assert operations.summaries(db)[0].states == 4


def test_last_seen_times_and_operators(db, site, configure):
    config = configure(feed='silence = "10m"')

    def heard(**minutes):
        site.pages["/feed"] = json.dumps({f"y{loop}": ago(minutes.get(loop, 1)) for loop in LOOPS})
        return sync_once(db, config).systems[0].statuses

    assert heard(a=30) == (("ya", "failed"),)
    assert abs(datetime.now(UTC) - timedelta(minutes=20) - operations.summaries(db)[0].down[0].since).seconds in range(
        60
    )
    entry = operations.set_status(db, "plant", ["yb"], "failed")
    assert heard(a=30, c=40) == ()
    assert operations.revision(db, "plant") == entry.revision
    assert heard(b=0) == (("ya", "working"), ("yb", "working"))


def test_one_message_for_each_turn_until_it_is_delivered(db, site, configure):
    config = configure(top=f'webhook = "{site.url}/hook"')
    sync_once(db, config)
    site.pages["/feed"], site.post_status = statuses("b"), 503
    assert "A message is waiting" in sync_once(db, config).lines()[0]
    assert not operations.summaries(db)[0].stale
    operations.repair(db, "plant", lambda system: recover(system).plan)
    assert not sync_once(db, config).ok

    site.post_status = 200
    with ThreadPoolExecutor(3) as pool:
        reports = list(pool.map(lambda _: sync_once(db, config), range(3)))
    assert all(report.ok for report in reports)
    lost, regained = site.posts
    assert (lost["event"], lost["lost_states"], lost["plan"]["add"]) == ("lost", ["b1", "b2"], ["b2"])
    assert (lost["cause"]["sensors"], regained["event"], regained["cause"]["kind"]) == (["yb"], "regained", "plan")


def test_secrets_reach_only_their_server(db, site, configure, monkeypatch, caplog):
    secret = "s3cr3t-" + "0123456789" * 8
    monkeypatch.setenv("TOKEN", secret)
    caplog.set_level(logging.DEBUG)
    feed = 'headers = { Authorization = "Bearer ${TOKEN}" }'
    config = configure(top=f'webhook = "{site.url}/${{TOKEN}}?key=${{TOKEN}}"', feed=feed)
    site.post_status, said = 403, []
    for page in (statuses("a") + f"{secret},failed\n", f"bad token {secret}\n", answer("", 401)):
        site.pages["/feed"] = page
        report = sync_once(db, config)
        said.append((report.lines(), report.to_dict(), dump(db)))
        assert not report.ok
    assert site.requests[-1][1]["Authorization"] == f"Bearer {secret}"
    assert "s3cr3t" not in repr(said) + caplog.text


def test_overlapping_first_runs_store_one_system(db, site, configure):
    config = configure()
    site.pages["/feed"] = statuses("a")
    with ThreadPoolExecutor(4) as pool:
        reports = [report.systems[0] for report in pool.map(lambda _: sync_once(db, config), range(4))]
    assert all(report.ok for report in reports)
    assert sum(report.created for report in reports) == sum(len(report.statuses) for report in reports) == 1
    assert [summary.revision for summary in operations.summaries(db)] == [2]


@pytest.mark.parametrize("error", [MemoryError("full"), ReobserveError("away")])
def test_a_sync_that_cannot_give_the_verdict_is_not_ok_and_does_not_raise(db, configure, monkeypatch, error):
    """Under --watch, a job that raised would count as still running, and its source would never be synced again."""
    monkeypatch.setattr(run.Standing, "stored", Mock(side_effect=error))
    (problem,) = sync_once(db, configure()).systems[0].problems
    assert problem.startswith("The verdict is unknown: ") and problem.endswith(str(error))


def test_a_model_without_sensors_is_refused_as_shrunken(db, site, configure, tmp_path):
    sync_once(db, configure())
    (tmp_path / "sync.toml").write_text(f'[[system]]\nname = "plant"\nmodel = "{site.url}/edges.csv"')
    (report,) = sync_once(db, read_config(tmp_path / "sync.toml")).systems
    assert (
        "it shrank from 4 sensors to 0" in report.problems[0] and len(operations.pull(db, "plant").system.sensors) == 4
    )


def test_watch(db, site, configure, monkeypatch):
    monkeypatch.setattr(run, "WEBHOOK_SECONDS", 0.2)
    config = configure(top=f'webhook = "{site.url}/hook"\nevery = "1d"', feed='every = "200ms"')

    class Stop(threading.Event):
        def wait(self, timeout):  # On Windows, Ctrl-C cannot interrupt a wait that has no limit.
            return super().wait(float(timeout))

    reports, stop = queue.Queue(), Stop()

    def until(holds):
        while not holds(report := reports.get(timeout=60).systems[0]):
            pass
        return report

    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch, db, config, reports.put, stop)
        try:
            assert until(lambda report: True).created
            site.pages["/feed"] = answer("", 500)
            until(lambda report: not report.ok)
            site.pages["/feed"] = statuses("d")
            until(lambda report: len(site.posts) == 3)
        finally:
            stop.set()
        watching.result()
    assert {post["event"]: post["down"] for post in site.posts} == {"stale": [], "fresh": ["yd"], "lost": ["yd"]}
    assert [path for path, _ in site.requests].count("/edges.csv") == 1
