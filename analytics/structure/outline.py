"""The graph that is drawn for a static model, which has balances but no edges."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from reobserve.analytics.arrays import BoolArray, marked
from reobserve.analytics.model.matrices import entry_rows, sparse_matrix
from reobserve.analytics.model.names import find
from reobserve.analytics.model.system import Digraph, System, balances_of

# What is drawn or injected at a place stands with the state that represents the place.
_BELONGS_TO = {"demand": "pressure", "injection": "angle"}


def outlined(system: System) -> System:
    """A static model with edges in place of its balances, and any other as it is.

    In a network, each flow is joined to the places at its two ends. In any other balance the states form a star.
    """
    return _outlined(system) if system.static else system


def incidental(system: System) -> BoolArray:
    """Mark the states that a map draws only as lines: a water network's flows and demands."""
    if system.domain != "hydraulics":
        return np.zeros(len(system.states), dtype=bool)
    return np.array([name.startswith(("flow_", "demand_")) for name in system.states])


@lru_cache(4)
def _outlined(system: System) -> System:
    states, M = system.states, balances_of(system).M
    count, rows = len(states), entry_rows(M)
    is_flow, place = np.zeros(count, dtype=bool), np.arange(count)
    for state, (quantity, _, name) in enumerate(each.partition("_") for each in states if system.domain):
        is_flow[state] = quantity == "flow"
        if quantity in _BELONGS_TO and (found := find(states, f"{_BELONGS_TO[quantity]}_{name}")) is not None:
            place[state] = found
    spoke = is_flow[M.indices] if is_flow.any() else np.arange(M.nnz) > M.indptr[rows]
    spokes, centres = (sparse_matrix(rows[part], place[M.indices[part]], 1.0, M.shape) for part in (spoke, ~spoke))
    joined = (spokes.T @ centres).tocoo()
    # A demand lies on its junction and would only hide it, so it is left out unless a sensor reads it.
    shown = ~incidental(system) | marked(count, system.H.indices)
    beside = np.flatnonzero((place != np.arange(count)) & shown)
    sources, targets = np.append(joined.col, place[beside]), np.append(joined.row, beside)
    A = sparse_matrix(targets, sources, 1.0, (count, count))
    delay = np.where(place[entry_rows(A)] == A.indices, 0.0, 1.0)
    return replace(system, graph=Digraph(states, A, delay), balances=None)
