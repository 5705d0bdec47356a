"""One hydraulic run by EPANET's own library, as a program: it reads network.inp and writes flows.npz in its folder.

It is a process of its own because EPANET leaves scratch files in the working folder, cannot be interrupted, and would
take the caller down with it if it crashed. Its arguments are the libraries to try. It prints how far it has come.
"""

import ctypes
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from reobserve.ingest.formats.water.passage import LONGEST_RUN, moments, passage_times

INPUT, OUTPUT, REPORT = "network.inp", "flows.npz", "report.txt"
REFUSED, NO_LIBRARY = 2, 3

# The toolkit's codes, from epanet2_enums.h. A result from 1 to 100 is a warning, and a higher one an error.
_NODE_COUNT, _LINK_COUNT = 0, 2
_SOURCE_STRENGTH, _SOURCE_TYPE, _DEMAND, _MIXING, _TANK_BULK, _TANK_VOLUME = 5, 7, 9, 15, 23, 24
_DIAMETER, _LENGTH, _BULK, _WALL, _FLOW = 0, 1, 6, 7, 8
_DURATION, _START_CLOCK, _BULK_ORDER, _TANK_ORDER, _LIMIT = 0, 10, 19, 21, 22
_TANK, _PIPE, _CHEMICAL, _SET_POINT, _LAST_WARNING = 2, 1, 1, 2, 100
# Hydraulic steps are merged where there would be more than this many flows to hold.
_MOST_FLOWS = 30_000_000

_REACTIONS = re.compile(rb'(?ims)^[ "]*\[REACTIONS\](.*?)(?=^[ "]*\[|\Z)')
_BULK_LINE = re.compile(rb"(?im)^(GLOB\S* BULK|BULK|TANK)")

_FOOT, _GALLON, _DAY = 0.3048, 3.785411784e-3, 86_400
# Each flow unit in m³/s: CFS, GPM, MGD, IMGD and AFD, which go with feet and inches, then LPS, LPM, MLD, CMH, CMD, CMS.
US_FLOWS = (_FOOT**3, _GALLON / 60, 1e6 * _GALLON / _DAY, 4546.09 / _DAY, 43_560 * _FOOT**3 / _DAY)
FLOWS = (*US_FLOWS, 1e-3, 1e-3 / 60, 1e3 / _DAY, 1 / 3600, 1 / _DAY, 1.0)


class Project:
    """The toolkit's functions, on one project."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library, self._handle = library, ctypes.c_void_p()
        library.EN_createproject(ctypes.byref(self._handle))

    def call(self, function: str, *arguments: Any) -> int:
        return int(getattr(self._library, f"EN_{function}")(self._handle, *arguments))

    def get(self, function: str, *arguments: int, kind: Any = ctypes.c_double) -> Any:
        value = kind()
        self.call(f"get{function}", *arguments, ctypes.byref(value))
        return value.value

    def each(self, function: str, count: int, kind: Any) -> list[Any]:
        return [self.get(function, at, kind=kind) for at in range(1, count + 1)]

    def values(self, part: str, code: int, count: int) -> Any:
        if not hasattr(self._library, f"EN_get{part}values"):  # EPANET 2.2 gives them only one at a time.
            return np.array([self.get(f"{part}value", at, code) for at in range(1, count + 1)])
        values = np.zeros(count)
        self.call(f"get{part}values", code, values.ctypes.data_as(ctypes.c_void_p))
        return values

    def pair(self, function: str, at: int, kind: Any) -> tuple[Any, Any]:
        first, second = kind(), kind()
        missing = self.call(f"get{function}", at, ctypes.byref(first), ctypes.byref(second))
        return (np.nan, np.nan) if missing else (first.value, second.value)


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


def run(project: Project) -> bool:
    """Save the fields of `run.Hydraulics`, in SI units, or return False if EPANET solved nothing."""
    if project.call("open", INPUT.encode(), REPORT.encode(), b"") > _LAST_WARNING:
        return False
    if max(project.call("openH"), project.call("initH", 0)) > _LAST_WARNING:
        return False
    nodes, links = (project.get("count", code, kind=ctypes.c_int) for code in (_NODE_COUNT, _LINK_COUNT))
    units = project.get("flowunits", kind=ctypes.c_int)
    length, diameter = (_FOOT, 0.0254) if units < len(US_FLOWS) else (1.0, 1e-3)
    kinds = np.array(project.each("nodetype", nodes, ctypes.c_int))
    duration = project.get("timeparam", _DURATION, kind=ctypes.c_long)
    history = _History(min(duration, LONGEST_RUN) * links / _MOST_FLOWS)
    seconds, means = _means(project, nodes, links, duration, history)
    if not means:
        return False
    forward, backward, demand, stored = means
    is_pipe = np.array(project.each("linktype", links, ctypes.c_int)) <= _PIPE
    areas = np.pi / 4 * (diameter * project.values("link", _DIAMETER, links)) ** 2
    held = is_pipe * areas * length * project.values("link", _LENGTH, links)
    # Asking for all nodes at once fails at the first that has no source.
    boosters = [
        project.get("nodevalue", at, _SOURCE_TYPE) == _SET_POINT and project.get("nodevalue", at, _SOURCE_STRENGTH) > 0
        for at in range(1, nodes + 1)
    ]
    quality, chemical, unit = ctypes.c_int(), ctypes.create_string_buffer(64), ctypes.create_string_buffer(64)
    project.call("getqualinfo", ctypes.byref(quality), chemical, unit, ctypes.byref(ctypes.c_int()))
    np.savez(
        OUTPUT,
        nodes=project.each("nodeid", nodes, ctypes.c_char * 64),
        links=project.each("linkid", links, ctypes.c_char * 64),
        kinds=kinds,
        link_kinds=project.each("linktype", links, ctypes.c_int),
        coordinates=[project.pair("coord", at, ctypes.c_double) for at in range(1, nodes + 1)],
        ends=np.array([project.pair("linknodes", at, ctypes.c_int) for at in range(1, links + 1)], np.int32) - 1,
        held=held,
        stored=np.where(kinds == _TANK, stored * length**3, 0.0),
        forward=forward * FLOWS[units],
        backward=backward * FLOWS[units],
        demand=demand * FLOWS[units],
        seconds=seconds,
        duration=duration,
        pipe_bulk=is_pipe * project.values("link", _BULK, links) / _DAY,
        tank_bulk=(kinds == _TANK) * project.values("node", _TANK_BULK, nodes) / _DAY,
        pipe_order=project.get("option", _BULK_ORDER),
        tank_order=project.get("option", _TANK_ORDER),
        limited=project.get("option", _LIMIT) > 0,
        walls=np.any(is_pipe * project.values("link", _WALL, links)),
        chemical=chemical.value if quality.value == _CHEMICAL else b"",
        passages=history.passages(held, FLOWS[units]),
        followed=history.times[-1],
        start_clock=project.get("timeparam", _START_CLOCK, kind=ctypes.c_long),
        boosters=boosters,
        gives_bulk=any(map(_BULK_LINE.search, _REACTIONS.findall(Path(INPUT).read_bytes()))),
        mixing=((kinds == _TANK) * project.values("node", _MIXING, nodes)).astype(int),
    )
    return True


def _means(project: Project, nodes: int, links: int, duration: int, history: _History) -> tuple[int, list[Any]]:
    """The seconds that were solved, and the means over them. A solution holds until the next hydraulic step."""
    clock, step, seconds, shown = ctypes.c_long(), ctypes.c_long(), 0, 0
    sums: list[Any] = [0.0] * 4
    while project.call("runH", ctypes.byref(clock)) <= _LAST_WARNING:
        flows = project.values("link", _FLOW, links)
        demand, stored = (project.values("node", code, nodes) for code in (_DEMAND, _TANK_VOLUME))
        now = [np.maximum(flows, 0), np.maximum(-flows, 0), demand, stored]
        if not duration:
            return 0, now
        if project.call("nextH", ctypes.byref(step)) > _LAST_WARNING or not step.value:
            break
        held = min(step.value, duration - seconds)
        history.add(flows, min(held, LONGEST_RUN - seconds))
        sums, seconds = [total + held * value for total, value in zip(sums, now, strict=True)], seconds + held
        if 100 * seconds // duration > shown:
            print(shown := 100 * seconds // duration, flush=True)
    return seconds, [total / seconds for total in sums] if seconds else []


def main(libraries: list[str], run: Callable[[Project], bool] = run) -> int:
    """Run with the first library that loads on this machine."""
    for path in libraries:
        try:
            project = Project(ctypes.CDLL(path))
        except (OSError, AttributeError):
            continue
        solved = run(project)
        project.call("close")
        return 0 if solved else REFUSED
    return NO_LIBRARY


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
