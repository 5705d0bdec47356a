"""What a system's topics say of each sensor: whether its node runs, and whether it reads."""

import math
import statistics
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from reobserve.ingest.telemetry import topics as said
from reobserve.ingest.telemetry.broker import Message
from reobserve.ingest.telemetry.topics import Topics

KINDS = ("status", "node", "reading", "estimate")

# A sender is silent once the others have gone on without it for this many steps and this many seconds.
_STEPS, _SECONDS = 3, 3.0
# When no reading comes at all, the sensors are silent after this many of the plant's periods and this many seconds.
_ALL_STEPS, _ALL_SECONDS = 10, 60.0
# A broker that shuts down sends every will just before it goes. Nodes take a while to find one that is back.
_WILL_SECONDS, _RETURN_SECONDS = 0.1, 5.0
# How long a sensor or node that is expected has for its first message.
_FIRST_SECONDS = 30.0
_MOST_SENSORS = 10_000


@dataclass(frozen=True)
class NodeDesign:
    """The design that a node says it has: the hash of its system, its nodes, and the sensors that they hear."""

    basis: str
    nodes: frozenset[str]
    heard: frozenset[str]


@dataclass(frozen=True)
class Observed:
    """Whether a sensor's node `runs`, and whether it `reads`. None is "cannot tell yet"."""

    runs: bool | None = None
    reads: bool | None = None


@dataclass
class _Stream:
    """One sender's last `step`, heard `at` that time.

    Since then it has `missed` this many of the plant's steps, the first of them at the time `behind`. It does not count
    as silent before the time `excused`.
    """

    step: int | None = None
    at: float = -math.inf
    missed: int = 0
    behind: float = math.inf
    excused: float = -math.inf

    def heard(self, step: int | None, now: float) -> None:
        self.step, self.at, self.missed, self.behind = step, now, 0, math.inf
        self.excused = self.excused if step is None else -math.inf


@dataclass
class _Sensor:
    status: str = ""
    offline_from: float = math.inf
    report: NodeDesign | None = None
    readings: _Stream = field(default_factory=_Stream)
    estimates: _Stream = field(default_factory=_Stream)


class Watch:
    """Tells from a system's messages which nodes and sensors have stopped.

    A sender is silent when it falls behind the others or, with `silence`, after that many seconds.
    `period` is the time between the plant's last two steps, or 0. A `simulated` plant keeps its own pace, not `dt`, and
    starts only when the nodes are ready.
    """

    def __init__(
        self, deadline: float, silence: float | None = None, dt: float | None = None, simulated: bool = False
    ) -> None:
        self.period, self._deadline, self._silence = 0.0, deadline, silence
        self._simulated, self._dt = simulated, 0.0 if simulated else dt or 0.0
        self._sensors: dict[str, _Sensor] = {}
        self._connected, self._returned, self._stepped, self._read = math.inf, False, math.inf, math.inf

    def expect(self, names: Iterable[str], new: Iterable[str], now: float) -> None:
        """Follow these sensors. The `new` ones have only now been installed, mended or started."""
        self._sensors |= {name: _Sensor() for name in names if name not in self._sensors}
        for sensor in map(self._sensors.__getitem__, new):
            sensor.readings.excused = sensor.estimates.excused = now + _FIRST_SECONDS
            sensor.offline_from = max(sensor.offline_from, now + _FIRST_SECONDS)

    def connected(self, now: float) -> None:
        """Start afresh: nobody is to blame for what was missed while the broker was away."""
        self._returned, self._connected, self._stepped = self._connected < math.inf, now, math.inf
        self._read = math.inf if self._read == math.inf else now
        for sensor in self._sensors.values():
            sensor.status, sensor.report, sensor.offline_from = "", None, math.inf
            for stream in (sensor.readings, sensor.estimates):
                stream.heard(None, now)
                stream.excused = max(stream.excused, now + _RETURN_SECONDS * self._returned)

    def take(self, message: Message, now: float) -> None:
        """Take note of a message. One that is malformed is as good as none."""
        kind, name = Topics.split(message.topic)
        if kind in ("status", "node") and len(self._sensors) < _MOST_SENSORS:
            self.expect([name], (), now)  # A new node may speak before its sensor is stored.
        if (sensor := self._sensors.get(name)) is None:
            return
        with suppress(ValueError):
            if kind == "status":
                sensor.status = said.status_in(message.payload)
                grace = max(now + _WILL_SECONDS, sensor.estimates.excused if message.retained else 0)
                sensor.offline_from = grace if sensor.status == "offline" else math.inf
                sensor.estimates.heard(None, now)
            elif kind == "node":
                body = said.unpacked(message.payload)
                nodes, heard = (frozenset(said.names_in(body, key)) for key in ("nodes", "heard"))
                sensor.report = NodeDesign(str(body.get("basis", "")), nodes, heard)
                sensor.estimates.heard(None, now)
            elif kind == "estimate" and not message.retained:
                sensor.estimates.heard(said.step_in(said.unpacked(message.payload)), now)
            elif kind == "reading" and not message.retained:
                body = said.unpacked(message.payload)
                if said.number_in(body) is not None and (step := said.step_in(body)) != sensor.readings.step:
                    if sensor.readings.step is not None and not sensor.readings.missed:
                        self._next_step(now)
                    sensor.readings.heard(step, now)
                    self._read = now

    @property
    def step(self) -> int:
        """The step that the plant has reached, by most of its sensors."""
        read = (sensor.readings for sensor in self._sensors.values())
        return statistics.median_low([each.step for each in read if each.step is not None and each.missed < 2] or [0])

    def reports(self, now: float) -> dict[str, NodeDesign]:
        """What each node that runs has said of its design."""
        return {
            name: each.report for name, each in self._sensors.items() if each.report and self._runs(name, each, now)
        }

    def observed(self, now: float) -> dict[str, Observed]:
        """The verdict on each sensor."""
        return {
            name: Observed(self._runs(name, each, now), self._reads(each, now)) for name, each in self._sensors.items()
        }

    def _next_step(self, now: float) -> None:
        """A sensor has read twice, so the plant has moved on. No step number is trusted for that."""
        self.period, self._stepped = max(now - self._stepped, 0), now
        for sensor in self._sensors.values():
            for stream in (sensor.readings, sensor.estimates):
                stream.missed, stream.behind = stream.missed + 1, min(stream.behind, now)

    def _runs(self, name: str, sensor: _Sensor, now: float) -> bool | None:
        if sensor.status == "offline":
            return False if now >= sensor.offline_from else None
        stream, idle = sensor.estimates, sensor.report and name not in sensor.report.nodes
        # A node that joins in, or misses a neighbour, may wait through several deadlines.
        patience = (self._silence or _SECONDS) + 3 * self._deadline
        if not idle and stream.missed > _STEPS and now > max(stream.behind + patience, stream.excused):
            return False
        return True if sensor.status == "working" else None

    def _reads(self, sensor: _Sensor, now: float) -> bool | None:
        stream, usual = sensor.readings, max(self.period, self._dt)
        # A plant that has sent nothing yet is waited for, unless `silence` sets a limit.
        waiting = self._read == math.inf and (self._simulated or not self._silence)
        if waiting or now < stream.excused:
            return None
        if self._silence:
            silent = now > max(stream.at, self._connected) + self._silence
        else:
            silent = stream.missed > _STEPS and now > stream.behind + _SECONDS
            silent |= usual > 0 and now > self._read + max(_ALL_SECONDS, _ALL_STEPS * usual)
        return False if silent else None if stream.step is None else True
