"""Live nodes on Mosquitto: their pace, the time from a death to its incident, and their memory and a sync's."""

import json
import multiprocessing
import socket
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import paho.mqtt.client as mqtt
import psutil
from paho.mqtt.enums import CallbackAPIVersion

import reobserve
from reobserve.analytics.estimator.simulated_plant import SimulatedPlant
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.plant import plant_of
from reobserve.benchmarks.measure import Comparison, require, side_by_side
from reobserve.benchmarks.server import own_server
from reobserve.tests.support.brokers import Client, Mosquitto, running
from reobserve.tests.support.command import PAPER, ROOT
from reobserve.workflows.systems import operations

STEPS, REPEATS, KILLS = 200, 9, 5
FEW_STEPS, MANY_STEPS = 1_000, 100_000

_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def pace() -> Iterator[Comparison | str]:
    """A plant takes its next step once every node has answered, so each step costs a whole round of messages."""
    ring = 0.5 * np.eye(24) + 0.45 * np.roll(np.eye(24), 1, axis=0)
    twelve = System.from_matrices(ring, np.eye(24)[::2], process_noise=1, sensor_noise=1, name="twelve")
    for system in (reobserve.load(PAPER), twelve):
        design = reobserve.design(system)
        with _broker("set_tcp_nodelay true") as (url, folder), _nodes(design, url, folder), _relays(design, url):
            ours, theirs = (_Plant(url, each, "estimate") for each in (system, replace(system, name="relays")))
            nodes, relays = side_by_side(ours.run, theirs.run, REPEATS)
        require(
            "missing" not in nodes.result and len(nodes.result["values"]) == len(system.states), "a node lost messages"
        )
        work = f"{STEPS} steps of {len(design.sensors)} nodes, {STEPS / nodes.seconds:,.0f} a second"
        yield Comparison(work, "processes that only pass them on", nodes.seconds, relays.seconds, 0.5)


def incident() -> Iterator[Comparison]:
    """From a SIGKILL until the status is in Neo4j, beside the time until another client hears the last will."""
    wills, incidents = [], []
    with own_server() as db, _broker() as (url, _), Client(url, "paper", "status/+") as client:
        reobserve.push(reobserve.load(PAPER))
        with running("live", "paper", "--broker", url, "--simulate", **_QUIET) as live:
            for _ in range(KILLS):
                client.working("alpha", "beta1", "beta2")
                time.sleep(3)
                (node,) = (each for each in psutil.Process(live.pid).children() if each.cmdline()[-1:] == ["beta2"])
                before, start = operations.revision(db, "paper"), time.perf_counter()
                node.kill()
                while client.heard["status/beta2"][-1] != "offline":
                    time.sleep(0.001)
                wills.append(time.perf_counter() - start)
                while operations.revision(db, "paper") == before:
                    time.sleep(0.01)
                incidents.append(time.perf_counter() - start)
                require(operations.summaries(db)[0].newly_lost == 3, "the incident is not that of beta2")
                reobserve.set_status("paper", ["beta2"], "working")
    will = statistics.median(wills)
    work = f"from a killed node to the incident (first {incidents[0]:.2f} s, its will {will:.3f} s)"
    yield Comparison(work, "its last will and 2 s more,", statistics.median(incidents), will + 2, 1)


def node_memory() -> Iterator[str]:
    """The resident memory of a node."""
    paper = reobserve.load(PAPER)
    with _broker() as (url, folder), _nodes(reobserve.design(paper), url, folder) as nodes:
        yield _growth("a node", nodes[1].pid, _Plant(url, paper, "estimate").run)


def sync_memory() -> Iterator[str]:
    """The resident memory of a sync that takes readings from a broker and publishes stand-ins."""
    rooms = reobserve.fit(ROOT / "examples/rooms/healthy.csv", inputs=["heater"], name="rooms").system
    with own_server(), _broker() as (url, folder):
        reobserve.push(rooms)
        (folder / "sync.toml").write_text(f'[[system]]\nname = "rooms"\nreadings = "{url}"\npublish = "{url}"')
        with running("sync", folder / "sync.toml", "--watch", stdout=subprocess.PIPE) as sync:
            sync.stdout.readline()
            plant = _Plant(url, rooms, "stand-in")
            yield _growth("sync", sync.pid, plant.run)


def _growth(what: str, pid: int, run: Callable[[int, int], object]) -> str:
    sizes = []
    for steps in (FEW_STEPS, MANY_STEPS - FEW_STEPS):
        run(steps, 50)
        time.sleep(10)  # Long enough for a sync to have stored what it heard.
        sizes.append(psutil.Process(pid).memory_info().rss / 2**20)
    line = f"{what}: {sizes[0]:.1f} MiB after {FEW_STEPS:,} steps, {sizes[1]:.1f} MiB after {MANY_STEPS:,}"
    require(sizes[1] <= 1.1 * sizes[0], f"{line}, which is over 10% more")
    return line


@contextmanager
def _broker(*lines: str) -> Iterator[tuple[str, Path]]:
    with TemporaryDirectory() as folder, Mosquitto(Path(folder), *lines) as server:
        yield server.url, Path(folder)


@contextmanager
def _nodes(design: reobserve.Estimator, url: str, folder: Path) -> Iterator[list[Any]]:
    design.save(file := folder / "design.npz")
    with ExitStack() as stack:
        command = "node", file, "--broker", url, "--deadline", 60
        nodes = [stack.enter_context(running(*command, name, **_QUIET)) for name in design.sensors]
        with Client(url, design.system, "status/+") as client:
            client.working(*design.sensors)
        yield nodes


@contextmanager
def _relays(design: reobserve.Estimator, url: str) -> Iterator[None]:
    context, values = multiprocessing.get_context("fork"), np.random.default_rng(0).normal(size=len(design.A)).tolist()
    parts = [(url, name, design.hears[name], design.node(name).neighbours, values) for name in design.sensors]
    relays = [context.Process(target=_relay, args=part) for part in parts]
    for relay in relays:
        relay.start()
    try:
        with Client(url, "relays", "status/+") as client:
            client.working(*design.sensors)
        yield
    finally:
        for relay in relays:
            relay.kill()


def _connected(url: str, topics: Sequence[str]) -> mqtt.Client:
    client, ready = mqtt.Client(CallbackAPIVersion.VERSION2), []
    client.on_subscribe = lambda *_: ready.append(True)
    client.connect("127.0.0.1", int(url.rpartition(":")[2]), 3600)
    sock: Any = client.socket()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe([(topic, 0) for topic in topics])
    while not ready:
        client.loop()
    return client


def _relay(url: str, name: str, hears: Sequence[str], neighbours: Sequence[str], values: Sequence[float]) -> None:
    """Wait for the messages that a node waits for, and send one as long as its estimate. Nothing is decoded."""
    root, heard, sent = "reobserve/relays", Counter[str](), 0
    ahead = {f"{root}/reading/{each}": 1 for each in hears} | {f"{root}/estimate/{each}": 0 for each in neighbours}
    payload = json.dumps({"step": 1000, "values": values}, separators=(",", ":")).encode()

    def pass_on(client: mqtt.Client, _: object, message: mqtt.MQTTMessage) -> None:
        nonlocal sent
        heard[message.topic] += 1
        if all(heard[topic] >= sent + more for topic, more in ahead.items()):
            sent += 1
            client.publish(f"{root}/estimate/{name}", payload)

    client = _connected(url, list(ahead))
    client.on_message = pass_on
    client.publish(f"{root}/status/{name}", b'"working"', retain=True)
    client.loop_forever()


class _Plant:
    """Publishes a step's readings, and waits for a message of the `answering` kind about every sensor."""

    def __init__(self, url: str, system: System, answering: str) -> None:
        self.root, self.names, self.steps = f"reobserve/{system.name}", system.sensors.names, count()
        self.plant, self.offsets = plant_of(system), system.sensors.offset
        self.inputs = (
            list(zip(system.inputs.names, system.inputs.offset.tolist(), strict=True)) if system.inputs else []
        )
        self.moving, self.answers = SimulatedPlant(self.plant), list[bytes]()
        self.client = _connected(url, [f"{self.root}/{answering}/+"])
        self.client.on_message = lambda _, __, message: self.answers.append(bytes(message.payload))

    def run(self, steps: int = STEPS, at_once: int = 1) -> Mapping[str, Any]:
        for _ in range(steps // at_once):
            self.answers.clear()
            for step in islice(self.steps, at_once):
                self.moving.step()
                values = self.moving.read(self.plant.H, self.plant.r) + self.offsets
                for name, value in (*zip(self.names, values.tolist(), strict=True), *self.inputs):
                    self.client.publish(f"{self.root}/reading/{name}", f'{{"step":{step},"value":{value}}}')
            until = time.monotonic() + 120
            while len(self.answers) < at_once * len(self.names):
                self.client.loop()
                require(time.monotonic() < until, f"step {step} was not answered")
        return dict(json.loads(self.answers[-1]))
