"""Listen to a system's readings on a broker, and publish the stand-ins of each row as it comes.

This goes on between syncs, and while Neo4j is away. Each sync gives it the stored system, and searches its rows.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from reobserve.analytics.errors import ReobserveError, cause_of
from reobserve.analytics.estimator.given import basis_of
from reobserve.analytics.model.names import suggestion
from reobserve.analytics.model.readings import Readings, StandIn
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.memory import Remembered
from reobserve.analytics.monitoring.stream import Row, Stream
from reobserve.ingest.telemetry.broker import Broker, Link, Message
from reobserve.ingest.telemetry.samples import Gatherer, name_in, sample_in
from reobserve.ingest.telemetry.topics import Topics
from reobserve.workflows.sync.config import ReadingsSource
from reobserve.workflows.sync.publishing import Destination, Publisher
from reobserve.workflows.sync.searching import Search

# The searches between syncs take at most this share of the time.
_SEARCHING = 0.2
# The source is stale when no reading has come for so many of the model's steps, and so long.
_QUIET_STEPS, _QUIET_SECONDS = 5, 60.0


@dataclass(frozen=True, eq=False)
class Heard:
    """The `search` of the latest rows, once there are enough. `unsent` says why stand-ins could not be published."""

    search: Search | None
    stand_ins: tuple[StandIn, ...]
    warnings: tuple[str, ...]
    unsent: tuple[str, ...]


class Listener:
    """It starts with the first `follow`, and must be closed. `once` says that it serves a single sync."""

    def __init__(
        self, name: str, broker: Broker, source: ReadingsSource, destinations: Sequence[Destination], once: bool
    ) -> None:
        self._once = once
        self._name, self._source, self._destinations = name, source, destinations
        self._pattern = broker.topic or f"{Topics(name).of('reading')}/+"
        self._link, self._publishers = Link(broker, [self._pattern]), list[Publisher]()
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._stream: Stream | None = None
        self._gatherer, self._basis, self._rows = Gatherer(None), "", 0
        self._read_at, self._search_at = time.time(), 0.0
        self._left_out, self._failure = "", ""

    def follow(self, system: System, faults: Sequence[Remembered]) -> None:
        """Go on with the system as it is stored. If its model is new here, start from these known `faults`."""
        with self._lock:
            old, basis = self._stream, basis_of(system)
            if old and basis == self._basis:
                old.system = system
                return
            self._stream, self._basis = Stream(system, faults), basis
            if old and old.system.dt == system.dt:
                for row in old.rows:
                    self._stream.take(row)
            else:
                self._gatherer = Gatherer(system.dt)
        if old is None:
            self._publishers = [Publisher(self._name, to) for to in self._destinations]
            self._thread.start()

    def heard(self, search: Callable[[Readings], Search] | None = None) -> Heard:
        """Search the rows that have come, or raise an error if the broker is away or silent.

        A listener that serves a single sync first listens for the source's `listen` seconds.
        """
        until = time.monotonic() + self._source.timeout
        while not (self._link.connections or self._link.problem) and time.monotonic() < until:
            time.sleep(0.02)
        if self._once:
            time.sleep(self._source.listen * bool(self._link.connections))
            self.close()
        with self._lock:
            assert self._stream
            stream, link, quiet = self._stream, self._link, time.time() - self._read_at
            warnings = (f"Left out a message on {self._left_out}",) * bool(self._left_out)
            no_answer = "" if link.connections else f"{link.broker} does not answer."
            if problem := self._failure or link.problem or no_answer:
                raise ReobserveError(problem)
            if quiet > max(_QUIET_SECONDS, _QUIET_STEPS * (stream.system.dt or 0)) or (self._once and not self._rows):
                raise ReobserveError(" ".join((f"no reading comes on {self._pattern} at {link.broker}.", *warnings)))
            found = search(readings) if search and (readings := stream.readings()) else None
            if found:  # A fault that the sync is about to announce must already have its stand-in.
                stream.adopt(found.distrusted, found.faults)
            unsent = tuple(publisher.problem for publisher in self._publishers if publisher.problem)
            return Heard(found, stream.latest(), warnings, unsent)

    def close(self) -> None:
        """Publish what is left, and stop."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        for publisher in self._publishers:
            publisher.close()

    def _listen(self) -> None:
        link, gathered = self._link, 0
        while not self._closing.is_set():
            messages = link.poll(0.01 if gathered else 0.2)
            gathered = self._work(messages, time.time() if link.drained else None)
        self._work([], math.inf)
        link.close()

    def _work(self, messages: Sequence[Message], clock: float | None) -> int:
        with self._lock:
            assert self._stream
            try:
                for message in messages:
                    self._gather(message, self._stream)
                for row in self._gatherer.rows(self._stream.awaited, len(self._stream.columns), clock):
                    self._take(row, self._stream)
                    self._failure = ""
            except Exception as error:  # Months of running must outlive any one row. The next sync reports it.
                self._failure = cause_of(error)
            return self._gatherer.waiting

    def _gather(self, message: Message, stream: Stream) -> None:
        name, now = name_in(message.topic, self._pattern), time.time()
        try:
            if name not in stream.columns:
                # On a busy broker most topics may be of other things.
                if self._rows or self._left_out:
                    return
                raise ValueError(f"the system has no sensor {name!r}.{suggestion(name, sorted(stream.columns))}")
            sample = sample_in(message.payload, self._source.field, self._source.zone, now)
            # The last word of a sensor that died long ago must not pass for a reading.
            if not (message.retained and sample.step is None is sample.seconds and name in stream.system.sensors.names):
                self._gatherer.add(name, sample, now)
                self._read_at = self._read_at if sample.value is None else now
        except ValueError as error:
            cause = str(error)
            self._left_out = f"{message.topic[:100]}: {cause}{'' if cause.endswith(('.', '?')) else '.'}"

    def _take(self, row: Row, stream: Stream) -> None:
        if stream.rows and row.step <= stream.rows[-1].step:
            stream = self._stream = Stream(stream.system, stream.faults)
        stream.take(row)
        self._rows += 1
        if (start := time.monotonic()) >= self._search_at:
            with suppress(ReobserveError):  # The search of the next sync meets the same, and reports it.
                stream.search()
            self._search_at = start + (time.monotonic() - start) / _SEARCHING
        stand_ins = stream.latest()
        for publisher in self._publishers:
            publisher.send(stand_ins)
