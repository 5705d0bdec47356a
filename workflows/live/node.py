"""One node as a process of its own: it needs a saved design and a broker, and nothing else."""

import base64
import hashlib
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.nodes import Nodes
from reobserve.analytics.estimator.rounds import Rounds
from reobserve.ingest.designs import Estimator, design_bytes, design_fields
from reobserve.ingest.telemetry import topics as said
from reobserve.ingest.telemetry.broker import Broker, Link, Message
from reobserve.ingest.telemetry.topics import Topics

DEADLINE_SECONDS = 1.0

_WAKE_SECONDS = 0.25
_COMPLAIN_EVERY_SECONDS = 60.0


def run_node(
    file: Path, name: str, url: str, deadline: float, stop: threading.Event, notify: Callable[[str], None]
) -> None:
    """Estimate until `stop` is set. A broker that is away is waited for, also at the start."""
    check_deadline(deadline)
    broker, design = Broker.at(url), Estimator.load(file)
    _Running(Rounds(design, name, deadline), broker, file.expanduser().stat().st_mtime, notify).run(stop)


def check_deadline(deadline: float) -> None:
    """Refuse a deadline that no node could keep."""
    if not 0 < deadline <= 86_400:
        raise InputError(f"the deadline must be above 0 seconds and at most a day, not {deadline:g}.")


def handover_payload(design: Nodes, step: int) -> bytes:
    """The message that has the nodes run a design from a step on."""
    return said.packed({"at": time.time(), "step": step, "npz": base64.b64encode(design_bytes(design)).decode()})


class _Running:
    def __init__(self, rounds: Rounds, broker: Broker, saved_at: float, notify: Callable[[str], None]) -> None:
        self.rounds, self.saved_at, self.notify = rounds, saved_at, notify
        self.topics, name = Topics(rounds.design.system), rounds.name
        self.status, self.estimate = (self.topics.of(kind, name) for kind in ("status", "estimate"))
        # With a fixed name, the broker sends the will of a connection that was cut before it accepts the next.
        client = f"reobserve{hashlib.sha256(self.status.encode()).hexdigest()[:14]}"
        self.link = Link(broker, name=client, will=(self.status, said.OFFLINE), notify=notify)
        self.routes: dict[str, tuple[str, str]] = {}
        self.complained, self.handed = -_COMPLAIN_EVERY_SECONDS, b""

    def run(self, stop: threading.Event) -> None:
        link, rounds, greeted, design = self.link, self.rounds, 0, self.rounds.design
        self._subscribe()
        try:
            while not stop.is_set():
                messages = link.poll(min(_WAKE_SECONDS, rounds.due - time.monotonic()), most=1)
                now = time.monotonic()
                if link.connections != greeted:
                    if not greeted:
                        self.notify(f"{rounds.name} listens on {link.broker}, under {self.topics.of('')}")
                    greeted = link.connections
                    rounds.offline.clear()
                    self._report()
                    link.publish(self.status, said.WORKING, retain=True)
                for message in messages:
                    self._take(message, now)
                for estimate in rounds.advance(now, link.drained):
                    link.publish(self.estimate, said.estimate_payload(estimate))
                if rounds.design is not design:
                    design = rounds.design
                    self._subscribe()
        finally:
            link.publish(self.status, said.OFFLINE, retain=True)
            link.close()

    def _subscribe(self) -> None:
        sensors, neighbours = self.rounds.senders()
        wanted = [("reading", name) for name in sensors]
        wanted += [(kind, name) for name in neighbours for kind in ("estimate", "status")]
        self.routes = {self.topics.of(kind, name): (kind, name) for kind, name in wanted}
        self.routes |= {self.topics.of(kind): (kind, "") for kind in ("design", "distrusted")}
        self.link.listen_to(self.routes)

    def _report(self) -> None:
        """Say which design this node has, so that a supervisor can tell whether it is out of date."""
        design = self.rounds.latest
        report = {"basis": design.basis, "nodes": design.sensors, "heard": sorted(design.heard)}
        self.link.publish(self.topics.of("node", self.rounds.name), said.packed(report), retain=True)

    def _take(self, message: Message, now: float) -> None:
        rounds, (kind, name) = self.rounds, self.routes.get(message.topic, ("", ""))
        try:
            if kind == "status":
                (rounds.offline.add if said.status_in(message.payload) == "offline" else rounds.offline.discard)(name)
            elif kind == "reading" and not message.retained:
                body = said.unpacked(message.payload)
                rounds.reading(name, said.step_in(body), said.number_in(body), now)
            elif kind == "estimate" and not message.retained:
                body, lengths = said.unpacked(message.payload), (len(rounds.design.A), len(rounds.latest.A))
                rounds.estimate(name, said.step_in(body), said.values_in(body, *lengths), now)
            elif kind in ("design", "distrusted") and message.payload:
                body = said.unpacked(message.payload)
                # What a broker has kept since before the file was saved is about an earlier run.
                if not message.retained or (said.number_in(body, "at") or 0) > self.saved_at:
                    self._obey(kind, body, message.payload)
        except ValueError as error:
            if now > self.complained + _COMPLAIN_EVERY_SECONDS:
                self.complained = now
                self.notify(f"Left out a message on {message.topic}: {str(error).rstrip('.')}.")

    def _obey(self, kind: str, body: dict[str, Any], payload: bytes) -> None:
        if kind == "distrusted":
            self.rounds.distrusted = set(said.names_in(body, "sensors"))
        elif (digest := hashlib.sha256(payload).digest()) != self.handed:
            if not str(body.get("npz")).startswith("UEsD"):
                raise ValueError("it holds no .npz file")
            step, design = said.step_in(body), Estimator(**design_fields(base64.b64decode(body["npz"])))
            self.rounds.hand_over(design, step)
            self.handed = digest
            self._subscribe()
            self._report()
            self.notify(f"{self.rounds.name} has new gains from step {step:,}.")
