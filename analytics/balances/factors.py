"""Sparse L D U factors of any rectangular matrix modulo the prime, and the null vectors that they give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray, indices, marked
from reobserve.analytics.balances.kernels import NO_ROOM, eliminate, sparse_solve, substitute
from reobserve.analytics.balances.modular import random_residues, times
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import inverse

# Entries that the elimination may hold, at 32 bytes each, and that one batch of sparse solutions may have.
_MOST_ENTRIES, _BATCH = 40_000_000, 2_000_000


@dataclass(frozen=True, eq=False)
class Factors:
    """`matrix[rows][:, columns] = L D U`. The first `rank` of `rows` and of `columns` are the pivots.

    `lower` is Lᵀ and `upper` is U, each square and without its unit diagonal. `reciprocals` are those of D.
    """

    rows: IntArray
    columns: IntArray
    lower: csr_array
    reciprocals: FloatArray
    upper: csr_array

    @classmethod
    def of(cls, matrix: csr_array, tier: IntArray | None = None) -> Factors:
        """Factorise a matrix of residues. Pivots come from the columns of the lowest `tier` first."""
        tier = np.zeros(matrix.shape[1], dtype=np.int32) if tier is None else tier.astype(np.int32)
        # Copies give the kernel one signature, whether or not the matrix is read-only.
        parts = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(float)
        room, most = 8 * matrix.nnz + 16, max(_MOST_ENTRIES, 8 * matrix.nnz + 16)
        while (found := eliminate(*parts, tier, np.empty(room, dtype=np.int32)))[0] == NO_ROOM:
            if room == most:
                raise InputError(
                    f"the balances are too entangled: eliminating them takes more than {most:,} entries. "
                    "Split the model, or give its sites fewer different costs."
                )
            room = min(4 * room, most)
        rank, places, reciprocals, starts, index, value = found
        orders, triangles = [], []
        for side, size in enumerate(matrix.shape):
            orders.append(np.append(places[side, :rank], indices(~marked(size, places[side, :rank]))))
            start = np.append(starts[side, : rank + 1], np.full(size - rank, starts[side, rank]))
            entries = value[side, : start[-1]].copy(), inverse(orders[-1])[index[side, : start[-1]]], start
            triangles.append(csr_array(entries, shape=(size, size)))
        return cls(orders[0], orders[1], triangles[0], reciprocals[:rank], triangles[1])

    @property
    def rank(self) -> int:
        """The number of pivots."""
        return len(self.reciprocals)

    @property
    def free(self) -> IntArray:
        """The columns with no pivot. Fixing them leaves `matrix @ x = 0` one solution."""
        return self.columns[self.rank :]

    def null_vectors(self, count: int, seed: int = 1) -> FloatArray:
        """Random solutions of `matrix @ x = 0`, as columns."""
        return self._random(self.upper, self.columns, count, seed)

    def left_null_vectors(self, count: int, seed: int = 1) -> FloatArray:
        """Random solutions of `y @ matrix = 0`, as columns."""
        return self._random(self.lower, self.rows, count, seed)

    def null_basis(self) -> Iterator[csr_array]:
        """For each free column, the solution that is 0 on the other free ones, as batches of rows.

        No solution has a smaller set of entries: each is a circuit of the columns' matroid.
        """
        count = len(self.free)
        entries = np.ones(count), np.arange(self.rank, len(self.columns)), np.arange(count + 1)
        return self._backward(csr_array(entries, shape=(count, len(self.columns))))

    def solutions(self, sides: csr_array) -> Iterator[csr_array]:
        """For each row b of `sides`, a solution of `matrix @ x = b`, as batches of rows. There must be one."""
        moved = csr_array((sides.data, inverse(self.rows)[sides.indices], sides.indptr), shape=sides.shape)
        for half in _solved(self.lower, 1, moved):
            entries = times(half.data, self.reciprocals[half.indices]), half.indices, half.indptr
            yield from self._backward(csr_array(entries, shape=(half.shape[0], len(self.columns))))

    def _backward(self, sides: csr_array) -> Iterator[csr_array]:
        for batch in _solved(self._upper_by_columns, -1, sides):
            yield csr_array((batch.data, self.columns[batch.indices], batch.indptr), shape=batch.shape)

    @cached_property
    def _upper_by_columns(self) -> csr_array:
        return self.upper.T.tocsr()

    def _random(self, triangle: csr_array, order: IntArray, count: int, seed: int) -> FloatArray:
        vectors = np.zeros((len(order), count))
        vectors[self.rank :] = random_residues((len(order) - self.rank, count), seed)
        substitute(*csr_arrays(triangle), vectors)
        return vectors[inverse(order)]


def csr_arrays(matrix: csr_array) -> tuple[IntArray, IntArray, FloatArray]:
    """A sparse matrix as the kernels take it."""
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data


def _solved(triangle: csr_array, direction: int, sides: csr_array) -> Iterator[csr_array]:
    (indptr, index, value), done = csr_arrays(sides), 0
    while done < sides.shape[0]:
        ends, found, values = sparse_solve(*csr_arrays(triangle), direction, indptr[done:], index, value, _BATCH)
        yield csr_array((values, found, ends), shape=(len(ends) - 1, sides.shape[1]))
        done += len(ends) - 1
