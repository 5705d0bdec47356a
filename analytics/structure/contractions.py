"""The underdetermined part of A, where the paper's contractions lie and α-sensors are needed.

Every other column is covered by rows that touch none of this part. So the rank of [A; H], for any H, is settled here,
on a graph that is usually much smaller than the system.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import IntArray, indices, numbering
from reobserve.analytics.structure.components import strong_components
from reobserve.analytics.structure.kernels import FREE, first_fit
from reobserve.analytics.structure.matching import Bipartite, Pattern

NO_ROWS = Pattern(np.zeros(1, dtype=np.int32), np.zeros(0, dtype=np.int32))


@dataclass(frozen=True, eq=False)
class Core:
    """The underdetermined `states` as columns, and the `rows` of A that touch them.

    Row r is matched to column `matched[r]`. `column[state]` is a state's column here, or −1.
    """

    states: IntArray
    column: IntArray
    rows: Pattern
    matched: IntArray

    @property
    def unmatched(self) -> int:
        """How many columns of A every maximum matching leaves free."""
        return len(self.states) - len(self.rows)

    def stacked(self, sensors: Pattern) -> tuple[Bipartite, IntArray]:
        """The graph of [A; H] on this part, with the sensors as its last vertices, and a matching that uses none."""
        graph = Bipartite.of(self.rows.above(sensors.restricted(self.column)), len(self.states))
        mate = np.full(len(graph), FREE, dtype=np.int32)
        rows = np.arange(graph.columns, graph.columns + len(self.rows), dtype=np.int32)
        mate[rows], mate[self.matched] = self.matched, rows
        return graph, mate

    @cached_property
    def _alone(self) -> tuple[Bipartite, IntArray]:
        return self.stacked(NO_ROWS)

    @cached_property
    def label(self) -> IntArray:
        """Number each state's connected component of this part, or give −1. It is the same for every matching."""
        graph, _ = self._alone
        ones = np.ones(len(graph.neighbours), dtype=bool)
        both_ways = csr_array((ones, graph.neighbours, graph.start), shape=(len(graph), len(graph)))
        label = np.full(len(self.column), -1, dtype=np.int32)
        label[self.states] = strong_components(both_ways).of[: graph.columns]
        return label

    def unmatched_states(self) -> IntArray:
        """The states that one maximum matching leaves free. Another matching would leave others."""
        graph, mate = self._alone
        return self.states[graph.free_columns(mate)]

    def contraction(self, state: int) -> IntArray:
        """The paper's Algorithm 1: all that alternating paths reach from a state, once a matching leaves it free.

        Empty for a state that every maximum matching covers. The set depends on the matching, and all such sets
        together can be quadratic in size, so they are computed on demand.
        """
        graph, mate = self._alone[0], self._alone[1].copy()
        root = self.column[state : state + 1]
        if root[0] < 0:
            return root[:0]
        graph.take(mate, root, np.arange(graph.columns, dtype=np.int32))
        return self.states[np.sort(graph.reach(mate, root))]


def underdetermined_part(A: csr_array) -> Core:
    """Match A's rows to its columns, and keep what alternating paths reach from the free columns."""
    n = A.shape[0]
    settled, without_edges = first_fit(A.indptr, A.indices)
    if settled:
        return Core(without_edges, numbering(n, without_edges), NO_ROWS, NO_ROWS.indices)
    pattern = Pattern(A.indptr, A.indices)
    graph = Bipartite.of(pattern, n)
    mate = graph.maximum_matching()
    states = graph.deficient(mate)
    column = numbering(n, states)
    matched = indices(mate[states] != FREE)
    return Core(states, column, pattern.restricted(column, mate[states[matched]] - np.int32(n)), matched)
