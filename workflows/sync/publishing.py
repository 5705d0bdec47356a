"""Send each sensor's stand-in to a broker, a webhook or a file."""

import json
import threading
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from reobserve.analytics.errors import cause_of
from reobserve.analytics.model.readings import StandIn
from reobserve.ingest.telemetry.broker import Broker, Link
from reobserve.ingest.telemetry.fetch import Request, is_url, post
from reobserve.ingest.telemetry.topics import Topics, level, packed

Destination = Broker | Request

_MOST_WAITING = 1_000


def publish(system: str, stand_ins: Sequence[StandIn], to: Destination, stop: threading.Event | None) -> None:
    """Send one row's stand-ins, or raise an error that says why not."""
    if isinstance(to, Broker):
        with Link(to) as link:
            return _to_broker(link, system, stand_ins)
    body = {"system": system, "stand_ins": {each.sensor: each.to_dict() for each in stand_ins}}
    if is_url(to.location):
        return post(to, json.dumps(body), stop)
    from pandas import DataFrame

    from reobserve.ingest.export.writing import write_files, write_table

    if to.location.lower().endswith(".json"):
        return write_files({Path(to.location): json.dumps(body).encode()})
    return write_table(DataFrame(map(vars, stand_ins)), to.location)


class Publisher(threading.Thread):
    """Sends row after row to one destination, so that a slow one holds up nothing else. `problem` is its last failure.

    What cannot be sent is not kept: the next row is of more use. A file only ever gets the latest.
    """

    def __init__(self, system: str, to: Destination) -> None:
        super().__init__(daemon=True)
        self.problem: str | None = None
        self._system, self._to, self._link = system, to, Link(to) if isinstance(to, Broker) else None
        is_file = isinstance(to, Request) and not is_url(to.location)
        self._waiting: deque[Sequence[StandIn]] = deque(maxlen=1 if is_file else _MOST_WAITING)
        self._wake, self._closing = threading.Event(), threading.Event()
        self.start()

    def send(self, stand_ins: Sequence[StandIn]) -> None:
        """Queue one row's stand-ins."""
        self._waiting.append(stand_ins)
        self._wake.set()

    def close(self) -> None:
        """Send what waits, for a few seconds at most."""
        self._closing.set()
        self._wake.set()
        self.join(5)

    def run(self) -> None:
        link = self._link
        while self._waiting or not self._closing.is_set():
            self._wake.clear()
            if link:
                link.poll(0 if link.connected else 0.1)
                self.problem = link.problem
                if not (link.connected or link.problem):
                    continue
            if not self._waiting:
                self._wake.wait(0.2)
            elif link:
                _to_broker(link, self._system, self._waiting.popleft())
            else:
                try:
                    publish(self._system, self._waiting.popleft(), self._to, self._closing)
                    self.problem = None
                except Exception as error:  # If this thread ended, nothing would say that the stand-ins have stopped.
                    self.problem = cause_of(error)
        if link:
            link.close()


def _to_broker(link: Link, system: str, stand_ins: Sequence[StandIn]) -> None:
    """They are retained, so that whoever subscribes later has the latest, with its time."""
    pattern = link.broker.topic.rstrip("/") or Topics(system).of("stand-in")
    pattern = pattern if "+" in pattern else f"{pattern}/+"
    for each in stand_ins:
        link.publish(pattern.replace("+", level(each.sensor)), packed(each.to_dict()), retain=True)
