"""`reobserve live` on Mosquitto and Neo4j, with nodes and a plant that run elsewhere."""

import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import psutil
import pytest

import reobserve
from reobserve.analytics.model.system import Network
from reobserve.workflows.live import statuses, watch
from reobserve.workflows.live.node import run_node
from reobserve.workflows.live.supervisor import Settings, _Supervisor, supervise
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from reobserve.workflows.systems import operations
from support.brokers import Client, Mosquitto, running
from support.command import PAPER, run
from support.neo4j import eventually, refusing_port
from support.web import serving

NODES = ("alpha", "beta1", "beta2")


@contextmanager
def in_thread(work):
    stop, lines = threading.Event(), []
    thread = threading.Thread(target=work, args=(stop, lines.append))
    thread.start()
    try:
        yield lines
    finally:
        stop.set()
        thread.join()


def node(file, name, url):
    return in_thread(lambda stop, say: run_node(file, name, url, 0.5, stop, say))


def supervisor(db, url, **options):
    settings = Settings(url, nodes=False, deadline=0.5, **options)
    return in_thread(lambda stop, say: supervise(db, "paper", settings, stop, say, say))


def becomes(db, **wanted):
    def holds():
        sensors = operations.pull(db, "paper").system.sensors
        return {
            name: status for name, status in zip(sensors.names, sensors.status, strict=True) if status != "working"
        } == wanted

    eventually(holds, 90)


def error(client, name):
    truth = {each["step"]: each["values"] for each in client.heard["truth"][-500:]}
    latest = [each for each in client.heard[f"estimate/{name}"][-20:] if each["step"] in truth]
    return np.mean([np.square(np.subtract(each["values"], truth[each["step"]])).sum() for each in latest] or [np.nan])


@pytest.fixture
def plant(db, tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "_SECONDS", 1.0)
    reobserve.design(reobserve.push(reobserve.load(PAPER))).save(tmp_path / "paper.npz")
    with Mosquitto(tmp_path) as server, Client(server.url, "paper") as client:
        yield server.url, client, tmp_path / "paper.npz"


def test_a_silence_becomes_an_incident_and_its_repair_reaches_the_running_nodes(db, plant, tmp_path):
    url, client, file = plant
    with ExitStack() as stack:
        for name in NODES:
            stack.enter_context(node(file, name, url))
        client.working(*NODES)
        lines, site = stack.enter_context(supervisor(db, url, rate=30)), stack.enter_context(serving())
        (tmp_path / "sync.toml").write_text(f'[[system]]\nname = "paper"\nwebhook = "{site.url}"')
        config = read_config(tmp_path / "sync.toml")
        assert sync_once(db, config).ok and not site.posts
        client.wait("estimate/beta2")
        client.send("simulate/beta2", "stop")
        becomes(db, beta2="failed")
        eventually(lambda: error(client, "alpha") > 1e3)
        assert operations.events(db, "paper")[0].actor == "live" and not client.heard["design"]
        assert sync_once(db, config).ok
        (alert,) = site.posts
        assert (alert["event"], alert["down"], alert["cause"]["actor"]) == ("lost", ["beta2"], "live")

        run("recover", "paper", "--apply")
        (added,) = set(reobserve.pull("paper").sensors.names) - set(NODES)
        run("design", "paper", tmp_path / "new.npz")
        stack.enter_context(node(tmp_path / "new.npz", added, url))
        eventually(lambda: all(error(client, name) < 4 for name in (*NODES, added)), 90)
        assert client.heard[f"estimate/{added}"][0]["fresh"] and len(client.heard["design"]) == 1
        becomes(db, beta2="failed")
    assert any("Marked beta2 as failed. paper: not observable." in line for line in lines)


def test_only_what_live_marked_is_marked_as_working_again(db, plant, monkeypatch):
    url, client, file = plant
    with node(file, "alpha", url), ExitStack() as betas:
        for name in NODES[1:]:
            betas.enter_context(node(file, name, url))
        client.working(*NODES)
        with supervisor(db, url, rate=30) as lines:
            client.wait("estimate/beta1")
            reobserve.set_status("paper", ["beta1"], "failed")
            client.wait("estimate/beta1", lambda message: message.get("missing", {}).get("readings") == ["beta1"])
            assert "live on this machine already" in run("live", "paper", "--broker", url, code=1).err
            with monkeypatch.context() as away:
                away.setattr(statuses.operations, "apply", lambda *_, **__: 1 / 0)
                betas.close()
                eventually(lambda: any("The nodes run on, but no status can be stored" in line for line in lines))
            becomes(db, beta1="offline", beta2="offline")
        with node(file, "beta1", url), node(file, "beta2", url), supervisor(db, url):
            becomes(db, beta1="failed")


def test_gains_that_a_failure_makes_unstable_give_way_although_nothing_is_lost(db, tmp_path):
    noise = {"process_noise": 1, "sensor_noise": [0.01, 10]}
    system = reobserve.System.from_matrices([[1.5]], [[1], [1]], **noise, name="paper")
    system = replace(system, network=Network(np.ones(2, dtype=bool)))
    down = reobserve.simulate(system, failed=["y1"], trials=0)
    assert down.phases[-1].detectable and not down.stable
    reobserve.push(system)
    with Mosquitto(tmp_path) as server, Client(server.url, "paper") as client:
        settings = Settings(server.url, rate=30)
        with in_thread(lambda stop, say: supervise(db, "paper", settings, stop, say, say)):
            client.wait("estimate/y2")
            reobserve.set_status("paper", ["y1"], "failed")
            handed = client.wait("design")["step"]
            client.wait("estimate/y2", lambda message: message["step"] > handed + 20)
            eventually(lambda: error(client, "y2") < 300, 90)
            reobserve.set_status("paper", ["y2"], "failed")
            client.wait("stable", lambda stable: stable is False)


def test_unstable_gains_stay_so_when_no_new_ones_can_be_designed():
    supervising = Mock(stable=False, settings=Settings(gain="no such gain"))
    _Supervisor._design(supervising, reobserve.load(PAPER), None)
    assert supervising.stable is False and supervising.notify.call_args.args[0].startswith("No new gains")


def test_its_own_nodes_outlive_a_supervisor_that_is_killed(db, plant):
    url, client, _ = plant
    with running("live", "paper", "--broker", url) as process:
        client.working(*NODES)
        children = psutil.Process(process.pid).children()
        try:
            process.kill()
            process.wait()
            for name in NODES:
                client.send(f"reading/{name}", {"step": 0, "value": 1})
            assert len(children) == 3 and all(client.wait(f"estimate/{name}")["step"] == 0 for name in NODES)
        finally:
            for child in children:
                child.kill()
    assert reobserve.pull("paper").sensors.working.all()


def test_what_cannot_run_is_refused(db):
    reobserve.push(reobserve.load(PAPER))
    assert "Add --simulate" in run("live", "paper", "--rate", 3, code=2).err
    assert "needs a stored system" in run("live", PAPER, code=2).err
    assert "Did you mean 'paper'" in run("live", "papre", code=2).err
    with refusing_port() as port:
        assert "cannot be reached" in run("live", "paper", "--broker", f"mqtt://127.0.0.1:{port}", code=1).err
