"""Edges into a System, by the one rule for every format: repeats add up, and zeros are not edges."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.assembly import sort_states, sparse_matrix
from reobserve.analytics.errors import InputError
from reobserve.analytics.model import Digraph, Sensors, StateAttributes, System
from reobserve.analytics.names import counted

_CANCELLED = 1e-14


def merged(
    origin: str, rows: IntArray, columns: IntArray, weights: FloatArray, shape: tuple[int, int]
) -> tuple[csr_array, tuple[str, ...]]:
    """The matrix of a list of entries, and notes that count what the rule changed. NaN is an unknown weight."""
    notes = []
    if zeros := int(np.count_nonzero(weights == 0)):
        kept = weights != 0
        rows, columns, weights = rows[kept], columns[kept], weights[kept]
        notes.append(f"{origin}: dropped {counted(zeros, 'explicit zero')}; a zero is not an edge.")
    matrix = csr_array((weights, (rows, columns)), shape=shape)
    if repeats := len(weights) - matrix.nnz:
        added = "" if np.isnan(weights).all() else ", adding up the weights"
        notes.append(f"{origin}: merged {counted(repeats, 'repeated edge')}{added}.")
        if np.isinf(matrix.data).any():
            raise InputError(f"{origin}: repeated edges add up to an infinite weight. Give the model in other units.")
        # 0.1 + 0.2 − 0.3 is zero in one order and not in another, and the graph must not depend on the order.
        if np.any(abs(matrix.data) <= _CANCELLED * repeats * np.fmax.reduce(abs(weights))):
            gone = abs(matrix.data) <= _CANCELLED * csr_array((abs(weights), (rows, columns)), shape=shape).data
            matrix.data[gone] = 0
            matrix.eliminate_zeros()
            if gone.any():
                notes.append(f"{origin}: dropped {counted(int(gone.sum()), 'edge')} whose repeats add up to zero.")
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int32)
    return matrix, tuple(notes)


def edge_system(
    origin: str,
    states: Sequence[str],
    sources: IntArray,
    targets: IntArray,
    weights: FloatArray,
    undirected: BoolArray | bool = False,
    *,
    attributes: StateAttributes | None = None,
    ordered: bool = False,
) -> System:
    """The system of edges between positions in `states`, which are put in name order unless they are `ordered`."""
    if not len(states):
        raise InputError(f"{origin}: it has no states and no edges.")
    notes: tuple[str, ...] = ()
    if 0 < (unknown := int(np.isnan(weights).sum())) < np.count_nonzero(weights):
        notes += (f"{origin}: the weight of {counted(unknown, 'edge')} is blank, and so unknown.",)
    if np.any(undirected):
        both = undirected & (sources != targets)
        sources, targets = np.append(sources, targets[both]), np.append(targets, sources[both])
        weights = np.append(weights, weights[both])
        notes += (f"{origin}: took {counted(int(both.sum()), 'undirected edge')} to go both ways.",)
    count = len(states)
    A, changes = merged(origin, targets, sources, weights, (count, count))
    nothing = np.empty(0, dtype=np.int32)
    sensors = Sensors.installed((), sparse_matrix(nothing, nothing, 1.0, (0, count)))
    system = System(
        Digraph(tuple(states), A), attributes or StateAttributes.blank(count), sensors, notes=notes + changes
    )
    return system if ordered else sort_states(system)


def noted(system: System, *notes: str) -> System:
    """The same system with more notes on how it was read."""
    return replace(system, notes=tuple(dict.fromkeys((*system.notes, *notes))))
