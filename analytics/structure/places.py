"""Places as an operator names them. A bus or a junction holds several states, such as `angle_12` and `frequency_12`."""

import re
from collections.abc import Iterable

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.model.names import find, locate
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.outline import outlined

_QUANTITIES = ("angle", "frequency", "injection", "pressure", "demand", "level")
_NOUN = re.compile(r"(bus|junction|link|node|tank|state) +", re.IGNORECASE)


def states_called(system: System, text: str) -> tuple[str, ...]:
    """The state of this name, or those at the place that it names, as `bus 12` and `link p227` do."""
    text = text.strip()
    if find(system.states, text) is not None:
        return (text,)
    name = text[noun.end() :] if (noun := _NOUN.match(text)) else text
    if name.endswith(" (frequency)"):
        name = f"frequency_{name.removesuffix(' (frequency)')}"
    # A link may have the id of a node, so its flow is found only by the word "link".
    quantities = ("flow",) if noun and noun[1].lower() == "link" else _QUANTITIES
    for spelling in (name, name.lower(), name.upper()):
        names = (spelling, *(f"{quantity}_{spelling}" for quantity in quantities))
        if found := tuple(each for each in names if find(system.states, each) is not None):
            return found
    return ()


def delays_to_sensors(system: System, states: Iterable[str]) -> FloatArray:
    """For each sensor, working or not, the least delay from any of these states to one that it reads, or infinity.

    A static model has no delays, so there it is the number of steps on its map.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    drawn, read, start = outlined(system), system.H.tocoo(), locate(system.states, states, "state")
    along = csr_array((np.array(drawn.graph.delay), drawn.A.indices, drawn.A.indptr), shape=drawn.A.shape).T
    delays = dijkstra(along, directed=not system.static, indices=start, unweighted=system.static, min_only=True)
    least = np.full(len(system.sensors), np.inf)
    np.minimum.at(least, read.row, delays[read.col])
    return least
