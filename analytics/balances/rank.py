"""Numerical observability of a static model: what the balances and meters determine, and what each meter is worth.

The balances, the states known without a meter, and the working meters are stacked and eliminated modulo a prime. That
needs no tolerance and does not depend on units. A random null vector errs with a chance of about n in 10¹⁵.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.balances.factors import Factors
from reobserve.analytics.balances.modular import PRIME, parallel_classes, residues, times
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.matrices import stacked, unit_rows
from reobserve.analytics.model.system import System, balances_of

# A group with more meters than this is eliminated afresh, since each meter takes another dense vector.
_LARGEST_GROUP = 24


@dataclass(frozen=True, eq=False)
class Rank:
    """`matrix` holds residues. From the row `first` on, each row is a meter."""

    matrix: csr_array
    first: int

    @classmethod
    def of(cls, system: System, working: BoolArray) -> Rank:
        """The stack of a static system, with the marked sensors."""
        M = kept(system.balances, "residues", lambda: _modular(balances_of(system).M))
        priors = unit_rows(with_priors(system), len(system.states))
        return cls(stacked(M, priors, _modular(system.H[indices(working)])), M.shape[0] + priors.shape[0])

    def reading(self, states: IntArray) -> Rank:
        """The same with one more meter on each of these states."""
        return Rank(stacked(self.matrix, unit_rows(states, self.matrix.shape[1])), self.first) if len(states) else self

    def without(self, meters: IntArray) -> Rank:
        """The same with fewer meters."""
        return Rank(self.matrix[np.delete(np.arange(self.matrix.shape[0]), self.first + meters)], self.first)

    @cached_property
    def factors(self) -> Factors:
        """The elimination."""
        return Factors.of(self.matrix)

    @cached_property
    def known(self) -> BoolArray:
        """Mark the states that can be estimated: those at which every solution of `matrix @ x = 0` is 0."""
        return np.asarray(self._null[:, 0] == 0)

    @cached_property
    def equivalent(self) -> IntArray:
        """Number the classes of unknown states. A meter on one state of a class wins exactly that class."""
        return parallel_classes(self._null)

    @cached_property
    def dependence(self) -> IntArray:
        """For each meter, −1 if nothing checks it, and else a number that only its critical set shares."""
        return parallel_classes(self.factors.left_null_vectors(2)[self.first :])

    def determines(self, H: csr_array) -> BoolArray:
        """Mark the sensors whose readings can be estimated, although the states in a sum may not be."""
        terms = times(_modular(H).data, self._null[H.indices, 0]).astype(np.int64).astype(object)
        return np.asarray(np.diff(np.append(0, np.cumsum(terms))[H.indptr]) % PRIME == 0, dtype=bool)

    def losses(self, group: IntArray, count: int) -> csr_array:
        """A row for each of `count` groups of meters, marking the known states that are lost with that whole group.

        `group` numbers each meter's, or is −1. A group lowers the rank if some combination c of its meters has no part
        in any dependence among the rows. A solution of `matrix @ x = c` is then a direction that goes dark with it.
        """
        sizes = np.bincount(group[group >= 0], minlength=count).astype(np.int32)
        members = indices((group >= 0) & (np.append(sizes, 0)[group] <= _LARGEST_GROUP))
        owners, lost = [NO_STATES], [NO_STATES]
        for large in indices(sizes > _LARGEST_GROUP).tolist():
            lost.append(indices(self.known & ~self.without(indices(group == large)).known))
            owners.append(np.full(len(lost[-1]), large, dtype=np.int32))
        c = self._unchecked(members, group[members], sizes)
        members, c = members[c != 0], c[c != 0]
        groups, row = np.unique(group[members], return_inverse=True)
        sides = csr_array((c, (row, self.first + members)), shape=(len(groups), self.matrix.shape[0]))
        for batch in self.factors.solutions(sides):
            dark = self.known[batch.indices]
            owners.append(np.repeat(groups[: batch.shape[0]], np.diff(batch.indptr))[dark])
            lost.append(batch.indices[dark])
            groups = groups[batch.shape[0] :]
        places = np.concatenate(owners), np.concatenate(lost)
        return csr_array((np.ones(len(places[0]), dtype=bool), places), shape=(count, len(self.known)))

    def spanned(self, group: IntArray, read: IntArray, states: IntArray) -> BoolArray:
        """A row for each group of new meters on the states `read`, marking those of `states` that it makes known.

        A group of k leaves unseen some combination of any k + 1 null vectors, and it wins the states where that is 0.
        """
        widths = np.bincount(group) + 1
        X, starts = self.factors.null_vectors(int(widths.max())), np.cumsum(widths) - widths
        row, column = np.nonzero((np.arange(X.shape[1]) < widths[group, None]) & (X[read] != 0))
        blocks = csr_array((X[read[row], column], (row, starts[group[row]] + column)), (len(read), widths.sum()))
        c, sums = Factors.of(blocks).null_vectors(1, seed=2)[:, 0], np.zeros((len(widths), len(states)))
        for each in range(X.shape[1]):
            wide = widths > each
            sums[wide] = (sums[wide] + times(c[starts[wide] + each, None], X[None, states, each])) % PRIME
        return np.asarray(sums == 0)

    def _unchecked(self, members: IntArray, group: IntArray, sizes: IntArray) -> FloatArray:
        """A random such combination for every group at once. A group of k meters needs k random dependences."""
        widths = sizes[group]
        Y = self.factors.left_null_vectors(int(widths.max(initial=1)))[self.first + members]
        row, column = np.nonzero((np.arange(Y.shape[1]) < widths[:, None]) & (Y != 0))
        places = row, (np.cumsum(sizes) - sizes)[group[row]] + column
        blocks = csr_array((Y[row, column], places), shape=(len(members), int(sizes.sum())))
        return Factors.of(blocks).left_null_vectors(1, seed=2)[:, 0]

    @cached_property
    def _null(self) -> FloatArray:
        return self.factors.null_vectors(2)


def with_priors(system: System) -> IntArray:
    """The states that are known, however roughly, without a meter."""
    return indices(np.isfinite(system.attributes.prior_noise))


def _modular(matrix: csr_array) -> csr_array:
    """The residues. A row with one entry says the same whatever its gain."""
    lengths, values = np.diff(matrix.indptr), np.ones(matrix.nnz)
    several = np.repeat(lengths > 1, lengths)
    if several.any():
        values[several] = residues(matrix.data[several])
    return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
