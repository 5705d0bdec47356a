"""Shortest paths by delay: which states are near enough to a site for a sensor there to cover them.

With no bound on the delay, near means that there is a path at all. No search keeps a row for every pair of states.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from inspect import unwrap

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.compiled import INTERPRET_BELOW, kernel
from reobserve.analytics.structure.components import connected, strong_components
from reobserve.analytics.structure.matching import Pattern as Pattern

NOBODY = -1
# A sum of delays that equals the bound must not miss it by rounding.
_ROUNDING = 1 + 1e-9
_UNLIMITED, _INTERPRETED_STEPS = 2**62, 200_000


@dataclass(frozen=True, eq=False)
class Nearness:
    """Searches from a site against the edges. Row i of `delays` holds the edges into state i, zeros too.

    With several `scenarios`, such as starting hours, `delays` is block diagonal with one graph for each. A site is
    still a state, and is searched from in every block. Weights and results then have an entry for each row.
    """

    delays: csr_array
    within: float
    scenarios: int = 1
    # The weight to give a covered state. With no bound on the delay it is NaN, which stops a search there, since
    # everything upstream of a covered state is covered too.
    settled: float = 0.0

    @cached_property
    def reversed(self) -> Nearness:
        """Searches along the edges: from a state to the sites that cover it."""
        return Nearness(self.delays.T.tocsr(), self.within, self.scenarios, self.settled)

    def near(self, sites: IntArray) -> BoolArray:
        """Mark the states that are near any of the sites."""
        count = self.delays.shape[0]
        together = Pattern(np.array([0, len(sites)], dtype=np.int32), sites)
        _, start, members = self._search(together, np.ones(count), count + 1, _UNLIMITED, keep=True)
        return marked(count, members[: start[-1]])

    def sites_near(self, targets: IntArray) -> BoolArray:
        """Mark the sites that any of these states is near, in any scenario."""
        return np.asarray(self.reversed.near(targets).reshape(self.scenarios, -1).any(axis=0))

    def sums(self, sites: IntArray, weight: FloatArray, steps: int = _UNLIMITED) -> FloatArray:
        """The weight near each site, or near the first so many if the steps run out. NaN stops a search at a state."""
        return self._search(_singly(sites), weight, 0, steps, keep=False)[0]

    def members(self, sites: IntArray, weight: FloatArray, most: int, steps: int = _UNLIMITED) -> Pattern | None:
        """A row for each site with the states of some weight near it. None if that is over `most` entries, or slow."""
        room = min(most, len(sites) * int(np.count_nonzero(weight > 0)))
        sums, start, members = self._search(_singly(sites), weight, room + 1, steps, keep=True)
        return Pattern(start, members[: start[-1]]) if len(sums) == len(sites) else None

    def guards(self, sites: IntArray, owners: IntArray) -> tuple[IntArray, IntArray]:
        """For each state, two different owners of sites that it is near, or `NOBODY` in place of one or both."""
        delays, sites, owners = self.delays, self._in_every_scenario(sites), np.repeat(owners, self.scenarios)
        return _two_nearest(delays.indptr, delays.indices, delays.data, self.within * _ROUNDING, sites, owners)

    @cached_property
    def instant(self) -> csr_array:
        """The edges that take no time."""
        instant = csr_array(
            (self.delays.data == 0, self.delays.indices.copy(), self.delays.indptr.copy()), self.delays.shape
        )
        instant.eliminate_zeros()
        return instant

    @cached_property
    def twins(self) -> IntArray:
        """Number the groups of states with no delay between them either way. No edge leads to a lower number."""
        return strong_components(self.instant).of

    def best_downstream(self, value: FloatArray) -> FloatArray:
        """For each state, the least value outside its twins that it leads to with no delay, or infinity."""
        order = np.argsort(-self.twins, kind="stable").astype(np.int32)
        return _least_after(self.instant.indptr, self.instant.indices, self.twins, order, value)[self.twins]

    def _search(
        self, groups: Pattern, weight: FloatArray, room: int, steps: int, keep: bool
    ) -> tuple[FloatArray, IntArray, IntArray]:
        # Many searches of a small graph repay compiled code too, and the size of `members` tells the kernel so.
        room = max(room, min(len(groups) * len(weight) // 4, INTERPRET_BELOW))
        delays, members = self.delays, np.empty(room, dtype=np.int32)
        graph = delays.indptr, delays.indices, delays.data, self.within * _ROUNDING
        first, sites = groups.indptr * np.int32(self.scenarios), self._in_every_scenario(groups.indices)
        if "numba" not in sys.modules and delays.nnz + len(weight) < INTERPRET_BELOW:
            # Most searches of a small graph end in less time than Numba takes to load.
            sums, start = unwrap(_balls)(*graph, first, sites, weight, members, keep, min(steps, _INTERPRETED_STEPS))
            if len(sums) == len(groups):
                return sums, start, members
        sums, start = _balls(*graph, first, sites, weight, members, keep, steps)
        return sums, start, members

    def _in_every_scenario(self, sites: IntArray) -> IntArray:
        count = self.delays.shape[0]
        return (sites[:, None] + np.arange(0, count, count // self.scenarios)).astype(np.int32).ravel()


def nearness(system: System) -> Nearness:
    """By the system's own delays and bound. With no bound, no edge takes any time."""
    A, within, graph = system.A, system.within, system.graph
    if within is None:
        return kept(graph, "reach", lambda: by_paths(A))

    def by_delays() -> Nearness:
        return Nearness(csr_array((np.array(graph.delay), A.indices, A.indptr), A.shape), within)

    return kept(graph, "nearness", by_delays, within)


def by_paths(A: csr_array) -> Nearness:
    """Searches with no bound, in which a state is near every site that it has a path to."""
    return Nearness(csr_array((np.zeros(A.nnz), A.indices, A.indptr), A.shape), 0.0, settled=np.nan)


def sites_of(system: System) -> IntArray:
    """Number the sites: states that edges with no delay join, such as a bus's angle and frequency, are one."""
    edges, instant = system.A.tocoo(), indices(np.asarray(system.graph.delay) == 0)
    joined = csr_array((np.ones(len(instant)), (edges.row[instant], edges.col[instant])), shape=edges.shape)
    return connected(joined)


def _singly(sites: IntArray) -> Pattern:
    return Pattern(np.arange(len(sites) + 1, dtype=np.int32), sites.astype(np.int32))


@kernel
def _balls(
    indptr: IntArray,
    sources: IntArray,
    delay: FloatArray,
    within: float,
    first: IntArray,
    sites: IntArray,
    weight: FloatArray,
    members: IntArray,
    keep: bool,
    steps: int,
) -> tuple[FloatArray, IntArray]:
    # Dijkstra's search from each group of sites. States at the distance being searched skip the heap.
    sums, start = np.zeros(len(first) - 1), np.zeros(len(first), dtype=np.int32)
    distance = np.full(len(weight), np.inf)
    queue = np.empty(len(weight), dtype=np.int32)
    for group in range(len(sums)):
        further, level, head, tail, kept = [(np.inf, np.int64(0))], 0.0, 0, 0, start[group]
        for site in sites[first[group] : first[group + 1]]:
            if distance[site] > 0:
                distance[site], queue[tail] = 0.0, site
                tail += 1
        while head < tail:
            state = queue[head]
            head += 1
            if weight[state] > 0:
                sums[group] += weight[state]
                if keep:
                    if kept + 1 == len(members):
                        return sums[:group], start
                    members[kept] = state
                    kept += 1
            if not np.isnan(weight[state]):
                steps -= 1 + int(indptr[state + 1] - indptr[state])
                for edge in range(indptr[state], indptr[state + 1]):
                    source, total = np.int64(sources[edge]), level + delay[edge]
                    if total <= within and total < distance[source]:
                        distance[source] = total
                        if total > level:
                            heappush(further, (total, source))
                        else:
                            queue[tail] = source
                            tail += 1
            while head == tail and len(further) > 1:
                level, source = heappop(further)
                if level == distance[source]:
                    queue[tail] = source
                    tail += 1
        distance[queue[:tail]], start[group + 1] = np.inf, kept
        if steps < 0:
            return sums[: group + 1], start
    return sums, start


@kernel
def _two_nearest(
    indptr: IntArray, sources: IntArray, delay: FloatArray, within: float, sites: IntArray, owners: IntArray
) -> tuple[IntArray, IntArray]:
    # Dijkstra's search with two labels to a state. An owner that is third somewhere is third or worse behind it too.
    first = np.full(len(indptr) - 1, NOBODY, dtype=np.int32)
    second = first.copy()
    further = [(np.inf, np.int64(0), np.int64(0))]
    here = [(np.int64(sites[each]), np.int64(owners[each])) for each in range(len(sites))]
    level = 0.0
    while len(here) or len(further) > 1:
        if len(here):
            state, owner = here.pop()
        else:
            level, state, owner = heappop(further)
        if first[state] == owner or second[state] != NOBODY:
            continue
        if first[state] == NOBODY:
            first[state] = owner
        else:
            second[state] = owner
        for edge in range(indptr[state], indptr[state + 1]):
            source, total = np.int64(sources[edge]), level + delay[edge]
            if total <= within and first[source] != owner and second[source] == NOBODY:
                if total > level:
                    heappush(further, (total, source, owner))
                else:
                    here.append((source, owner))
    return first, second


@kernel
def _least_after(
    indptr: IntArray, sources: IntArray, group: IntArray, order: IntArray, value: FloatArray
) -> FloatArray:
    least = np.full(len(value), np.inf)
    own = np.full(len(value), np.inf)
    for state in order:
        own[group[state]] = min(own[group[state]], value[state])
    for state in order:
        best = min(own[group[state]], least[group[state]])
        for source in sources[indptr[state] : indptr[state + 1]]:
            if group[source] != group[state]:
                least[group[source]] = min(least[group[source]], best)
    return least
