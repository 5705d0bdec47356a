"""What the webhook is told, and when."""

import pytest

from reobserve.analytics.repair.recovery import recover
from reobserve.workflows.sync import news
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from reobserve.workflows.systems import operations
from support.command import answer, run
from support.neo4j import rows
from support.web import serving

# Two lines, a1 -> a2 -> a3 and b1 -> b2, each read at its end.
EDGES = "source,target\na1,a2\na2,a3\nb1,b2\n" + "".join(f"{x},{x}\n" for x in ("a1", "a2", "a3", "b1", "b2"))
SPUR = "a1,spur\nspur,spur\n"
SENSORS = "sensor,state\nya,a3\nyb,b2\n"


class Plant:
    """A synced system in files, with its webhook on `site`."""

    def __init__(self, db, site, folder):
        self.db, self.site, self.folder, self.path = db, site, folder, folder / "sync.toml"

    def write(self, edges=EDGES, sensors=SENSORS, states=None, model="", top=""):
        for name, text in {"edges": edges, "sensors": sensors, "states": states or ""}.items():
            (self.folder / f"{name}.csv").write_text(text)
        self.path.write_text(f"""
            webhook = "{self.site.url}"
            retries = 0
            max_shrink = 1
            {top}
            [[system]]
            name = "plant"
            feed = "feed.csv"
            [system.model]
            source = "edges.csv"
            sensors = "sensors.csv"
            {'states = "states.csv"' if states else ""}
            {model}
        """)

    def sync(self, *failed, feed=None):
        """The events that are posted with these sensors failed."""
        statuses = "".join(f"{name},{'failed' if name in failed else 'working'}\n" for name in {"ya", "yb", *failed})
        (self.folder / "feed.csv").write_text(f"sensor,status\n{statuses if feed is None else feed}")
        before = len(self.site.posts)
        (self.report,) = sync_once(self.db, read_config(self.path)).systems
        assert self.report.ok or feed is not None, self.report.problems
        return [post["event"] for post in self.site.posts[before:]]

    @property
    def last(self):
        return self.site.posts[-1]

    def as_in_format_1(self, announced):
        rows(self.db, "MATCH (s:System) SET s.announced = $said REMOVE s.announced_detail", said=announced)


@pytest.fixture
def plant(db, tmp_path):
    with serving() as site:
        yield Plant(db, site, tmp_path)
        assert len({post["id"] for post in site.posts}) == len(site.posts)
        assert len({tuple(post) for post in site.posts}) <= 1, "every message has every key"


@pytest.mark.parametrize("kept", [1000, 1])
def test_each_loss_and_recovery_beside_old_blind_spots(plant, monkeypatch, kept):
    monkeypatch.setattr(news, "_NAMES_KEPT", kept)
    plant.write(EDGES + SPUR)
    assert plant.sync() == []
    assert "83% covered, with nothing newly lost" in run("sync", plant.path, "--check", "--strict").out
    run("sync", plant.path, "--check", code=3)

    assert plant.sync("ya") == ["lost"] and plant.sync("ya") == []
    lost = plant.last
    assert lost["text"].startswith("plant: ya is down and 3 states are newly lost. Coverage fell from 83% to 33%.")
    assert (lost["newly_lost"], lost["lost_states"]) == (["a1", "a2", "a3"], ["a1", "a2", "a3", "spur"])
    assert (lost["restore"]["add"], lost["plan"]["add"]) == (["a3"], ["a3", "spur"])
    assert lost["coverage"] == pytest.approx({"before": 5 / 6, "now": 2 / 6, "after": 5 / 6})
    assert [(site["state"], site["restores"]) for site in lost["substitutes"][:2]] == [("a3", 3), ("a2", 2)]
    (reported,) = answer("sync", plant.path, "--strict", code=3)["systems"]
    assert (reported["coverage"], reported["newly_lost_count"]) == (pytest.approx(2 / 6), 3)

    assert plant.sync("ya", "yb") == ["lost"] and plant.last["cause"]["sensors"] == ["yb"]
    assert plant.sync("yb") == ["partly_regained"] and plant.last["newly_lost"] == ["b1", "b2"]
    assert plant.sync("ya") == ["lost"]
    assert plant.sync() == ["regained"] and not (plant.last["observable"] or plant.last["incident"])


def test_a_substitute_that_restores_a_part_is_no_all_clear(plant):
    plant.write()
    assert plant.sync("ya") == ["lost"]
    operations.repair(plant.db, "plant", lambda system: recover(system).substituting("a2").restore)
    assert plant.sync("ya") == ["partly_regained"] and plant.last["still_lost"] == ["a3"]
    assert "1 state is still lost" in plant.last["text"] and "Add a sensor on a3" in plant.last["text"]
    assert "1 state still lost" in plant.report.line() and not plant.last["incident"]
    assert plant.sync() == ["regained"] and "observable again" in plant.last["text"]


def test_what_is_still_lost_is_told_until_it_is_covered_or_accepted(plant):
    plant.write(EDGES + SPUR)
    assert plant.sync("ya") == ["lost"]
    operations.repair(plant.db, "plant", lambda system: recover(system).substituting("a1").restore)
    assert plant.sync("ya") == ["partly_regained"] and plant.last["still_lost_count"] == 2
    operations.repair(plant.db, "plant", lambda system: recover(system).remainder.substituting("a2").restore)
    assert plant.sync("ya") == ["partly_regained"] and plant.last["still_lost"] == ["a3"]
    operations.accept_loss(plant.db, "plant")
    assert plant.sync("ya") == ["accepted"] and plant.last["still_lost_count"] == 0
    assert plant.sync() == []
    assert plant.sync("ya") == ["still_lost"] and plant.sync() == ["regained"]


def test_priority_and_within_decide_what_is_a_loss(plant):
    plant.write(sensors=SENSORS + "yc,a1\n", states="state,priority\nb1,0\nb2,0\n", model="within = 1")
    assert plant.sync("yb") == [] and not plant.report.observable
    assert plant.sync("yc") == ["lost"] and (plant.last["newly_lost"], plant.last["observable"]) == (["a1"], True)


def test_a_model_that_ends_observability_is_still_a_loss(plant):
    plant.write()
    assert plant.sync() == []
    plant.write(EDGES + SPUR)
    assert plant.sync() == ["lost"] and (plant.last["cause"]["kind"], plant.last["lost"]) == ("model", 1)
    plant.write()
    assert plant.sync() == ["regained"]


def test_detectability(plant):
    # The sum of two equal integrators cannot tell them apart, although structure says that it can.
    edges = "source,target,weight\np,p,1\nq,q,1\np,sum,1\nq,sum,1\n"
    plant.write(edges, "sensor,state\nya,sum\nyb,p\n", model='time = "discrete"')
    assert plant.sync() == []
    assert plant.sync("yb") == ["undetectable"] and plant.last["observable"] and "not detectable" in plant.last["text"]
    assert "Not detectable" in run("sync", plant.path, "--strict", code=3).out
    assert plant.sync() == ["detectable"]


def test_a_stale_feed_is_announced_once_and_not_before_its_time(plant):
    plant.write(top='stale_after = "1h"')
    assert plant.sync() == plant.sync(feed="") == []
    rows(plant.db, "MATCH (s:System) SET s.stale_since = s.stale_since - duration('PT2H')")
    assert plant.sync(feed="") == ["stale"] and "The feed is stale" in plant.last["text"]
    assert plant.sync(feed="ya,broken in a new way\n") == []
    assert plant.sync("ya") == ["lost", "fresh"]
    plant.write()
    assert plant.sync(feed="") == ["stale"]
    plant.write(top='stale_after = "1h"')
    assert plant.sync(feed="") == []


def test_a_device_is_named_in_a_feed(plant):
    plant.write(sensors="sensor,state,device\nya,a3,probe\nyb,b2,probe\nyc,a1,\n")
    assert plant.sync(feed="probe,failed\nyb,working\n") == ["lost"] and plant.last["down"] == ["ya", "yb"]
    plant.sync(feed="ya,failed\nprobe,working\n")
    assert (plant.report.statuses, plant.report.warnings) == ((("yb", "working"),), ())


def test_a_name_is_no_mention(plant):
    plant.write(sensors=SENSORS.replace("ya", "<!channel>"))
    assert plant.sync("<!channel>") == ["lost"]
    assert "&lt;!channel&gt; is down" in plant.last["text"] and plant.last["down"] == ["<!channel>"]


@pytest.mark.parametrize(
    ("edges", "announced", "told", "since", "due"),
    [
        (EDGES, False, ["ya"], ["ya"], []),
        (EDGES, False, ["ya"], ["ya", "yb"], ["lost"]),
        (EDGES, False, ["ya"], [], ["regained"]),
        (EDGES, None, [], ["ya"], ["lost"]),
        (EDGES, True, [], [], []),
        (EDGES + SPUR, False, [], [], []),
    ],
)
def test_what_format_1_announced_is_neither_repeated_nor_missed(plant, edges, announced, told, since, due):
    plant.write(edges)
    plant.sync()
    plant.sync(*told)
    plant.as_in_format_1(announced)
    assert plant.sync(*since) == due and plant.sync(*since) == []
