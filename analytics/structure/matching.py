"""Maximum matchings between the rows and the columns of a sparse pattern.

A maximum matching is one choice among many. Its size and the columns that `deficient` finds are the same for all.
SciPy's matching takes exponential time on layered graphs and NetworkX's recurses, so neither is used.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, IntArray, indices
from reobserve.analytics.structure import kernels
from reobserve.analytics.structure.kernels import FREE


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which columns each row holds, in CSR form."""

    indptr: IntArray
    indices: IntArray

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def restricted(self, renumber: IntArray, rows: IntArray | None = None) -> Pattern:
        """Some or all rows, over the columns that `renumber` gives a new number."""
        rows = np.arange(len(self), dtype=np.int32) if rows is None else rows
        return Pattern(*kernels.restricted(self.indptr, self.indices, rows, renumber))

    def above(self, other: Pattern) -> Pattern:
        """These rows, then the other's."""
        indptr = np.concatenate([self.indptr, other.indptr[1:] + self.indptr[-1]])
        return Pattern(indptr, np.concatenate([self.indices, other.indices]))

    def matrix(self, columns: int) -> csr_array:
        """The pattern as a matrix of ones."""
        return csr_array((np.ones(len(self.indices)), self.indices, self.indptr), (len(self), columns))

    @classmethod
    def of_groups(cls, group: IntArray, members: IntArray) -> Pattern:
        """One row for each distinct group, in ascending order, holding its members."""
        order = np.argsort(group, kind="stable")
        firsts = np.unique(group[order], return_index=True)[1]
        return cls(np.append(firsts, len(order)).astype(np.int32), members[order])


@dataclass(frozen=True, eq=False)
class Bipartite:
    """A pattern as a graph whose vertices are its columns, then its rows. A matching is the array of their mates."""

    start: IntArray
    neighbours: IntArray
    columns: int

    @classmethod
    def of(cls, pattern: Pattern, columns: int) -> Bipartite:
        """The graph of a pattern with this many columns."""
        return cls(*kernels.both_ways(pattern.indptr, pattern.indices, columns), columns)

    def __len__(self) -> int:
        return len(self.start) - 1

    def maximum_matching(self) -> IntArray:
        """A Karp–Sipser start, finished by multi-source augmenting search: near linear in practice, O(V E) at worst."""
        mate, guessed = kernels.karp_sipser(self.start, self.neighbours, self.columns)
        free = indices(guessed & (mate == FREE))
        # Searches from the side with fewer free vertices mostly succeed, and so stop early.
        roots = min(free[free < self.columns], free[free >= self.columns], key=len)
        self.augment(mate, roots, guessed)
        return mate

    def augment(self, mate: IntArray, roots: IntArray, usable: BoolArray) -> None:
        """Grow a matching in place from free roots on one side. No matched vertex becomes free."""
        if len(roots):
            kernels.augment(self.start, self.neighbours, mate, roots, usable)

    def free_columns(self, mate: IntArray) -> IntArray:
        """The columns that a matching leaves uncovered."""
        return indices(mate[: self.columns] == FREE)

    def reach(self, mate: IntArray, roots: IntArray, most: int | None = None) -> IntArray:
        """The roots and all that alternating paths lead to on their side, or about the `most` that are found first."""
        if not len(roots):
            return roots
        return kernels.alternating_reach(self.start, self.neighbours, mate, roots, most or len(self))

    def deficient(self, mate: IntArray) -> IntArray:
        """The columns that some maximum matching leaves free, sorted: Dulmage–Mendelsohn's underdetermined part."""
        return np.sort(self.reach(mate, self.free_columns(mate)))

    def take(self, mate: IntArray, candidates: IntArray, deficient: IntArray) -> BoolArray:
        """Add to a maximum matching, in place, each candidate that raises its size. See `kernels.first_basis`."""
        if not len(candidates) or not len(deficient):
            return np.zeros(len(candidates), dtype=bool)
        return kernels.first_basis(self.start, self.neighbours, mate, candidates, deficient, self.columns)
