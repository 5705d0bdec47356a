"""Delays that change through a cycle, as the text that each state keeps in `inflow_delays`.

The text is a JSON object with a key for each state that feeds this one. Its value holds the hours that the edge takes
from evenly spaced moments of `System.cycle`, as little-endian 16-bit floats in Base64. One value stands for all.
"""

import base64
import json

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System

_HOUR, _HALF = 3600.0, "<f2"
_MOST_MOMENTS = 1_000


def inflow_text(delays: dict[str, FloatArray]) -> str:
    """The text of one state, from the seconds that each of its sources takes."""

    def packed(seconds: FloatArray) -> str:
        with np.errstate(over="ignore"):
            hours = (seconds / _HOUR).astype(_HALF)
        return base64.b64encode(hours[: 1 if (hours == hours[0]).all() else None].tobytes()).decode()

    series = {source: packed(delays[source]) for source in sorted(delays)}
    return json.dumps(series, separators=(",", ":"), ensure_ascii=False) if series else ""


def timed_delays(system: System) -> FloatArray:
    """A row of seconds for each edge, and a column for each moment. An edge with no series keeps its own delay."""
    A, states, series = system.A, system.states, dict[int, FloatArray]()
    sources, first = A.indices.tolist(), A.indptr.tolist()
    for target, text in enumerate(system.attributes.inflow_delays):
        given = _unpacked(states[target], text) if text else {}
        edges = range(first[target], first[target + 1])
        series |= {edge: given[states[sources[edge]]] for edge in edges if states[sources[edge]] in given}
    moments = {len(hours) for hours in series.values()} - {1}
    if len(moments) > 1:
        raise InputError("the inflow_delays of the states are not from one run. Load the EPANET file again.")
    hours = np.repeat(np.asarray(system.graph.delay)[:, None] / _HOUR, max(moments, default=1), axis=1)
    for edge, values in series.items():
        hours[edge] = values
    if not (hours >= 0).all():
        raise InputError("an inflow_delays holds a time that is negative or no number. Load the EPANET file again.")
    return np.asarray(hours * _HOUR)


def _unpacked(state: str, text: str) -> dict[str, FloatArray]:
    try:
        given = {source: np.frombuffer(base64.b64decode(data), _HALF) for source, data in json.loads(text).items()}
        if all(0 < len(hours) <= _MOST_MOMENTS for hours in given.values()):
            return given
    except (ValueError, TypeError, AttributeError, RecursionError):
        pass
    raise InputError(f"the inflow_delays of state {state!r} are damaged. Load the EPANET file again.")
