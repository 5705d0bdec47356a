"""The slopes of EPANET's laws at one solution: head loss against flow in links, and outflow against pressure.

The laws and their constants are those of the EPANET 2.2 manual, chapters 3 and 12. Everything here is in SI units.
"""

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.ingest.formats.water.snapshot import Snapshot
from reobserve.ingest.formats.water.toolkit import FOOT, Link

FORMULAS = ("Hazen-Williams", "Darcy-Weisbach", "Chezy-Manning")
# A tangent at no flow would be flat, and a loop of still pipes would then leave its flows undetermined.
LEAST_FLOW = 5e-5

_GRAVITY = 32.2 * FOOT
_LEAST_SLOPE = 1e-5


def link_slopes(at: Snapshot) -> FloatArray:
    """d(head loss) / d(flow) of each link, in m per m³/s, were it neither closed nor holding a pressure or a flow."""
    flow, kinds = np.maximum(abs(at.flow), LEAST_FLOW), at.link_kinds
    loss = abs(at.head[at.ends[:, 0]] - at.head[at.ends[:, 1]])
    area = np.pi / 4 * np.where(kinds == Link.PUMP, 1.0, at.diameter) ** 2
    throttled = at.regulating(Link.TCV) & (at.setting > 0)
    slopes = np.where(throttled, at.setting, at.minor_loss) * flow / (_GRAVITY * area**2)
    pipes = indices(kinds <= Link.PIPE)
    step = 1e-4
    rise = _friction(at, pipes, flow[pipes] * (1 + step)) - _friction(at, pipes, flow[pipes] * (1 - step))
    slopes[pipes] += rise / (2 * step * flow[pipes])
    slopes = np.where((kinds == Link.PCV) & (abs(at.flow) > LEAST_FLOW), 2 * loss / flow, slopes)
    # A pressure breaker holds its drop, until its minor loss alone is greater.
    slopes[(kinds == Link.PBV) & (slopes * flow / 2 < 0.99 * loss)] = 0
    for link in indices((kinds == Link.PUMP) | (kinds == Link.GPV)).tolist():
        flows, heads = at.curves[at.curves[:, 0] == link, 1:].T
        if kinds[link] == Link.GPV:
            slopes[link] = _segment_slope(flows, heads, flow[link])
        elif not at.closed[link]:
            slopes[link] = _pump_slope(flows, heads, flow[link], loss[link], at.setting[link])
    return np.maximum(slopes, _LEAST_SLOPE)


def outflow_slopes(at: Snapshot) -> FloatArray:
    """d(outflow) / d(pressure) at each node, in m³/s per m, from emitters, pipe leakage and pressure-driven demand."""
    count, pressure = len(at.nodes), np.maximum(abs(at.pressure), 1e-3)
    fixed, growing = (
        np.bincount(at.ends.ravel(), np.repeat(size * at.length, 2), count)
        for size in (at.leak_area, at.leak_expansion)
    )
    # A crack's area grows with the pressure, so its exponent lies between 0.5 and 1.5.
    exponent = 0.5 + growing * pressure / np.maximum(fixed + growing * pressure, 1e-30)
    outflow = at.emitter_exponent * abs(at.emitted) + exponent * at.leakage + at.demand_elasticity * at.demand
    return np.asarray(np.maximum(outflow, 0) / pressure)


def _friction(at: Snapshot, pipes: IntArray, flow: FloatArray) -> FloatArray:
    """The head that pipes lose to friction at the given flows."""
    diameter, length, roughness = at.diameter[pipes], at.length[pipes], at.roughness[pipes]
    area = np.pi / 4 * diameter**2
    if FORMULAS[at.formula] == "Hazen-Williams":
        return np.asarray(10.667 * length * (flow / roughness) ** 1.852 / diameter**4.871)
    if FORMULAS[at.formula] == "Chezy-Manning":
        return np.asarray(10.237 * length * (roughness * flow) ** 2 / diameter**5.333)
    factor = _friction_factor(flow * diameter / (area * at.viscosity), roughness / diameter)
    return np.asarray(factor * length / diameter * (flow / area) ** 2 / (2 * _GRAVITY))


def _friction_factor(reynolds: FloatArray, roughness: FloatArray) -> FloatArray:
    """Hagen-Poiseuille's up to a Reynolds number of 2,000, Swamee and Jain's from 4,000, and Dunlop's cubic between."""
    turbulent = 0.25 / np.log10(roughness / 3.7 + 5.74 / np.maximum(reynolds, 4000) ** 0.9) ** 2
    y2 = roughness / 3.7 + 5.74 / 4000**0.9
    y3 = -2 * np.log10(y2)
    fa, r = y3**-2, reynolds / 2000
    fb = fa * (2 - 0.00514215 / (y2 * y3))
    x1, x2, x3, x4 = 7 * fa - fb, 0.128 - 17 * fa + 2.5 * fb, -0.128 + 13 * fa - 2 * fb, 0.032 - 3 * fa + 0.5 * fb
    return np.asarray(np.select([r <= 1, r < 2], [64 / reynolds, x1 + r * (x2 + r * (x3 + r * x4))], turbulent))


def _pump_slope(flows: FloatArray, heads: FloatArray, flow: float, lift: float, speed: float) -> float:
    """A pump has constant power, a power law through one or three points, or else straight segments."""
    if not len(flows):
        return lift / flow
    if len(flows) == 1:
        flows, heads = flows * [0, 1, 2], heads * [1.33334, 1, 0]
    if len(flows) != 3 or flows[0] != 0:
        return -speed * _segment_slope(flows, heads, flow / speed)
    exponent = np.log((heads[0] - heads[2]) / (heads[0] - heads[1])) / np.log(flows[2] / flows[1])
    return float(exponent * (heads[0] - heads[1]) * speed**2 * (flow / speed / flows[1]) ** exponent / flow)


def _segment_slope(flows: FloatArray, heads: FloatArray, flow: float) -> float:
    if len(flows) < 2:
        return 0.0
    end = int(np.clip(np.searchsorted(flows, flow), 1, len(flows) - 1))
    return float((heads[end] - heads[end - 1]) / (flows[end] - flows[end - 1]))
