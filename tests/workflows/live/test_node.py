"""Nodes on real brokers, judged by what a plain client hears."""

import os
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import pytest
import trustme

import reobserve
from reobserve import InputError, ReobserveError
from reobserve.ingest.telemetry import broker
from reobserve.ingest.telemetry.broker import Broker, Link
from reobserve.workflows.live.node import handover_payload, run_node
from reobserve.workflows.live.processes import own_broker
from support.brokers import Client, Mosquitto, running
from support.command import PAPER, run
from support.estimation import by_the_equations, simulated_run
from support.neo4j import eventually, refusing_port

NODES = ("alpha", "beta1", "beta2")
MALFORMED = [b"", b"\xff\xfe", b"[" * 100_000, b"7", b'{"step": -1, "value": 1}', b'{"step": true, "value": 1}']
MALFORMED += [b'{"step": 3, "value": "1", "values": [1]}', b'{"step": 3, "value": 1e999, "values": [[1], 2]}']
MALFORMED += [b'{"step": 3, "values": [%s]}' % b",".join([each] * 10) for each in (b"NaN", b"null", b'"1"', b"9" * 400)]
MALFORMED += [b'{"step": 1000000000, "value": 1, "npz": "UEsDBA=="}', b'{"step": 3, "sensors": 4}']


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    system, file = reobserve.load(PAPER), tmp_path_factory.mktemp("design") / "paper.npz"
    reobserve.design(system).save(file)
    return file, reobserve.Estimator.load(file), *simulated_run(system, 900)


@contextmanager
def in_threads(file, url, names=NODES, deadline=60.0):
    stop, notes = threading.Event(), []
    threads = [
        threading.Thread(target=run_node, args=(file, name, url, deadline, stop, notes.append)) for name in names
    ]
    for thread in threads:
        thread.start()
    try:
        yield notes
    finally:
        stop.set()
        for thread in threads:
            thread.join()


def publish(client, readings, first=0):
    for step, row in enumerate(readings, first):
        for name, value in row.items():
            client.send(f"reading/{name}", {"step": step, "value": value})


def heard(client, last, names=NODES):
    for name in names:
        client.wait(f"estimate/{name}", lambda message: message["step"] == last)
    own = [[each for each in client.heard[f"estimate/{name}"] if isinstance(each, dict)] for name in names]
    return np.array([[each["values"] for each in messages[-last - 1 :]] for messages in own]).swapaxes(0, 1)


@pytest.mark.slow
def test_processes_equal_the_equations_and_a_killed_one_leaves_its_will(paper, tmp_path):
    file, design, _, readings = paper
    with Mosquitto(tmp_path) as server, Client(server.url, "paper") as client, ExitStack() as stack:
        command = "node", file, "--broker", server.url, "--deadline", 600
        nodes = [stack.enter_context(running(*command, name)) for name in NODES[:2]]
        listing = {
            "stderr": stack.enter_context((tmp_path / "imports").open("w")),
            "env": {"PYTHONPROFILEIMPORTTIME": "1"},
        }
        stack.enter_context(running(*command, "beta2", **listing))
        client.working(*NODES)
        publish(client, readings[:200])
        np.testing.assert_allclose(heard(client, 199), by_the_equations(design, readings[:200]), rtol=0, atol=1e-9)

        nodes[1].kill()
        client.wait("status/beta1", lambda status: status == "offline")
        publish(client, readings[200:201], 200)
        publish(client, [{**readings[201], "beta2": None}], 201)
        missing = client.wait("estimate/beta2", lambda message: message["step"] == 201)["missing"]
        assert missing == {"readings": ["beta2"], "neighbours": ["beta1"]}
        nodes[0].terminate()
        assert nodes[0].wait() == 0 and client.wait("status/alpha", lambda status: status == "offline")
    imported = {line.rpartition("|")[2].strip() for line in (tmp_path / "imports").read_text().splitlines()}
    assert "paho.mqtt.enums" in imported and not imported & {"neo4j", "streamlit", "pandas", "numba"}


@pytest.mark.slow
def test_on_amqtt_malformed_and_repeated_messages_change_nothing(paper):
    file, design, _, readings = paper
    with own_broker() as url, Client(url, "paper") as client, in_threads(file, url) as notes:
        client.working(*NODES)
        with Client(url, "paper", "reading/+") as late:
            assert not late.heard
        for topic in ("reading/alpha", "estimate/beta1", "status/beta1", "design", "distrusted"):
            for payload in MALFORMED:
                client.send(topic, payload)
        for step in (1, 0, 0, 2, *range(30)):
            publish(client, readings[step : step + 1], step)
        np.testing.assert_allclose(heard(client, 29), by_the_equations(design, readings[:30]), rtol=0, atol=1e-9)
    assert notes.count("Left out a message on reobserve/paper/reading/alpha: it is not JSON.") == 3


@pytest.mark.slow
def test_the_error_stays_bounded_with_messages_dropped_and_the_broker_restarted(paper, tmp_path, monkeypatch):
    file, _, truth, readings = paper
    random, poll = np.random.default_rng(0), Link.poll
    monkeypatch.setattr(
        Link, "poll", lambda *given, most: [each for each in poll(*given, most) if random.random() > 0.05]
    )

    def play(steps):
        for step in steps:
            publish(client, readings[step : step + 1], step)
            time.sleep(0.005)
        eventually(lambda: all(client.heard[f"estimate/{name}"][-1]["step"] > steps[-10] for name in NODES))

    server = Mosquitto(tmp_path)
    with in_threads(file, server.url, deadline=0.3) as notes:
        with server, Client(server.url, "paper") as client:
            client.working(*NODES)
            play(range(400))
        before = client.heard
        with server, Client(server.url, "paper") as client:
            client.working(*NODES)
            play(range(430, 900))
    for run_heard, first in ((before, 0), (client.heard, 550)):
        estimates = [each for name in NODES for each in run_heard[f"estimate/{name}"] if each["step"] >= first]
        assert len(estimates) > 900 and sum("missing" in each for each in estimates) > 50
        assert np.mean([((each["values"] - truth[each["step"]]) ** 2).sum() for each in estimates]) < 2 * 1.73
    assert f"The connection to the broker at {server.url} was lost. Trying again." in notes


def test_a_node_takes_a_kept_handover_only_if_it_is_newer_than_its_file(tmp_path):
    name, file = "tank/1 #+", tmp_path / "own.mat"
    own = reobserve.Estimator(["x"], [name], [[0]], [[1]], [[1]], [[0.5]], [name], system="a/b")
    own.save(file)
    with Mosquitto(tmp_path) as server:
        for age, expected in ((100, 1.0), (-100, 2.0)):
            os.utime(file, (time.time() + age,) * 2)
            with Client(server.url, "a%2Fb") as client:
                client.send("design", handover_payload(replace(own, gains=[[1.0]]), 500), retain=True)
                client.wait("design")
                with in_threads(file, server.url, [name]):
                    client.working("tank%2F1 %23%2B")
                    publish(client, [{"tank%2F1 %23%2B": 2.0}])
                    assert client.wait("estimate/tank%2F1 %23%2B") == {"step": 0, "values": [expected]}
                client.wait("status/tank%2F1 %23%2B", lambda status: status == "offline")


def test_tls_and_a_login_come_from_the_environment(tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name in ("127.0.0.1", "client.example"):
        authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(tmp_path / name)
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "logins", "plant", "s3cret@!"], check=True)
    files = {"cafile": "ca.pem", "certfile": "127.0.0.1", "keyfile": "127.0.0.1", "password_file": "logins"}
    lines = [f"{key} {tmp_path / name}" for key, name in files.items()]
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)

    def refused(url, problem):
        with pytest.raises(ReobserveError, match=problem) as raised, Link(Broker.at(url)):
            pass
        assert "s3cret" not in str(raised.value)

    with Mosquitto(tmp_path, *lines, "require_certificate true", "allow_anonymous false") as server:
        url = server.url.replace("mqtt:", "mqtts:")
        refused(server.url, "If it needs TLS, write mqtts://")
        refused(url, "is not trusted.*SSL_CERT_FILE")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        refused(url, "closed the connection|cannot be reached")
        monkeypatch.setenv(broker.CERTIFICATE, str(tmp_path / "client.example"))
        refused(url.replace("//", "//plant:s3cret-not@"), "refused the login")
        monkeypatch.setenv(broker.USERNAME, "plant")
        monkeypatch.setenv(broker.PASSWORD, "s3cret@!")
        with Link(Broker.at(url), ["echo"]) as link:
            link.publish("echo", b"x" * 300_000)
            assert len(eventually(lambda: link.poll(1))[0].payload) == 300_000


def test_bad_arguments_are_refused_before_anything_is_reached(paper):
    with refusing_port() as port:
        url = f"mqtt://127.0.0.1:{port}"
        assert "Did you mean 'beta" in run("node", paper[0], "beta", "--broker", url, code=2).err
        assert (
            "deadline must be above 0"
            in run("node", paper[0], "alpha", "--broker", url, "--deadline", "nan", code=2).err
        )
        with pytest.raises(ReobserveError, match="cannot be reached: Connection refused"), Link(Broker.at(url)):
            pass
    for address in ("host:1883", "http://host", "mqtt://", "mqtt://user:secret@host:port", "mqtt://a..b", "mqtt://[::"):
        with pytest.raises(InputError, match=r"^a broker's address must be like mqtt://host:1883"):
            Broker.at(address)
