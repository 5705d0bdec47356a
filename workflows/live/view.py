"""A live run as an onlooker sees it, and a simulated one that ends with the process which started it."""

import math
import os
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from filelock import FileLock, Timeout

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import import_extra
from reobserve.analytics.estimator.rounds import Round
from reobserve.ingest.telemetry import topics as said
from reobserve.ingest.telemetry.broker import Broker, Link, Message
from reobserve.ingest.telemetry.topics import Topics
from reobserve.store.server.processes import end_children
from reobserve.workflows.live import processes
from reobserve.workflows.live.simulation import START, STOP

URL = "REOBSERVE_MQTT_URL"

_STEPS_KEPT, _NUMBERS_KEPT = 300, 100_000
_UNWATCHED_SECONDS = 60.0
_lock = threading.Lock()
_views: dict[str, "_View"] = {}
_started: dict[str, processes.Process] = {}


@dataclass(frozen=True, eq=False)
class Picture:
    """The latest of a run. `estimates` and `truth` hold the last few hundred steps; only a simulated plant has a truth.

    `statuses` are what the nodes last said, `readings` each sensor's last step and value, and `quiet` the seconds since
    the last estimate came. `problem` says why the broker does not answer. It is not `stable` if its supervisor says so.
    """

    broker: str
    problem: str | None
    quiet: float
    statuses: dict[str, str]
    readings: dict[str, tuple[int, float | None]]
    estimates: dict[str, tuple[Round, ...]]
    truth: dict[int, FloatArray]
    stopped: tuple[str, ...]
    stable: bool

    def errors(self, sensor: str) -> dict[int, float]:
        """A node's squared error at each step of which the truth is known."""
        known = (each for each in self.estimates.get(sensor, ()) if each.step in self.truth)
        return {each.step: float(np.square(each.values - self.truth[each.step]).sum()) for each in known}


def picture(system: str, states: int) -> Picture | None:
    """What is heard of a system's run on this machine, or else on the broker in REOBSERVE_MQTT_URL. None if neither."""
    with _lock:
        url, view = _broker_of(system), _views.get(system)
        if view and (view.url, view.states, view.is_alive()) != (url, states, True):
            view.looked, view = -math.inf, None
            del _views[system]
        if url and not view:
            view = _views[system] = _View(system, url, states)
            view.start()
    return view.picture() if view else None


def start_simulated(system: str) -> None:
    """Start `reobserve live --simulate`, unless this process has already."""
    import_extra("amqtt", "live", "A live run")
    with _lock:
        if not is_ours(system):
            with (processes.folder_of(system) / "log").open("wb") as log:
                _started[system] = processes.start(
                    "live", "--simulate", f"--parent={os.getpid()}", "--", system, log=log
                )


def is_ours(system: str) -> bool:
    """Whether a run that this process started is still going."""
    return system in _started and _started[system].poll() is None


def stop_simulated(system: str) -> None:
    """End the run that this process started."""
    with _lock:
        process = _started.pop(system, None)
    end_children([process] if process else [])


def last_words(system: str) -> str | None:
    """The last line of a run that this process started, and that has failed."""
    if system not in _started or not _started[system].poll():
        return None
    return (processes.folder_of(system) / "log").read_text(errors="replace").strip().rpartition("\n")[2]


def switch_sensor(system: str, sensor: str, reads: bool) -> None:
    """Have a simulated plant stop a sensor's readings, or start them again."""
    if view := _views.get(system):
        view.orders.append((Topics(system).of("simulate", sensor), START if reads else STOP))


def _broker_of(system: str) -> str | None:
    folder = processes.folder_of(system)
    with suppress(FileNotFoundError):
        url = (folder / "broker").read_text()
        try:
            FileLock(folder / "lock").acquire(timeout=0).lock.release()  # A run that was killed left its address.
        except Timeout:
            return url
    return os.environ.get(URL) or None


class _View(threading.Thread):
    """Listens until nobody has looked for a while."""

    def __init__(self, system: str, url: str, states: int) -> None:
        super().__init__(daemon=True)
        self.url, self.states, self.looked, self.heard = url, states, time.monotonic(), -math.inf
        self.orders: deque[tuple[str, bytes]] = deque(maxlen=100)
        topics = [f"{Topics(system).of(kind)}/+" for kind in ("status", "reading", "estimate")]
        self._link, self._lock = (
            Link(Broker.at(url), [*topics, *map(Topics(system).of, ("truth", "stable"))]),
            threading.Lock(),
        )
        self._kept = min(_STEPS_KEPT, max(_NUMBERS_KEPT // states, 10))
        self._statuses: dict[str, str] = {}
        self._readings: dict[str, tuple[int, float | None]] = {}
        self._estimates: dict[str, deque[Round]] = {}
        self._truth: deque[tuple[int, FloatArray]] = deque(maxlen=self._kept)
        self._stopped: tuple[str, ...] = ()
        self._stable = True

    def run(self) -> None:
        while time.monotonic() < self.looked + _UNWATCHED_SECONDS:
            for message in self._link.poll(0.1):
                with self._lock, suppress(ValueError):
                    self._take(message)
            while self.orders:
                self._link.publish(*self.orders.popleft())
        self._link.close()

    def picture(self) -> Picture:
        link, self.looked = self._link, time.monotonic()
        with self._lock:
            # Of a node that is long gone, only the last estimate is of interest.
            first = max((own[-1].step for own in self._estimates.values()), default=0) - self._kept
            recent = {name: tuple(each for each in own if each.step > first) for name, own in self._estimates.items()}
            estimates = {name: own or (self._estimates[name][-1],) for name, own in recent.items()}
            latest = dict(self._statuses), dict(self._readings), estimates, dict(self._truth), self._stopped
        return Picture(str(link.broker), link.problem, self.looked - self.heard, *latest, self._stable)

    def _take(self, message: Message) -> None:
        kind, name = Topics.split(message.topic)
        if kind == "status":
            self._statuses[name] = said.status_in(message.payload)
        elif kind == "estimate":
            estimate = said.estimate_in(message.payload, self.states)
            own, self.heard = self._estimates.setdefault(name, deque(maxlen=self._kept)), time.monotonic()
            if own and estimate.step < own[-1].step:
                own.clear()
            own.append(estimate)
        elif kind == "stable":
            self._stable = message.payload != b"false"
        elif kind == "reading":
            body = said.unpacked(message.payload)
            self._readings[name] = said.step_in(body), said.number_in(body)
        else:
            body = said.unpacked(message.payload)
            self._truth.append((said.step_in(body), said.values_in(body, self.states)))
            self._stopped = said.names_in(body, "stopped")
