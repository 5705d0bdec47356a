"""The block triangular form of A: its SCCs, balanced and ordered for sparse elimination.

The eigenvalues of A are those of its diagonal blocks. Balancing starts from the scaling that is best in the least
squares of logarithms, which is unique, so the balanced blocks are the same in whatever units the states came.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, diags_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, marked
from reobserve.analytics.numerics.elimination import factorise
from reobserve.analytics.structure.compiled import kernel
from reobserve.analytics.structure.components import condensation, connected, strong_components

# Elimination ends in a dense matrix as large as a cut through the block. A block is left alone when it has more
# independent cycles than the first number, and more junctions at one distance from a state than the second.
_FEW_CYCLES, _WIDEST_CUT = 4_000, 2_000
_OSBORNE_SWEEPS = 30
_LARGEST_LOG_UNIT = 300


@dataclass(frozen=True, eq=False)
class Blocks:
    """`of[state]` numbers its SCC, upstream first. `exits[block]` counts the edges that leave it."""

    A: csr_array
    of: IntArray
    exits: IntArray

    @classmethod
    def split(cls, A: csr_array) -> Blocks:
        """The SCCs of a matrix."""
        components = strong_components(A)
        return cls(A, components.of, components.exits)

    @cached_property
    def sizes(self) -> IntArray:
        """How many states each block has."""
        return np.bincount(self.of).astype(np.int32)

    @cached_property
    def first(self) -> IntArray:
        """One state of each block."""
        return np.unique(self.of, return_index=True)[1].astype(np.int32)

    @cached_property
    def inner(self) -> coo_array:
        """The entries that join two states of one block."""
        edges = self.A.tocoo()
        keep = (self.of[edges.row] == self.of[edges.col]) & (edges.row != edges.col)
        return coo_array((edges.data[keep], (edges.row[keep], edges.col[keep])), shape=edges.shape)

    @cached_property
    def tangled(self) -> BoolArray:
        """The blocks whose LU factors would fill in beyond what is quick, as those of a large random graph do."""
        if self.inner.nnz <= _FEW_CYCLES:
            return np.zeros(len(self.sizes), dtype=bool)
        from scipy.sparse.csgraph import dijkstra

        links = csr_array(abs(self.inner) + abs(self.inner).T)
        degree = np.diff(links.indptr)
        meshed = (self.total(degree) / 2 - self.sizes > _FEW_CYCLES) & (self.sizes > _WIDEST_CUT)
        if meshed.any():
            distance = dijkstra(links, indices=self.first[meshed], unweighted=True, min_only=True)
            for block in np.flatnonzero(meshed):
                junctions = distance[(self.of == block) & (degree > 2)].astype(int)
                meshed[block] = np.bincount(junctions).max() > _WIDEST_CUT
        return np.asarray(meshed)

    @cached_property
    def order(self) -> IntArray:
        """The states downstream first, and by minimum degree within a block: the order in which LU stays sparse."""
        position = self._fitted[0] if self.sizes.max() > 20 else np.zeros(len(self.of))
        return np.lexsort((position, -self.of)).astype(np.int32)

    @cached_property
    def units(self) -> FloatArray:
        """The unit of each state that balances its block (Osborne 1960). A tangled block keeps its own."""
        rows, columns, sizes = self._edges
        count, logs = len(self.of), self.least_squares_logs
        for _ in range(_OSBORNE_SWEEPS if len(rows) else 0):
            squares = np.exp(2 * np.clip(sizes + logs[columns] - logs[rows], -150, 150))
            entering, leaving = (np.bincount(ends, squares, count) + 1e-200 for ends in (rows, columns))
            logs = logs + np.log(entering / leaving) / 8
        return np.asarray(np.exp(np.clip(logs, -_LARGEST_LOG_UNIT, _LARGEST_LOG_UNIT)))

    @cached_property
    def least_squares_logs(self) -> FloatArray:
        """The logarithms of the units that bring each block's weights nearest to one size (Ward 1981).

        They make a block symmetric whenever some units do.
        """
        rows, columns, sizes = self._edges
        count, ones = len(self.of), np.ones(len(rows))
        if not len(rows):
            return np.zeros(count)
        logs, drift = self._fitted[1].T
        left, level = sizes + logs[columns] - logs[rows], ones + drift[columns] - drift[rows]
        along, length = (np.bincount(self.of[rows], level * side, len(self.sizes)) for side in (left, level))
        logs = logs - drift * (along / np.maximum(length, 1e-300))[self.of]
        return np.asarray(logs - (self.total(logs) / self.sizes)[self.of])

    @cached_property
    def balanced(self) -> csr_array:
        """The diagonal blocks, in `units`."""
        inner = self.inner
        weights = inner.data * (self.units[inner.col] / self.units[inner.row])
        return csr_array(csr_array((weights, inner.coords), shape=inner.shape) + diags_array(self.A.diagonal()))

    def total(self, values: NDArray[Any]) -> FloatArray:
        """For each block, the sum over its states."""
        return np.asarray(np.bincount(self.of, values, len(self.sizes)), dtype=float)

    def everywhere(self, holds: BoolArray) -> BoolArray:
        """The blocks in which something holds for every state."""
        return ~marked(len(self.sizes), self.of[~holds])

    def ordered(self, states: BoolArray) -> IntArray:
        """The marked states, in `order`."""
        return self.order[states[self.order]]

    def downstream(self, chosen: IntArray) -> BoolArray:
        """The states to which a path leads that leaves one of the chosen blocks."""
        links = self._condensation
        return _below(links.indptr, links.indices, marked(len(self.sizes), chosen))[self.of]

    @cached_property
    def islands(self) -> IntArray:
        """Each state's weakly connected component."""
        return connected(self._condensation)[self.of]

    @cached_property
    def _condensation(self) -> csr_array:
        return condensation(self.A, self.of).T.tocsr()

    @cached_property
    def _edges(self) -> tuple[IntArray, IntArray, FloatArray]:
        keep = ~self.tangled[self.of[self.inner.row]]
        return self.inner.row[keep], self.inner.col[keep], np.log(np.abs(self.inner.data[keep]))

    @cached_property
    def _fitted(self) -> tuple[IntArray, FloatArray]:
        """One LU of the patterns' grounded Laplacian gives the minimum degree order and the least squares."""
        (rows, columns, sizes), count = self._edges, len(self.of)
        links = csr_array((np.ones(2 * len(rows)), (np.append(rows, columns), np.append(columns, rows))), self.A.shape)
        degree = links.sum(axis=1) + marked(count, self.first) + self.tangled[self.of]
        factors = factorise(diags_array(degree) - links, pivoting=0, order="MMD_AT_PLUS_A")
        pulls = [np.bincount(rows, side, count) - np.bincount(columns, side, count) for side in (sizes, None)]
        return factors.perm_c.copy(), factors.solve(np.column_stack(pulls).astype(float))


@kernel
def _below(indptr: IntArray, targets: IntArray, chosen: BoolArray) -> BoolArray:
    # Blocks are numbered upstream first, so one pass carries the mark all the way down.
    below = np.zeros(len(chosen), dtype=np.bool_)
    for block in range(len(chosen)):
        if chosen[block] or below[block]:
            for edge in range(indptr[block], indptr[block + 1]):
                below[targets[edge]] = True
    return below
