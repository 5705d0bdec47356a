"""A network's flows through its whole hydraulic run: their means, and the time that water takes through each link."""

import ctypes
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.ingest.formats.water.passage import LONGEST_RUN, moments, passage_times
from reobserve.ingest.formats.water.toolkit import DAY, TANK, Code, Link, Network, Project
from reobserve.ingest.source import Source

# The toolkit's codes for a kind of quality and a kind of source.
_CHEMICAL, _SET_POINT = 1, 2
# Hydraulic steps are merged where there would be more than this many flows to hold.
_MOST_FLOWS = 30_000_000

_REACTIONS = re.compile(rb'(?ims)^[ "]*\[REACTIONS\](.*?)(?=^[ "]*\[|\Z)')
_BULK_LINE = re.compile(rb"(?im)^(GLOB\S* BULK|BULK|TANK)")


@dataclass(frozen=True, eq=False)
class Hydraulics(Network):
    """A network and its means over the `seconds` that were solved of its `duration`, in SI units.

    `held` is the water in each link, and `stored` that in each tank. `forward` and `backward` are each link's flow in
    the two directions. Reaction coefficients are EPANET's own, so decay is negative. `limited` says that
    reactions tend to a limiting concentration, and `gives_bulk` that the file states a bulk coefficient, even 0.

    `passages` has the seconds that water takes through each link, and then through each backward, from evenly spaced
    moments of the first `followed` seconds. `boosters` marks the nodes that hold a set point.
    """

    held: FloatArray
    stored: FloatArray
    forward: FloatArray
    backward: FloatArray
    demand: FloatArray
    seconds: int
    duration: int
    pipe_bulk: FloatArray
    tank_bulk: FloatArray
    pipe_order: float
    tank_order: float
    limited: bool
    walls: bool
    chemical: str
    passages: FloatArray
    followed: int
    start_clock: int
    boosters: BoolArray
    mixing: IntArray
    gives_bulk: bool


class _History:
    """Each link's flow in time. Steps are merged until they last `shortest` seconds."""

    def __init__(self, shortest: float) -> None:
        self.times, self._flows, self._shortest = [0], list[Any](), shortest

    def add(self, flows: Any, seconds: int) -> None:
        if seconds <= 0:
            return
        if self._flows and (last := self.times[-1] - self.times[-2]) < self._shortest:
            self._flows[-1] += (flows - self._flows[-1]) * seconds / (last + seconds)
            self.times[-1] += seconds
        else:
            self._flows.append(flows.astype(np.float32))
            self.times.append(self.times[-1] + seconds)

    def passages(self, volumes: Any, unit: float) -> Any:
        """A row for each link and then for each link backward, and a column for each of the run's `moments`."""
        if not self._flows:
            return np.empty((2 * len(volumes), 0), np.float32)
        times, entries, flows = np.array(self.times, float), moments(self.times[-1]), np.array(self._flows).T
        rows = (
            passage_times(times, sign * unit * flow, volume, entries).astype(np.float32)
            for sign in (1, -1)
            for flow, volume in zip(flows, volumes.tolist(), strict=True)
        )
        return np.array(list(rows))


def solve(project: Project, source: Source) -> dict[str, Any] | None:
    """The fields of `Hydraulics`, or None if EPANET solved nothing."""
    if not (project.succeeds("openH") and project.succeeds("initH", 0)):
        return None
    is_tank, is_pipe = project.network["kinds"] == TANK, project.network["link_kinds"] <= Link.PIPE
    (flow, length, diameter), duration = project.units(), project.seconds(Code.DURATION)
    history = _History(min(duration, LONGEST_RUN) * len(is_pipe) / _MOST_FLOWS)
    seconds, means = _means(project, source, duration, history)
    if not means:
        return None
    forward, backward, demand, stored = means
    areas = np.pi / 4 * (diameter * project.values("link", Code.DIAMETER)) ** 2
    held = is_pipe * areas * length * project.values("link", Code.LENGTH)
    # Asking for all nodes at once fails at the first that has no source.
    boosters = [
        project.get("nodevalue", at, Code.SOURCE_TYPE) == _SET_POINT
        and project.get("nodevalue", at, Code.SOURCE_STRENGTH) > 0
        for at in range(1, len(is_tank) + 1)
    ]
    quality, chemical, unit = ctypes.c_int(), ctypes.create_string_buffer(64), ctypes.create_string_buffer(64)
    project.call("getqualinfo", ctypes.byref(quality), chemical, unit, ctypes.byref(ctypes.c_int()))
    return {
        "held": held,
        "stored": np.where(is_tank, stored * length**3, 0.0),
        "forward": forward * flow,
        "backward": backward * flow,
        "demand": demand * flow,
        "seconds": seconds,
        "duration": duration,
        "pipe_bulk": is_pipe * project.values("link", Code.BULK) / DAY,
        "tank_bulk": is_tank * project.values("node", Code.TANK_BULK) / DAY,
        "pipe_order": project.get("option", Code.BULK_ORDER),
        "tank_order": project.get("option", Code.TANK_ORDER),
        "limited": project.get("option", Code.LIMIT) > 0,
        "walls": np.any(is_pipe * project.values("link", Code.WALL)),
        "chemical": chemical.value if quality.value == _CHEMICAL else b"",
        "passages": history.passages(held, flow),
        "followed": history.times[-1],
        "start_clock": project.seconds(Code.START_CLOCK),
        "boosters": boosters,
        "gives_bulk": any(map(_BULK_LINE.search, _REACTIONS.findall(source.data))),
        "mixing": (is_tank * project.values("node", Code.MIXING)).astype(int),
    }


def _means(project: Project, source: Source, duration: int, history: _History) -> tuple[int, list[Any]]:
    """The seconds that were solved, and the means over them. A solution holds until the next hydraulic step."""
    clock, step, seconds, shown = ctypes.c_long(), ctypes.c_long(), 0, 0
    sums: list[Any] = [0.0] * 4
    while project.succeeds("runH", ctypes.byref(clock)):
        flows = project.values("link", Code.FLOW)
        demand, stored = (project.values("node", code) for code in (Code.DEMAND, Code.TANK_VOLUME))
        now = [np.maximum(flows, 0), np.maximum(-flows, 0), demand, stored]
        if not duration:
            return 0, now
        if not (project.succeeds("nextH", ctypes.byref(step)) and step.value):
            break
        held = min(step.value, duration - seconds)
        history.add(flows, min(held, LONGEST_RUN - seconds))
        sums, seconds = [total + held * value for total, value in zip(sums, now, strict=True)], seconds + held
        if 100 * seconds // duration > shown:
            shown = 100 * seconds // duration
            source.execution.progress(shown / 100, f"Solving the hydraulics of {source.origin}")
    return seconds, [total / seconds for total in sums] if seconds else []
