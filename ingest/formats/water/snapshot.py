"""EPANET's solution at one hour, as a program like `hydraulics`, which says why it is one.

Its first argument is the hour, or `median`. The others are the libraries to try.
"""

import ctypes
import sys
from functools import partial
from typing import Any

import numpy as np

from reobserve.ingest.formats.water.hydraulics import FLOWS, INPUT, OUTPUT, REPORT, US_FLOWS, Project, main

MEDIAN = "median"

# The toolkit's codes, from epanet2_enums.h.
_NODE_COUNT, _LINK_COUNT = 0, 2
_ELEVATION, _EMITTER, _DEMAND, _HEAD, _PRESSURE, _MIN_LEVEL, _MAX_LEVEL, _DEFICIT = 0, 3, 9, 10, 11, 20, 21, 27
_EMITTER_FLOW, _LEAKAGE_FLOW = 29, 30
_DIAMETER, _LENGTH, _ROUGHNESS, _MINOR_LOSS, _FLOW, _SETTING, _STATE, _PUMP_CURVE = 0, 1, 2, 3, 8, 12, 16, 19
_LEAK_AREA, _LEAK_EXPANSION = 26, 27
_DURATION, _STEP, _CLOCK_START, _EMITTER_EXPONENT, _FORMULA, _VISCOSITY = 0, 1, 10, 3, 7, 13
_JUNCTION, _PUMP, _GPV, _DARCY_WEISBACH, _LAST_WARNING = 0, 2, 8, 1, 100
_HOUR, _FOOT = 3600, 0.3048


def run(hour: float | None, project: Project) -> bool:
    """Save the fields of `slopes.Snapshot`, in SI units, or return False if EPANET solved nothing."""
    if project.call("open", INPUT.encode(), REPORT.encode(), b"") > _LAST_WARNING:
        return False
    nodes, links = (project.get("count", code, kind=ctypes.c_int) for code in (_NODE_COUNT, _LINK_COUNT))
    units = project.get("flowunits", kind=ctypes.c_int)
    length, diameter = (_FOOT, 0.0254) if units < len(US_FLOWS) else (1.0, 1e-3)
    kinds = np.array(project.each("nodetype", nodes, ctypes.c_int))
    link_kinds = np.array(project.each("linktype", links, ctypes.c_int))
    duration = project.get("timeparam", _DURATION, kind=ctypes.c_long)
    day = list(range(0, min(max(duration, 1), 24 * _HOUR), _HOUR))
    named = [] if hour is None else [round(hour * _HOUR)]
    project.call("settimeparam", _DURATION, ctypes.c_long(max([duration, *named])))
    if max(project.call("openH"), project.call("initH", 0)) > _LAST_WARNING:
        return False
    solved = _solutions(project, kinds == _JUNCTION, links, sorted({*day, *named}))
    totals = {at: np.maximum(solved[at]["demand"], 0).sum() for at in day if at in solved}
    if not totals or not solved.keys() >= set(named):
        return False
    now = solved[seconds := named[0] if named else sorted(totals, key=totals.__getitem__)[(len(totals) - 1) // 2]]
    formula, elevation = int(project.get("option", _FORMULA)), project.values("node", _ELEVATION, nodes)
    law: list[Any] = [ctypes.c_int(), ctypes.c_double(), ctypes.c_double(), ctypes.c_double()]
    project.call("getdemandmodel", *map(ctypes.byref, law))
    recent = _is_recent(project)
    leak_area, leak_expansion = (
        project.values("link", code, links) if recent else np.zeros(links) for code in (_LEAK_AREA, _LEAK_EXPANSION)
    )
    np.savez(
        OUTPUT,
        nodes=project.each("nodeid", nodes, ctypes.c_char * 64),
        links=project.each("linkid", links, ctypes.c_char * 64),
        kinds=kinds,
        link_kinds=link_kinds,
        coordinates=[project.pair("coord", at, ctypes.c_double) for at in range(1, nodes + 1)],
        ends=np.array([project.pair("linknodes", at, ctypes.c_int) for at in range(1, links + 1)], np.int32) - 1,
        seconds=seconds,
        clock=(seconds + project.get("timeparam", _CLOCK_START, kind=ctypes.c_long)) % (24 * _HOUR),
        hours=len(totals),
        mean_demand=np.mean([np.maximum(solved[at]["demand"], 0) for at in totals], axis=0) * FLOWS[units],
        elevation=elevation * length,
        head=now["head"] * length,
        level_range=(project.values("node", _MAX_LEVEL, nodes) - project.values("node", _MIN_LEVEL, nodes)) * length,
        demand=now["demand"] * FLOWS[units],
        emitted=now["emitted"] * FLOWS[units],
        leakage=now["leakage"] * FLOWS[units],
        emitter_exponent=project.get("option", _EMITTER_EXPONENT),
        demand_elasticity=_elasticity(now, law[1].value, law[3].value),
        leak_area=leak_area,
        leak_expansion=leak_expansion,
        flow=now["flow"] * FLOWS[units],
        status=now["status"].astype(np.int32),
        setting=now["setting"],
        diameter=project.values("link", _DIAMETER, links) * diameter,
        length=project.values("link", _LENGTH, links) * length,
        roughness=project.values("link", _ROUGHNESS, links) * (length / 1000 if formula == _DARCY_WEISBACH else 1),
        minor_loss=project.values("link", _MINOR_LOSS, links),
        formula=formula,
        viscosity=project.get("option", _VISCOSITY) * 1.1e-5 * _FOOT**2,
        curves=_curves(project, link_kinds, now["setting"]) * [1, FLOWS[units], length],
        us_units=units < len(US_FLOWS),
    )
    return True


def _is_recent(project: Project) -> bool:
    """Whether it is EPANET 2.3 or later, which added pipe leakage and tells a junction's outflows apart."""
    return project.call("getnodevalue", 1, _EMITTER_FLOW, ctypes.byref(ctypes.c_double())) <= _LAST_WARNING


def _solutions(project: Project, junctions: Any, links: int, times: list[int]) -> dict[int, dict[str, Any]]:
    """The solution in force at each of the times that the run reaches. One holds until the next hydraulic step."""
    clock, step, solved, waiting = ctypes.c_long(), ctypes.c_long(), {}, list(times)
    usual_step = project.get("timeparam", _STEP, kind=ctypes.c_long)
    while waiting and project.call("runH", ctypes.byref(clock)) <= _LAST_WARNING:
        # The next step moves the tanks, so a solution that may be wanted is read before it.
        now = _solution(project, junctions, links) if waiting[0] < clock.value + usual_step else {}
        if project.call("nextH", ctypes.byref(step)) > _LAST_WARNING:
            break
        while waiting and waiting[0] < clock.value + max(step.value, 1):
            solved[waiting.pop(0)] = now
            print(100 * len(solved) // len(times), flush=True)
        if not step.value:
            break
    return solved


def _solution(project: Project, junctions: Any, links: int) -> dict[str, Any]:
    def at_nodes(code: int) -> Any:
        return project.values("node", code, len(junctions))

    pressure = at_nodes(_PRESSURE)
    if _is_recent(project):
        emitted, leakage = junctions * at_nodes(_EMITTER_FLOW), junctions * at_nodes(_LEAKAGE_FLOW)
    else:
        power = np.sign(pressure) * abs(pressure) ** project.get("option", _EMITTER_EXPONENT)
        emitted, leakage = junctions * at_nodes(_EMITTER) * power, 0 * pressure
    return {
        "head": at_nodes(_HEAD),
        "pressure": pressure,
        "demand": junctions * at_nodes(_DEMAND) - emitted - leakage,
        "deficit": junctions * at_nodes(_DEFICIT),
        "emitted": emitted,
        "leakage": leakage,
        "flow": project.values("link", _FLOW, links),
        "status": project.values("link", _STATE, links),
        "setting": project.values("link", _SETTING, links),
    }


def _elasticity(now: dict[str, Any], least: float, exponent: float) -> Any:
    """d log(demand) / d log(pressure), which is 0 but where pressure-driven demand is met in part."""
    short = (now["deficit"] > 1e-4 * now["demand"]) & (now["demand"] > 0) & (now["pressure"] > least)
    return np.divide(exponent * now["pressure"], now["pressure"] - least, out=np.zeros(len(short)), where=short)


def _curves(project: Project, link_kinds: Any, settings: Any) -> Any:
    """A row of link, flow and head for each point on the curve of a pump or a general-purpose valve."""
    rows = []
    for link in np.flatnonzero((link_kinds == _PUMP) | (link_kinds == _GPV)).tolist():
        curve = int(project.get("linkvalue", link + 1, _PUMP_CURVE) if link_kinds[link] == _PUMP else settings[link])
        for point in range(project.get("curvelen", curve, kind=ctypes.c_int) if curve else 0):
            flow, head = ctypes.c_double(), ctypes.c_double()
            project.call("getcurvevalue", curve, point + 1, ctypes.byref(flow), ctypes.byref(head))
            rows.append((link, flow.value, head.value))
    return np.array(rows).reshape(-1, 3)


if __name__ == "__main__":
    sys.exit(main(sys.argv[2:], partial(run, None if sys.argv[1] == MEDIAN else float(sys.argv[1]))))
