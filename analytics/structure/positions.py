"""Where every state of a system goes on its map: the model's own coordinates, or a layout that takes any size."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.model.matrices import entry_rows
from reobserve.analytics.model.system import System

_PIVOTS, _ROUNDS = 40, 50
# Nodes × pivots that a component may take, if it is small enough to have more than the usual pivots.
_TERMS = 100_000
# States with no delay between them, such as a bus's angle and frequency, are one site and stay close.
_SAME_SITE = 0.35
_WIDTH_TO_HEIGHT = 1.4


def undirected_edges(system: System) -> tuple[IntArray, IntArray]:
    """Each pair of joined states once, as a row, and the position in `A.data` of an edge between them."""
    count = len(system.states)
    ends = np.sort(np.column_stack([entry_rows(system.A), system.A.indices]), axis=1)
    proper = indices(ends[:, 0] != ends[:, 1])
    first = proper[np.unique(ends[proper, 0].astype(np.int64) * count + ends[proper, 1], return_index=True)[1]]
    return ends[first], first


def positions(system: System) -> tuple[FloatArray, bool]:
    """A row (x, y) for each state, with y up, and whether they are the model's own. One graph gets one layout.

    Where at least half of the states have coordinates, each of the others stands beside the nearest that has.
    """
    count, (ends, edge) = len(system.states), undirected_edges(system)
    lengths = np.where(system.graph.delay[edge] == 0, _SAME_SITE, 1.0)
    graph = csr_array((np.tile(lengths, 2), (ends.T.ravel(), ends.T[::-1].ravel())), shape=(count, count))
    points = np.column_stack([system.attributes.x, system.attributes.y])
    known = np.isfinite(points[:, 0]) & np.isfinite(points[:, 1])
    if 2 * known.sum() < count or not np.ptp(points[known], axis=0).any():
        return _packed(graph), False
    points = points / np.abs(points[known]).max()
    if not known.all():
        hops, _, nearest = dijkstra(graph, indices=indices(known), min_only=True, return_predecessors=True)
        low, span = points[known].min(axis=0), np.ptp(points[known], axis=0).max()
        beside, apart = ~known & (nearest >= 0), nearest < 0
        turn = np.random.default_rng(0).uniform(0, 2 * np.pi, beside.sum())
        reach = 0.2 * span * np.sqrt(hops[beside] / count)
        points[beside] = points[nearest[beside]] + reach[:, None] * np.column_stack([np.cos(turn), np.sin(turn)])
        points[apart] = low + span * np.column_stack([np.linspace(0, 1, apart.sum()), np.full(apart.sum(), -0.05)])
    return points, True


def _packed(graph: csr_array) -> FloatArray:
    """Each connected component by itself, on shelves, the largest first."""
    _, component = connected_components(graph, directed=False)
    sizes = np.bincount(component)
    order = np.lexsort((component, -sizes[component]))
    graph, ends = graph[order][:, order], np.cumsum(np.sort(sizes)[::-1]).tolist()
    parts = [
        _sparse_stress(graph[start:end, start:end]) if end - start > 2 else np.eye(2)[::-1][: end - start]
        for start, end in zip([0, *ends], ends, strict=False)
    ]
    boxes = np.array([np.ptp(part, axis=0) for part in parts]) + 1
    width = max(boxes[:, 0].max(), np.sqrt(_WIDTH_TO_HEIGHT * boxes.prod(axis=1).sum()))
    points, x, top, shelf = np.empty((len(order), 2)), 0.0, 0.0, 0.0
    for part, end, (across, up) in zip(parts, ends, boxes.tolist(), strict=True):
        if x + across > width:
            x, top, shelf = 0.0, top - shelf, 0.0
        points[order[end - len(part) : end]] = part - [part[:, 0].min() - x, part[:, 1].max() - top]
        x, shelf = x + across, max(shelf, up)
    return points


def _sparse_stress(graph: csr_array) -> FloatArray:
    """Sparse stress majorisation from a start by pivot MDS, with the long axis level. The graph is connected.

    A node keeps its distance to its neighbours and to a few pivots, each of which stands for the nodes nearest to it.
    """
    count = graph.shape[0]
    pivots, rows, nearest = [0], [], np.full(count, np.inf)
    for _ in range(min(count, max(_PIVOTS, _TERMS // count))):
        rows.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
        pivots.append(int(nearest.argmax()))
    wanted, pivots = np.column_stack(rows), pivots[:-1]
    centred = wanted**2 - (wanted**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    # A point is a complex number here. Twins would start on one point and stay there, but for the noise.
    start = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    start *= wanted.max() / np.ptp(start, axis=0).max()
    z = ((start + np.random.default_rng(0).normal(0, 0.1, start.shape)) @ [1j, 1]).astype(np.complex64)
    region = np.bincount(wanted.argmin(axis=1), minlength=len(pivots))
    weight = np.divide((region + 1) / 2, wanted**2, out=np.zeros_like(wanted), where=wanted > 0).astype(np.float32)
    push, edges = weight * wanted.astype(np.float32), graph.tocoo()
    gather = csr_array((edges.data**-2.0, (edges.row, np.arange(edges.nnz))), shape=(count, edges.nnz))
    total = weight.sum(axis=1) + gather.sum(axis=1)
    for _ in range(_ROUNDS):
        away, along = z[:, None] - z[pivots], z[edges.row] - z[edges.col]
        far = weight @ z[pivots] + (away * (push / np.maximum(np.abs(away), 1e-6))).sum(axis=1)
        near = gather @ (z[edges.col] + edges.data * along / np.maximum(np.abs(along), 1e-6))
        # Moving all nodes the whole way at once would make neighbours swap places for ever.
        z += (0.8 * ((far + near) / total - z)).astype(np.complex64)
    points = np.column_stack([z.real, z.imag]).astype(float)
    points -= points.mean(axis=0)
    return np.asarray(points @ np.linalg.eigh(points.T @ points)[1][:, ::-1])
