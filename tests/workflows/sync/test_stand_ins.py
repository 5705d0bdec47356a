"""Readings from a broker, and stand-ins that go back to the plant."""

import json
import threading
from contextlib import closing, contextmanager
from functools import partial
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import reobserve
from reobserve import InputError
from reobserve.ingest.telemetry.broker import Broker
from reobserve.ingest.telemetry.fetch import Request
from reobserve.workflows.sync import listening, publishing
from reobserve.workflows.sync.config import ReadingsSource, read_config
from reobserve.workflows.sync.listening import Listener
from reobserve.workflows.sync.run import sync_once, watch
from reobserve.workflows.sync.searching import search
from support.brokers import Client, Mosquitto
from support.command import ROOT, answer
from support.neo4j import eventually, refusing_port, rows
from support.web import serving

ROOMS = ROOT / "examples" / "rooms"


@pytest.fixture(scope="module")
def rooms():
    """The model, and a record in which lab is biased at row 220 and office dead at the end."""
    system = reobserve.fit(ROOMS / "healthy.csv", inputs=["heater"], name="rooms").system
    later = pd.read_csv(ROOMS / "later.csv", comment="#")
    return system, later.rename(columns=lambda name: name.split()[0])


@pytest.fixture
def url(tmp_path):
    with Mosquitto(tmp_path) as server:
        yield server.url


def configured(folder, text):
    (folder / "sync.toml").write_text(f'timezone = "UTC"\n[[system]]\nname = "rooms"\n{text}')
    return read_config(folder / "sync.toml")


def replay(client, record, key="time"):
    for row in record.to_dict("records"):
        stamp = {key: row.pop(key)}
        for name, value in row.items():
            if value == value:
                client.send(f"reading/{name}", {**stamp, "value": value})


@contextmanager
def listener(system, url, topic="", **options):
    source = ReadingsSource(source=url, **options)
    with closing(Listener(system.name, Broker.at(url + topic), source, [Broker.at(url)], once=False)) as listening:
        listening.follow(system, [])
        listening.heard()
        yield listening


@pytest.mark.slow
def test_a_real_record_with_one_sensor_cut_gives_the_stand_in_of_estimate(field, url):
    record = pd.read_csv(field / "real" / "ETTh2-first-118-days.csv").rename(columns={"date": "time"})
    system = reobserve.fit(record[:2000], name="transformer").system
    later = record[2000:2300].reset_index(drop=True)
    later.loc[200:, "OT"] = np.nan
    with Client(url, "transformer", "stand-in/OT") as client, listener(system, url, timezone="UTC"):
        replay(client, later)
        eventually(lambda: len(client.heard["stand-in/OT"]) == 300, 90)
    heard, expected = pd.DataFrame(client.heard["stand-in/OT"]), reobserve.estimate(system, later)
    at = expected.sensors.index("OT")
    assert pd.to_datetime(heard["time"]).tolist() == pd.to_datetime(later["time"], utc=True).tolist()
    assert heard["trusted"].tolist() == [True] * 200 + [False] * 100
    np.testing.assert_allclose(
        heard[["value", "sd"]], np.c_[expected.stand_in[:, at], expected.stand_in_sd[:, at]], rtol=1e-7
    )


def test_one_search_serves_the_sync_and_the_stand_ins(rooms, url, monkeypatch):
    system, later = rooms
    between_syncs = Mock()
    monkeypatch.setattr(listening.Stream, "search", between_syncs)
    with Client(url, "rooms") as client, listener(system, url, timezone="UTC") as listening_:
        replay(client, later[:220])
        eventually(lambda: len(client.heard["stand-in/lab"]) == 220)
        between_syncs.reset_mock()
        heard = listening_.heard(partial(search, system, ReadingsSource(source=url), [], []))
    assert client.heard["stand-in/lab"][-1]["trusted"] and not between_syncs.called
    assert [each.sensor for each in heard.search.ongoing] == ["lab"]
    assert [each.sensor for each in heard.stand_ins if not each.trusted] == ["lab"]


def test_a_publisher_outlives_any_error_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "publish", Mock(side_effect=[MemoryError("full"), None]))
    with closing(publishing.Publisher("rooms", Request(str(tmp_path / "best.json"), "best.json"))) as publisher:
        publisher.send(())
        assert eventually(lambda: publisher.problem) == "MemoryError: full"
        publisher.send(())
        eventually(lambda: not publisher.problem)


def test_a_plants_own_topics_and_payloads_are_read(url, monkeypatch):
    twins = reobserve.System.from_matrices(
        [[1.0]], [[1], [1]], process_noise=1, sensor_noise=0.01, dt=0.2, name="twins"
    )
    with Client(url, "twins") as client:
        client.send("room/y2/state", b"99", retain=True)
        client.wait("room/y2/state")
        with listener(twins, url, "/reobserve/twins/room/+/state", field="temperature") as listening_:
            client.send("room/y1/state", b" 21.5\n")
            found = client.wait("stand-in/y2")
            assert (found["value"], found["trusted"]) == (pytest.approx(21.5, abs=0.01), False)
            client.send("room/y1/state", b"unavailable")
            client.send("room/y2/state", {"temperature": 25, "battery": 80})
            assert client.wait("stand-in/y1", lambda each: not each["trusted"])["value"] == pytest.approx(25, abs=0.01)
            client.send("room/y2/state", {"temperature": 25, "time": "2025-03-01 08:00"})
            assert "no timezone is set" in eventually(lambda: listening_.heard().warnings)[0]
            monkeypatch.setattr(listening, "_QUIET_SECONDS", 0)
            monkeypatch.setattr(listening, "_QUIET_STEPS", 0)
            with pytest.raises(reobserve.ReobserveError, match="no reading comes on reobserve/twins/room"):
                listening_.heard()


def test_a_fault_is_announced_with_its_stand_in_and_stays_open_after_a_restart(db, rooms, url, tmp_path):
    system, later = rooms
    reobserve.push(system)

    @contextmanager
    def syncing():
        stop, reports = threading.Event(), []
        thread = threading.Thread(target=watch, args=(db, config, reports.append, stop))
        thread.start()
        try:
            assert eventually(lambda: reports)[0].ok
            yield
        finally:
            stop.set()
            thread.join()

    with serving() as site, Client(url, "rooms") as client:
        config = configured(
            tmp_path, f'readings = {{source = "{url}", every = 0.5}}\npublish = "{url}"\nwebhook = "{site.url}"'
        )
        with syncing():
            replay(client, later[:220])
            alert = eventually(lambda: site.posts)[0]
            eventually(lambda: len(client.heard["stand-in/lab"]) == 220)
        assert (
            alert["event"] == "suspect" and "The stand-in for lab is" in alert["text"] and "lab" in alert["stand_ins"]
        )
        with syncing():
            replay(client, later[220:222])
            eventually(lambda: len(client.heard["stand-in/lab"]) == 222)
            eventually(lambda: answer("systems")[0]["stand_ins"]["lab"] == client.heard["stand-in/lab"][-1])
    assert [each["trusted"] for each in client.heard["stand-in/lab"][-2:]] == [False, False]
    assert len(site.posts) == 1 and answer("systems")[0]["suspects"][0]["name"] == "lab"
    assert len(json.dumps(rows(db, "MATCH (s:System) RETURN s.readings_detail, s.stand_ins"))) < 1000


def test_from_a_file_the_last_row_goes_to_a_broker_a_webhook_and_files(db, rooms, url, tmp_path):
    reobserve.push(rooms[0])
    expected = reobserve.estimate(rooms[0], ROOMS / "later.csv")
    with serving() as site, Client(url, "rooms") as client, refusing_port() as port:
        places = [f"{url}/reobserve/rooms/+/virtual", site.url, "out/best.json", "best.csv", f"mqtt://127.0.0.1:{port}"]
        config = configured(tmp_path, f"readings = '{ROOMS / 'later.csv'}'\npublish = {json.dumps(places)}")
        assert sync_once(db, config, dry_run=True).ok and not site.posts
        report = answer("sync", tmp_path / "sync.toml", code=1)["systems"][0]
        sent = client.wait("office/virtual")
        assert "The stand-ins were not sent: the broker at" in sync_once(db, config).lines()[0] and len(site.posts) == 2
    assert (
        sent["value"] == pytest.approx(expected.stand_in[-1, expected.sensors.index("office")]) and not sent["trusted"]
    )
    assert sent == report["stand_ins"]["office"] == site.posts[0]["stand_ins"]["office"]
    assert json.loads((tmp_path / "out" / "best.json").read_text()) == site.posts[0]
    assert pd.read_csv(tmp_path / "best.csv", index_col="sensor").loc["office", "sd"] == pytest.approx(sent["sd"])


def test_a_single_sync_listens_for_a_while(db, rooms, url, tmp_path):
    reobserve.push(rooms[0])
    reobserve.set_status("rooms", ["office"], "failed")
    config = configured(tmp_path, f'readings = {{source = "{url}", listen = 0.5}}')
    with Client(url, "rooms") as client:
        client.send("reading/labb", {"time": "2025-03-01T08:00Z", "value": 21}, retain=True)
        client.wait("reading/labb")
        assert "no reading comes" in (line := sync_once(db, config).lines()[0]) and "Did you mean 'lab'" in line
        client.send("reading/lab", {"time": "2025-03-01T08:00Z", "value": 21}, retain=True)
        client.wait("reading/lab")
    (report,) = sync_once(db, config).systems
    assert report.ok and [(each.sensor, each.time) for each in report.stand_ins] == [("office", "2025-03-01T08:00:00Z")]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('feed = "a.csv"\npublish = "out.json"', "so it needs readings"),
        ('readings = "a.csv"\npublish = "out.txt"', "or a .json or .csv file"),
        ('readings = "mqtt://127.0.0.1/plant/T1"', "needs a . for the sensor's name"),
        ('readings = "mqtt://127.0.0.1/plant/+"\npublish = "mqtt://127.0.0.1/plant"', "a topic of its own"),
        ('readings = "mqtt://user:secret@127.0.0.1:x"', "address must be like"),
    ],
)
def test_a_configuration_that_cannot_work_is_refused(tmp_path, text, problem):
    with pytest.raises(InputError, match=problem):
        configured(tmp_path, text)
