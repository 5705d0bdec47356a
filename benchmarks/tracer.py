"""What EPANET's own quality solver sees: 100 mg/L for 2 h at each node in turn, found at 0.01 mg/L.

It shares nothing with the product but the library and its bindings. The hydraulics are solved once, for as much longer
than the file says as the last injection needs. Each injection then runs on only its own hours of them.
"""

import ctypes
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from reobserve.analytics.arrays import BoolArray
from reobserve.ingest.formats.packaged import resolve
from reobserve.ingest.formats.water.run import _libraries
from reobserve.ingest.formats.water.toolkit import Project

DOSE, PULSE, FOUND, STEP = 100.0, 7200, 0.01, 300

# The toolkit's codes, from epanet2_enums.h.
_ELEVATION, _INITIAL, _STRENGTH, _PATTERN, _SOURCE, _LEVEL, _QUALITY, _TANK_BULK = 0, 4, 5, 6, 7, 8, 12, 23
_LOWEST, _HIGHEST, _BULK, _WALL, _DURATION, _QUALITY_STEP, _TOLERANCE = 20, 21, 6, 7, 0, 2, 2
_NODES, _LINKS, _TANK, _CHEMICAL, _SET_POINT = 0, 2, 2, 1, 2


def traced(network: str | Path, starts: Sequence[int], within: int) -> tuple[list[str], BoolArray]:
    """The nodes, and for each start, injected node and watching node whether the tracer shows within the bound.

    It changes the working folder meanwhile, since EPANET leaves its scratch files there.
    """
    data = resolve(network).read_bytes()
    with TemporaryDirectory() as scratch, chdir(scratch):
        Path("network.inp").write_bytes(data)
        project = Project(ctypes.CDLL(_libraries()[0]))
        try:
            _call(project, "open", b"network.inp", b"report.txt", b"")
            nodes, links = (project.get("count", code, kind=ctypes.c_int) for code in (_NODES, _LINKS))
            names = [name.decode() for name in project.each("nodeid", nodes, ctypes.c_char * 64)]
            _call(project, "settimeparam", _DURATION, ctypes.c_long(max(starts) + within))
            _call(project, "solveH")
            _call(project, "savehydfile", b"whole.hyd")
            _inert(project, nodes, links, within)
            seen = []
            for start in starts:
                _use_window(project, nodes, links, start, within)
                _call(project, "openQ")
                seen.append([_inject(project, nodes, node) for node in range(1, nodes + 1)])
                _call(project, "closeQ")
        finally:
            project.call("close")
    return names, np.array(seen)


def _call(project: Project, function: str, *arguments: Any) -> None:
    plain = (ctypes.c_double(each) if isinstance(each, float) else each for each in arguments)
    if (code := project.call(function, *plain)) > 100:
        raise RuntimeError(f"EPANET's {function} gave error {code}")


def _inert(project: Project, nodes: int, links: int, within: int) -> None:
    """Clean water everywhere, and a tracer that does not react."""
    _call(project, "setqualtype", _CHEMICAL, b"tracer", b"mg/L", b"")
    _call(project, "setoption", _TOLERANCE, FOUND / 10)
    _call(project, "settimeparam", _DURATION, ctypes.c_long(within))
    project.call("settimeparam", _QUALITY_STEP, ctypes.c_long(STEP))
    for node in range(1, nodes + 1):
        for code, value in {_INITIAL: 0, _STRENGTH: 0, _PATTERN: 0, _SOURCE: _SET_POINT, _TANK_BULK: 0}.items():
            project.call("setnodevalue", node, code, ctypes.c_double(value))
    for link in range(1, links + 1):
        for code in (_BULK, _WALL):
            project.call("setlinkvalue", link, code, ctypes.c_double(0))


def _use_window(project: Project, nodes: int, links: int, start: int, within: int) -> None:
    """Cut the hours from `start` on out of EPANET's hydraulics file, and fill the tanks as they are then."""
    header = np.fromfile("whole.hyd", np.int32, 8)
    layout = [
        ("time", "i4"),
        ("demand", "f4", nodes),
        ("head", "f4", nodes),
        ("links", "f4", 3 * links),
        ("step", "i4"),
    ]
    steps = np.fromfile("whole.hyd", np.dtype(layout), offset=header.nbytes)
    if steps["time"][-1] < start + within:
        raise RuntimeError("EPANET halted before the last injection")
    first, last = np.searchsorted(steps["time"], [start, start + within], side="right") - 1
    window = steps[[*range(first, last + (steps["time"][last] < start + within)), last]]
    window["time"] = [0, *(window["time"][1:-1] - start), within]
    window["step"], header[-1] = np.diff(window["time"], append=within), within
    Path(f"{start}.hyd").write_bytes(header.tobytes() + window.tobytes())
    foot = 1.0 if project.get("flowunits", kind=ctypes.c_int) < 5 else 0.3048
    for node, kind in enumerate(project.each("nodetype", nodes, ctypes.c_int), 1):
        if kind == _TANK:
            base, low, high = (project.get("nodevalue", node, code) for code in (_ELEVATION, _LOWEST, _HIGHEST))
            level = np.clip(foot * float(window["head"][0, node - 1]) - base, low + 1e-6, high - 1e-6)
            _call(project, "setnodevalue", node, _LEVEL, float(level))
    _call(project, "usehydfile", f"{start}.hyd".encode())


def _inject(project: Project, nodes: int, node: int) -> BoolArray:
    clock, left, peak = ctypes.c_long(), ctypes.c_long(1), np.zeros(nodes)
    _call(project, "setnodevalue", node, _STRENGTH, DOSE)
    _call(project, "initQ", 0)
    while left.value:
        _call(project, "runQ", ctypes.byref(clock))
        if clock.value >= PULSE:
            _call(project, "setnodevalue", node, _STRENGTH, 0.0)
        _call(project, "stepQ", ctypes.byref(left))
        peak = np.maximum(peak, project.values("node", _QUALITY))
    _call(project, "setnodevalue", node, _STRENGTH, 0.0)
    return peak > FOUND
