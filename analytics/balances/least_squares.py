"""Sparse weighted least squares: a multifrontal QR factorisation, and Takahashi's recurrence for the variances.

The normal equations would square a condition number that short lines and chains of injections already make large.
Rotations also bear rows of very different weights, so an exact balance is a row with almost no noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.balances.factors import csr_arrays
from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.matrices import moved
from reobserve.analytics.numerics.elimination import sparse_lu
from reobserve.analytics.structure.compiled import kernel


@dataclass(frozen=True, eq=False)
class Ordering:
    """A minimum-degree `position` for each state, and the pattern that R then has."""

    position: IntArray
    pattern: csr_array

    @classmethod
    def of(cls, S: csr_array) -> Ordering:
        """SuperLU finds both, from a matrix with the pattern of Sᵀ S in whose factors nothing can cancel."""
        ones = csr_array((np.ones(S.nnz), S.indices, S.indptr), shape=S.shape)
        links = ones.T @ ones
        lu = sparse_lu(diags_array(links.sum(axis=0) + 1e-6) - links, 0.0, "MMD_AT_PLUS_A")
        position, pattern = lu.perm_c.astype(np.int32), csr_array(lu.L.T)
        pattern.sort_indices()
        return cls(position, pattern)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The solutions of S x = z + e, for each column z of `sides`. The rows' errors e are independent.

    `noise` has their standard deviations, none of them 0. S must determine every state.
    """

    S: csr_array
    noise: FloatArray
    ordering: Ordering
    sides: FloatArray

    @cached_property
    def estimates(self) -> FloatArray:
        """A column of states for each side."""
        from scipy.sparse.linalg import spsolve_triangular

        R, rotated = self._factorised
        return np.asarray(spsolve_triangular(R, rotated, lower=False)[self.ordering.position])

    @property
    def variances(self) -> FloatArray:
        """The variance of each state's estimate."""
        return np.asarray(np.maximum(self._covariance.diagonal()[self.ordering.position], 0))

    def variances_of(self, rows: csr_array) -> FloatArray:
        """The variance of the estimate of each row times x. The rows' entries must be within the ordering's."""
        h, Z = self._moved(rows), self._covariance
        return np.asarray((h @ (2 * Z - eye_array(Z.shape[0]) * Z.diagonal())).multiply(h).sum(axis=1))

    @cached_property
    def _factorised(self) -> tuple[csr_array, FloatArray]:
        A, pattern = self._moved(diags_array(1 / self.noise) @ self.S), self.ordering.pattern
        rows = np.flatnonzero(np.diff(A.indptr))
        leftmost = A.indices[A.indptr[rows]]
        rows = rows[np.argsort(leftmost, kind="stable")]
        ends = np.cumsum(np.bincount(leftmost, minlength=A.shape[1]), dtype=np.int32)
        sides = np.ascontiguousarray(self.sides[rows] / self.noise[rows, None])
        start, index, _ = csr_arrays(pattern)
        values, rotated = _rotate(start, index, *csr_arrays(A[rows]), ends, sides)
        if not values[pattern.indptr[:-1]].all():
            raise ReobserveError("the balances are singular to working precision. Check their smallest coefficients.")
        return csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape), rotated

    @cached_property
    def _covariance(self) -> csr_array:
        R = self._factorised[0]
        return csr_array((_takahashi(*csr_arrays(R)), R.indices, R.indptr), shape=R.shape)

    def _moved(self, rows: csr_array) -> csr_array:
        return moved(rows, None, self.ordering.position, rows.shape)


@kernel
def _rotate(
    start: IntArray,
    index: IntArray,
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    ends: IntArray,
    sides: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """R's entries and Qᵀ `sides`, by Liu's row merging. The rows before `ends[k]` begin in the columns up to k.

    Each column has a dense triangle, its front, into which its own rows and its children's fronts are rotated.
    """
    size, extra = len(ends), sides.shape[1]
    R, rotated, nothing = np.zeros(len(index)), np.zeros((size, extra)), np.zeros((0, 0))
    fronts = [nothing for _ in range(size)]
    child, sibling, slot = np.full(size, -1), np.full(size, -1), np.zeros(size, dtype=np.int32)
    row = 0
    for step in range(size):
        count, heir, other = start[step + 1] - start[step], -1, child[step]
        while other >= 0:
            heir = other if start[other + 1] - start[other] == count + 1 else heir
            other = sibling[other]
        # A child with the same columns hands its front on, of which the last `count` rows are still in use.
        front = fronts[heir] if heir >= 0 else np.zeros((count, count + extra))
        side, first, work = len(front), len(front) - count, np.zeros(front.shape[1])
        for at in range(count):
            slot[index[start[step] + at]] = first + at
        other, line = child[step], 1
        while other >= 0 or row < ends[step]:
            if other >= 0:
                block, width = fronts[other], start[other + 1] - start[other]
                if other == heir or line == width:
                    fronts[other] = nothing
                    other, line = sibling[other], 1
                    continue
                skip, line = len(block) - width, line + 1
                source = block[skip + line - 1]
                if source[skip + line - 1] == 0:
                    continue
                for at in range(line - 1, width):
                    work[slot[index[start[other] + at]]] = source[skip + at]
                for at in range(extra):
                    work[side + at] = source[len(block) + at]
            else:
                for at in range(indptr[row], indptr[row + 1]):
                    work[slot[indices[at]]] = data[at]
                for at in range(extra):
                    work[side + at] = sides[row, at]
                row += 1
            for column in range(first, side):
                if work[column] != 0:
                    kept, moving = front[column, column:], work[column:]
                    length = np.sqrt(kept[0] ** 2 + moving[0] ** 2)
                    if length > 0:
                        cosine, sine = kept[0] / length, moving[0] / length
                        for at in range(len(kept)):
                            a, b = kept[at], moving[at]
                            kept[at], moving[at] = cosine * a + sine * b, cosine * b - sine * a
                    moving[0] = 0
        for at in range(count):
            R[start[step] + at] = front[first, first + at]
        for at in range(extra):
            rotated[step, at] = front[first, side + at]
        if count > 1:
            parent = index[start[step] + 1]
            fronts[step], sibling[step], child[parent] = front, child[parent], step
    return R, rotated


@kernel
def _takahashi(start: IntArray, index: IntArray, R: FloatArray) -> FloatArray:
    """The entries of (Rᵀ R)⁻¹ on the pattern of R, from its last row to its first."""
    Z, slot = np.zeros(len(R)), np.full(len(start), -1, dtype=np.int32)
    for step in range(len(start) - 2, -1, -1):
        diagonal, end = start[step], start[step + 1]
        for at in range(diagonal + 1, end):
            slot[index[at]] = at
        for at in range(diagonal + 1, end):
            entry, left = start[index[at]], end - at - 1
            total = R[at] * Z[entry]
            # The rest of this row's pattern lies within that of the later row, in the same order.
            while left:
                entry += 1
                to = slot[index[entry]]
                if to >= 0:
                    total += R[to] * Z[entry]
                    Z[to] += R[at] * Z[entry]
                    left -= 1
            Z[at] += total
        Z[diagonal] = 1 / R[diagonal] ** 2
        for at in range(diagonal + 1, end):
            Z[at] /= -R[diagonal]
            Z[diagonal] -= R[at] * Z[at] / R[diagonal]
            slot[index[at]] = -1
    return Z
