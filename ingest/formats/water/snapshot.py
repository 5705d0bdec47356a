"""EPANET's solution at one hour of a network's run, with all that linearising it needs."""

import ctypes
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.ingest.formats.water.toolkit import DAY, FOOT, JUNCTION, Code, Link, Network, Project
from reobserve.ingest.source import Source

# The toolkit's codes for a formula of head loss, and for the states of a link.
_DARCY_WEISBACH, _CLOSED, _ACTIVE = 1, 2, 4
_HOUR = 3600


@dataclass(frozen=True, eq=False)
class Snapshot(Network):
    """A network and its solution `seconds` into the run, which is `clock` seconds after midnight.

    `mean_demand` is each node's mean over the first `hours` hours. A junction's outflow is its `demand`, what its
    emitter has `emitted`, and the `leakage` of its pipes. `demand_elasticity` is d log(demand) / d log(pressure).
    `status`, `setting`, `formula` and the leaks' sizes are EPANET's own. `curves` has rows of link, flow, head.
    """

    seconds: int
    clock: int
    hours: int
    mean_demand: FloatArray
    elevation: FloatArray
    head: FloatArray
    level_range: FloatArray
    demand: FloatArray
    emitted: FloatArray
    leakage: FloatArray
    emitter_exponent: float
    demand_elasticity: FloatArray
    leak_area: FloatArray
    leak_expansion: FloatArray
    flow: FloatArray
    status: IntArray
    setting: FloatArray
    diameter: FloatArray
    length: FloatArray
    roughness: FloatArray
    minor_loss: FloatArray
    formula: int
    viscosity: float
    curves: FloatArray
    us_units: bool

    @property
    def pressure(self) -> FloatArray:
        """Each node's head above its elevation, which for a tank is its level."""
        return self.head - self.elevation

    @property
    def closed(self) -> BoolArray:
        """The links that pass nothing: shut, switched off, against a check valve, or at a full or empty tank."""
        return self.status <= _CLOSED

    def regulating(self, kind: Link) -> BoolArray:
        """The valves of one kind that hold their setting."""
        return np.asarray((self.link_kinds == kind) & (self.status == _ACTIVE))


def solve(project: Project, source: Source, hour: float | None) -> dict[str, Any] | None:
    """The fields of `Snapshot`, or None if EPANET did not get so far. By default, the hour of median demand."""
    (flow, length, diameter), duration = project.units(), project.seconds(Code.DURATION)
    day = list(range(0, min(max(duration, 1), DAY), _HOUR))
    named = [] if hour is None else [round(hour * _HOUR)]
    project.call("settimeparam", Code.DURATION, ctypes.c_long(max([duration, *named])))
    if not (project.succeeds("openH") and project.succeeds("initH", 0)):
        return None
    solved = _solutions(project, source, sorted({*day, *named}))
    totals = {at: np.maximum(solved[at]["demand"], 0).sum() for at in day if at in solved}
    if not totals or not solved.keys() >= set(named):
        return None
    now = solved[seconds := named[0] if named else sorted(totals, key=totals.__getitem__)[(len(totals) - 1) // 2]]
    formula = int(project.get("option", Code.FORMULA))
    law: list[Any] = [ctypes.c_int(), ctypes.c_double(), ctypes.c_double(), ctypes.c_double()]
    project.call("getdemandmodel", *map(ctypes.byref, law))
    leak_area, leak_expansion = (
        project.values("link", code) if _is_recent(project) else np.zeros(len(now["flow"]))
        for code in (Code.LEAK_AREA, Code.LEAK_EXPANSION)
    )
    return {
        "seconds": seconds,
        "clock": (seconds + project.seconds(Code.START_CLOCK)) % DAY,
        "hours": len(totals),
        "mean_demand": np.mean([np.maximum(solved[at]["demand"], 0) for at in totals], axis=0) * flow,
        "elevation": project.values("node", Code.ELEVATION) * length,
        "head": now["head"] * length,
        "level_range": (project.values("node", Code.MAX_LEVEL) - project.values("node", Code.MIN_LEVEL)) * length,
        **{name: now[name] * flow for name in ("demand", "emitted", "leakage", "flow")},
        "emitter_exponent": project.get("option", Code.EMITTER_EXPONENT),
        "demand_elasticity": _elasticity(now, law[1].value, law[3].value),
        "leak_area": leak_area,
        "leak_expansion": leak_expansion,
        "status": now["status"].astype(np.int32),
        "setting": now["setting"],
        "diameter": project.values("link", Code.DIAMETER) * diameter,
        "length": project.values("link", Code.LENGTH) * length,
        "roughness": project.values("link", Code.ROUGHNESS) * (length / 1000 if formula == _DARCY_WEISBACH else 1),
        "minor_loss": project.values("link", Code.MINOR_LOSS),
        "formula": formula,
        "viscosity": project.get("option", Code.VISCOSITY) * 1.1e-5 * FOOT**2,
        "curves": _curves(project, now["setting"]) * [1, flow, length],
        "us_units": length == FOOT,
    }


def _is_recent(project: Project) -> bool:
    """Whether it is EPANET 2.3 or later, which added pipe leakage and tells a junction's outflows apart."""
    return project.succeeds("getnodevalue", 1, Code.EMITTER_FLOW, ctypes.byref(ctypes.c_double()))


def _solutions(project: Project, source: Source, times: list[int]) -> dict[int, dict[str, Any]]:
    """The solution in force at each of the times that the run reaches. One holds until the next hydraulic step."""
    clock, step, solved, waiting = ctypes.c_long(), ctypes.c_long(), {}, list(times)
    usual_step = project.seconds(Code.STEP)
    while waiting and project.succeeds("runH", ctypes.byref(clock)):
        # The next step moves the tanks, so a solution that may be wanted is read before it.
        now = _solution(project) if waiting[0] < clock.value + usual_step else {}
        if not project.succeeds("nextH", ctypes.byref(step)):
            break
        while waiting and waiting[0] < clock.value + max(step.value, 1):
            solved[waiting.pop(0)] = now
            source.execution.progress(len(solved) / len(times), f"Solving the hydraulics of {source.origin}")
        if not step.value:
            break
    return solved


def _solution(project: Project) -> dict[str, Any]:
    junctions, at_nodes = project.network["kinds"] == JUNCTION, partial(project.values, "node")
    pressure = at_nodes(Code.PRESSURE)
    if _is_recent(project):
        emitted, leakage = junctions * at_nodes(Code.EMITTER_FLOW), junctions * at_nodes(Code.LEAKAGE_FLOW)
    else:
        power = np.sign(pressure) * abs(pressure) ** project.get("option", Code.EMITTER_EXPONENT)
        emitted, leakage = junctions * at_nodes(Code.EMITTER) * power, 0 * pressure
    return {
        "head": at_nodes(Code.HEAD),
        "pressure": pressure,
        "demand": junctions * at_nodes(Code.DEMAND) - emitted - leakage,
        "deficit": junctions * at_nodes(Code.DEFICIT),
        "emitted": emitted,
        "leakage": leakage,
        "flow": project.values("link", Code.FLOW),
        "status": project.values("link", Code.STATE),
        "setting": project.values("link", Code.SETTING),
    }


def _elasticity(now: dict[str, Any], least: float, exponent: float) -> Any:
    """d log(demand) / d log(pressure), which is 0 but where pressure-driven demand is met in part."""
    short = (now["deficit"] > 1e-4 * now["demand"]) & (now["demand"] > 0) & (now["pressure"] > least)
    return np.divide(exponent * now["pressure"], now["pressure"] - least, out=np.zeros(len(short)), where=short)


def _curves(project: Project, settings: Any) -> Any:
    """A row of link, flow and head for each point on the curve of a pump or a general-purpose valve."""
    rows, kinds = [], project.network["link_kinds"]
    for link in np.flatnonzero((kinds == Link.PUMP) | (kinds == Link.GPV)).tolist():
        curve = int(project.get("linkvalue", link + 1, Code.PUMP_CURVE) if kinds[link] == Link.PUMP else settings[link])
        points = project.get("curvelen", curve, kind=ctypes.c_int) if curve else 0
        rows += [(link, *project.pair("curvevalue", curve, point + 1)) for point in range(points)]
    return np.array(rows).reshape(-1, 3)
