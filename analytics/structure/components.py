"""Strongly connected components, the parents among them, and the states that reach no sensor."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, IntArray
from reobserve.analytics.model.matrices import sparse_matrix, tidy
from reobserve.analytics.structure.compiled import kernel, prefetch


@dataclass(frozen=True, eq=False)
class Components:
    """`of[state]` numbers its SCC, and `exits[scc]` counts the edges that leave it.

    A *parent* SCC has no exit. Nothing outside depends on it, so only a sensor inside can observe it.
    """

    of: IntArray
    exits: IntArray
    is_parent: BoolArray
    parent_states: IntArray

    def members(self, chosen: BoolArray) -> IntArray:
        """The states of the marked parent SCCs."""
        if not np.any(chosen & self.is_parent):
            return self.parent_states[:0]
        return self.parent_states[chosen[self.of[self.parent_states]]]

    def unreached(self, A: csr_array, read: BoolArray) -> IntArray:
        """The states with no path to an SCC that is read, sorted. The search touches only those states."""
        if not read.any():
            return np.arange(len(self.of), dtype=np.int32)
        seeds = self.members(~read)
        return np.sort(_upstream(A.indptr, A.indices, self.of, self.exits, read, seeds)) if len(seeds) else seeds


def strong_components(A: csr_array) -> Components:
    """The SCCs of the digraph whose edge j → i is `A[i, j]`. Linear in the number of edges."""
    return Components(*_pearce(A.indptr, A.indices))


def connected(links: csr_array) -> IntArray:
    """Number the connected components of a square pattern, whatever the directions of its entries."""
    return strong_components(tidy(csr_array(links + links.T))).of


def condensation(A: csr_array, scc: IntArray) -> csr_array:
    """The digraph of the SCCs that `scc` numbers, in the form of A. An entry counts the edges between two of them."""
    targets, sources, count = np.repeat(scc, np.diff(A.indptr)), scc[A.indices], int(scc.max(initial=-1)) + 1
    between = targets != sources
    return sparse_matrix(targets[between], sources[between], 1.0, (count, count))


@kernel
def _pearce(indptr: IntArray, sources: IntArray) -> tuple[IntArray, IntArray, BoolArray, IntArray]:
    # Pearce's one-array form of Tarjan's algorithm, run against the edges. `rank` holds a state's lowest known visit
    # number while it is open, then its component, counted down from n so as to exceed every visit number in use.
    # SciPy has the same algorithm, but holds the GIL, which would keep the matching from running beside it.
    n = len(indptr) - 1
    rank = np.zeros(n, dtype=np.int32)
    path = np.empty((n, 3), dtype=np.int32)
    waiting = np.empty(n, dtype=np.int32)
    exits = np.zeros(n, dtype=np.int32)
    visit, component, waiting_count = 1, n, 0
    for origin in range(n):
        if rank[origin]:
            continue
        state, edge, own, depth = origin, indptr[origin], visit, 0
        rank[state] = visit
        visit += 1
        while depth >= 0:
            if edge < indptr[state + 1]:
                source = sources[edge]
                if rank[source] == 0:
                    path[depth, 0], path[depth, 1], path[depth, 2] = state, edge, own
                    state, edge, own, depth = source, indptr[source], visit, depth + 1
                    rank[state] = visit
                    visit += 1
                    for ahead in range(edge, indptr[state + 1]):
                        prefetch(rank, sources[ahead])
                        prefetch(sources, indptr[sources[ahead]])
                    continue
                if rank[source] > component:
                    exits[n - rank[source]] += 1
                elif rank[source] < rank[state]:
                    rank[state] = rank[source]
                edge += 1
                continue
            if rank[state] == own:
                while waiting_count and rank[waiting[waiting_count - 1]] >= own:
                    waiting_count -= 1
                    rank[waiting[waiting_count]] = component
                rank[state] = component
                component -= 1
                visit = own
            else:
                waiting[waiting_count] = state
                waiting_count += 1
            depth -= 1
            if depth >= 0:
                state, edge, own = path[depth, 0], path[depth, 1], path[depth, 2]
    is_parent, in_parents = exits[: n - component] == 0, 0
    for state in range(n):
        rank[state] = n - rank[state]
        waiting[in_parents] = state
        in_parents += is_parent[rank[state]]
    return rank, exits[: n - component], is_parent, waiting[:in_parents].copy()


@kernel
def _upstream(
    indptr: IntArray,
    sources: IntArray,
    component: IntArray,
    exits: IntArray,
    read: BoolArray,
    seeds: IntArray,
) -> IntArray:
    # An unread SCC is unreached once all of its exits lead to unreached states.
    closed_exits = np.zeros(len(exits), dtype=np.int32)
    lost = np.zeros(len(component), dtype=np.bool_)
    queue = np.empty(len(component), dtype=np.int32)
    head, tail = 0, len(seeds)
    for position in range(tail):
        queue[position] = seeds[position]
        lost[seeds[position]] = True
    while head < tail:
        state = queue[head]
        head += 1
        for edge in range(indptr[state], indptr[state + 1]):
            source = sources[edge]
            scc = component[source]
            closed_exits[scc] += scc != component[state]
            if closed_exits[scc] == exits[scc] and not read[scc] and not lost[source]:
                lost[source] = True
                queue[tail] = source
                tail += 1
    return queue[:tail].copy()
