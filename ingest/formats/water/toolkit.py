"""EPANET's own library through ctypes, and what both models read of a network.

It is only ever loaded in a child process, because EPANET leaves scratch files in the working folder, cannot be
interrupted, and would take the caller down with it if it crashed.
"""

import ctypes
import locale
from collections.abc import Callable, Sequence
from contextlib import chdir
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import ReobserveError
from reobserve.ingest.source import Source

# The toolkit's codes, from epanet2_enums.h. A result from 1 to 100 is a warning, and a higher one an error.
JUNCTION, RESERVOIR, TANK = range(3)
_NODE_COUNT, _LINK_COUNT, _LAST_WARNING = 0, 2, 100

NODE_KINDS = ("junction", "reservoir", "tank")
LINK_KINDS = ("pipe", "pipe", "pump", *["valve"] * 7)
REPORT = "report.txt"

FOOT, DAY, _GALLON = 0.3048, 86_400, 3.785411784e-3
# Each flow unit in m³/s: CFS, GPM, MGD, IMGD and AFD, which go with feet and inches, then LPS, LPM, MLD, CMH, CMD, CMS.
_US_FLOWS = (FOOT**3, _GALLON / 60, 1e6 * _GALLON / DAY, 4546.09 / DAY, 43_560 * FOOT**3 / DAY)
_FLOWS = (*_US_FLOWS, 1e-3, 1e-3 / 60, 1e3 / DAY, 1 / 3600, 1 / DAY, 1.0)


class Code:
    """The toolkit's codes for the properties of nodes and links, for times and for options."""

    ELEVATION, EMITTER, SOURCE_STRENGTH, SOURCE_TYPE, DEMAND, HEAD, PRESSURE, MIXING = 0, 3, 5, 7, 9, 10, 11, 15
    MIN_LEVEL, MAX_LEVEL, TANK_BULK, TANK_VOLUME, DEFICIT, EMITTER_FLOW, LEAKAGE_FLOW = 20, 21, 23, 24, 27, 29, 30
    DIAMETER, LENGTH, ROUGHNESS, MINOR_LOSS, BULK, WALL, FLOW, SETTING, STATE = 0, 1, 2, 3, 6, 7, 8, 12, 16
    PUMP_CURVE, LEAK_AREA, LEAK_EXPANSION = 19, 26, 27
    DURATION, STEP, START_CLOCK = 0, 1, 10
    EMITTER_EXPONENT, FORMULA, VISCOSITY, BULK_ORDER, TANK_ORDER, LIMIT = 3, 7, 13, 19, 21, 22


class Link(IntEnum):
    """EPANET's kinds of link."""

    CHECK_VALVE, PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(10)


@dataclass(frozen=True, eq=False)
class Network:
    """The nodes and links in EPANET's order, with their kinds. `ends` has each link's start node and end node."""

    nodes: list[str]
    links: list[str]
    kinds: IntArray
    link_kinds: IntArray
    coordinates: FloatArray
    ends: IntArray


class Project:
    """The toolkit's functions on one project, by their names without `EN_`. It counts nodes and links from 1."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library, self._handle = library, ctypes.c_void_p()
        library.EN_createproject(ctypes.byref(self._handle))

    def call(self, function: str, *arguments: Any) -> int:
        """Call a function, and give its result code."""
        return int(getattr(self._library, f"EN_{function}")(self._handle, *arguments))

    def succeeds(self, function: str, *arguments: Any) -> bool:
        """Call a function, and say whether it gave at most a warning."""
        return self.call(function, *arguments) <= _LAST_WARNING

    def get(self, function: str, *arguments: int, kind: Any = ctypes.c_double) -> Any:
        """The one value that `EN_get<function>` gives."""
        value = kind()
        self.call(f"get{function}", *arguments, ctypes.byref(value))
        return value.value

    def pair(self, function: str, *arguments: int, kind: Any = ctypes.c_double) -> tuple[Any, Any]:
        """The two values that `EN_get<function>` gives, or NaN where it has none."""
        first, second = kind(), kind()
        missing = self.call(f"get{function}", *arguments, ctypes.byref(first), ctypes.byref(second))
        return (np.nan, np.nan) if missing else (first.value, second.value)

    def each(self, function: str, count: int, kind: Any) -> list[Any]:
        """What `get` gives for each of so many nodes or links."""
        return [self.get(function, at, kind=kind) for at in range(1, count + 1)]

    def values(self, part: str, code: int) -> Any:
        """One property of every `node` or of every `link`, in the file's units."""
        count = self.get("count", _NODE_COUNT if part == "node" else _LINK_COUNT, kind=ctypes.c_int)
        if not hasattr(self._library, f"EN_get{part}values"):  # EPANET 2.2 gives them only one at a time.
            return np.array([self.get(f"{part}value", at, code) for at in range(1, count + 1)])
        values = np.zeros(count)
        self.call(f"get{part}values", code, values.ctypes.data_as(ctypes.c_void_p))
        return values

    def seconds(self, code: int) -> int:
        """A time of the run, such as its duration."""
        return int(self.get("timeparam", code, kind=ctypes.c_long))

    def units(self) -> tuple[float, float, float]:
        """The file's units of flow, length and diameter, in SI units."""
        code = self.get("flowunits", kind=ctypes.c_int)
        return (_FLOWS[code], FOOT, 0.0254) if code < len(_US_FLOWS) else (_FLOWS[code], 1.0, 1e-3)

    @cached_property
    def network(self) -> dict[str, Any]:
        """The fields of `Network`, with the names as bytes."""
        nodes, links = (self.get("count", code, kind=ctypes.c_int) for code in (_NODE_COUNT, _LINK_COUNT))
        ends = [self.pair("linknodes", at, kind=ctypes.c_int) for at in range(1, links + 1)]
        return {
            "nodes": self.each("nodeid", nodes, ctypes.c_char * 64),
            "links": np.array(self.each("linkid", links, ctypes.c_char * 64), bytes),
            "kinds": np.array(self.each("nodetype", nodes, ctypes.c_int)),
            "link_kinds": np.array(self.each("linktype", links, ctypes.c_int)),
            "coordinates": [self.pair("coord", at) for at in range(1, nodes + 1)],
            "ends": np.array(ends, np.int32) - 1,
        }


# It gives the fields that it adds to `Network`, or None if EPANET solved nothing.
Solver = Callable[..., dict[str, Any] | None]


def run_in(
    source: Source, folder: Path, libraries: Sequence[str], solver: Solver, *arguments: Any
) -> dict[str, Any] | None:
    """The arrays of `solver(project, source, *arguments)`, or None if EPANET refused. `REPORT` stays in `folder`."""
    # EPANET parses numbers by the C locale, which another library in this process may have changed.
    locale.setlocale(locale.LC_NUMERIC, "C")
    with chdir(folder):
        Path("network.inp").write_bytes(source.data)
        project = _first_project(libraries)
        try:
            opened = project.succeeds("open", b"network.inp", REPORT.encode(), b"")
            fields = solver(project, source, *arguments) if opened else None
            return fields and {name: np.asarray(value) for name, value in (project.network | fields).items()}
        finally:
            for function in ("closeH", "close", "deleteproject"):
                project.call(function)


def _first_project(libraries: Sequence[str]) -> Project:
    """A project in the first library that loads on this machine."""
    for path in libraries:
        try:
            return Project(ctypes.CDLL(path))
        except (OSError, AttributeError):
            continue
    raise ReobserveError(
        "The epyt package has no EPANET library for this processor. Install EPANET 2.3 as a system library."
    )
