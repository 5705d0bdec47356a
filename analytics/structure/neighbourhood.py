"""The part of a system that a drawing shows, and where each state goes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from reobserve.analytics.arrays import FloatArray, IntArray, indices, marked
from reobserve.analytics.model.names import counted, locate
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.outline import outlined

_EDGES_PER_STATE = 8
_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Some states with their sensors, as positions in the system.

    `edges` holds rows (source, target), as positions in `states`. `points` has a row (x, y) for each state, with y up,
    and `surveyed` says that they are the model's own coordinates. `left_out` is a sentence, or empty if all is there.
    """

    states: IntArray
    sensors: IntArray
    edges: IntArray
    points: FloatArray
    surveyed: bool
    left_out: str


def neighbourhood(system: System, around: Sequence[str], most: int, sensors: Sequence[str] = ()) -> Neighbourhood:
    """The `most` states nearest to those `around`, along edges in either direction, or all states if they fit.

    Of the sensors that read them, at most `most` come along: first the named `sensors`, then those that are down.
    """
    system = outlined(system)
    states = _nearest(system.A, locate(system.states, around, "state"), most)
    inside = system.A[states][:, states].tocoo()
    edges = np.column_stack([inside.col, inside.row]).astype(np.int32)[: _EDGES_PER_STATE * most]
    readers = indices(np.diff(system.H[:, states].indptr) > 0)
    named = marked(len(system.sensors), locate(system.sensors.names, sensors, "sensor"))
    readers = np.sort(readers[np.lexsort((system.sensors.working[readers], ~named[readers]))][:most])
    points = np.column_stack([system.attributes.x[states], system.attributes.y[states]])
    surveyed = bool(np.isfinite(points).all() and np.ptp(points, axis=0).any())
    missing = {
        "state": len(system.states) - len(states),
        "edge": system.A.nnz - len(edges),
        "sensor": len(system.sensors) - len(readers),
    }
    left_out = ", ".join(counted(count, noun) for noun, count in missing.items() if count)
    return Neighbourhood(
        states,
        readers,
        edges,
        points if surveyed else layout(len(states), edges),
        surveyed,
        f"Showing {len(states):,} of {counted(len(system.states), 'state')}. Left out: {left_out}." if left_out else "",
    )


def layout(count: int, edges: IntArray) -> FloatArray:
    """Points whose distances follow those in the graph, with the long axis level. The same graph gets the same points.

    Stress majorisation with weights 1/d², started from classical scaling. It is cubic, so for a few hundred nodes.
    """
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    graph = csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(count, count))
    wanted = shortest_path(graph, directed=False, unweighted=True)
    wanted[np.isinf(wanted)] = wanted[np.isfinite(wanted)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ wanted**2 @ centring / 2)
    # Twins, such as the leaves of a star, would otherwise start on one point and stay there.
    points = vectors[:, -2:] * np.sqrt(np.abs(values[-2:])) + np.random.default_rng(0).normal(0, 0.05, (count, 2))
    weight = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    solve = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / count)
    for _ in range(_ROUNDS):
        pull = weight * wanted / np.maximum(distances(points, points), 1e-9)
        points = solve @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return np.asarray(points @ np.linalg.eigh(points.T @ points)[1][:, ::-1])


def distances(these: FloatArray, those: FloatArray) -> FloatArray:
    """From each of these points to each of those."""
    return np.asarray(np.hypot(these[:, None, 0] - those[:, 0], these[:, None, 1] - those[:, 1]))


def _nearest(A: csr_array, seeds: IntArray, most: int) -> IntArray:
    count = A.shape[0]
    if count <= most:
        return np.arange(count, dtype=np.int32)
    chosen = dict.fromkeys(seeds.tolist()[:most] or [0])
    frontier = np.array(list(chosen))
    while len(frontier) and len(chosen) < most:
        # Rows give what influences a state, and one pass over the column indices what it influences.
        entries = indices(marked(count, frontier)[A.indices])
        influenced, by = np.searchsorted(A.indptr, entries, side="right") - 1, A.indices[entries]
        near = [np.append(influenced[by == s], A.indices[A.indptr[s] : A.indptr[s + 1]])[:most] for s in frontier]
        # The states of the frontier take turns, so that one with thousands of neighbours does not fill the drawing.
        turns = np.argsort(np.concatenate([np.arange(len(each)) for each in near]), kind="stable")
        fresh = [state for state in dict.fromkeys(np.concatenate(near)[turns].tolist()) if state not in chosen]
        frontier = np.array(fresh[: most - len(chosen)], dtype=np.int32)
        chosen |= dict.fromkeys(frontier.tolist())
    return np.array(sorted(chosen), dtype=np.int32)
