"""Which states to read: every single one that would do, and the cheapest set.

Several failures are one assignment problem (after Pequito, Kar and Aguiar, arXiv 1407.3327). Each column is covered by
a row of [A; H] at no cost, by a new sensor of its own, or by the one sensor that an unread parent SCC needs anyway, for
what that costs above the SCC's cheapest state. Without the SCCs a greedy pass is optimal. They are then added one at
a time, each by a shortest alternating path, which keeps the assignment optimal.
"""

from dataclasses import dataclass

import numpy as np

from reobserve.analytics.arrays import NO_STATES, FloatArray, IntArray, indices, marked, numbering
from reobserve.analytics.covering.prices import Prices
from reobserve.analytics.structure.compiled import kernel
from reobserve.analytics.structure.kernels import BOUGHT, FREE
from reobserve.analytics.structure.matching import Bipartite, Pattern
from reobserve.analytics.structure.observability import Observability


@dataclass(frozen=True, eq=False)
class LeastCostAssignment:
    """The `Observer` of a graph."""

    structure: Observability

    def completing(self, beside: IntArray) -> IntArray:
        """Every state on which one more sensor restores observability, given new sensors on the states `beside`.

        Empty when nothing is lost or one sensor is not enough.
        """
        components = self.structure.parts.components
        unread = self.structure.unread & ~marked(len(self.structure.unread), components.of[beside])
        mate = self.structure.mate_with(beside)
        deficit, sccs = len(self.structure.stack.graph.free_columns(mate)), np.count_nonzero(unread)
        if max(deficit, sccs) != 1:
            return NO_STATES
        if not deficit:
            return components.members(unread)
        deficient = (
            self.structure.parts.core.states[self.structure.stack.graph.deficient(mate)]
            if len(beside)
            else self.structure.deficient
        )
        return deficient[unread[components.of[deficient]]] if sccs else deficient

    def cheapest(self, prices: Prices) -> IntArray | None:
        """The cheapest states whose sensors together restore observability, sorted. None when no allowed set does."""
        components, core, graph = self.structure.parts.components, self.structure.parts.core, self.structure.stack.graph
        readers = prices.in_order(components.members(self.structure.unread))
        _, first, choices = np.unique(components.of[readers], return_index=True, return_counts=True)
        if len(first) < np.count_nonzero(self.structure.unread):
            return None
        forced, best = readers[first[choices == 1]], readers[first[choices > 1]]
        mate = self.structure.mate_with(forced)
        deficient = graph.deficient(mate) if len(forced) else self.structure.deficient_columns
        readers = readers[np.isin(core.column[readers], deficient)]

        if len(readers):
            bought = _coupled(self.structure, prices, mate, deficient, readers, best)
        else:
            bought = _greedy(graph, mate, deficient, core.column[prices.in_order(core.states[deficient])])
            bought = None if bought is None else core.states[bought]
        if bought is None:
            return None
        best = best[~np.isin(components.of[best], components.of[bought])]
        return np.sort(np.concatenate([forced, best, bought]))


def _greedy(graph: Bipartite, mate: IntArray, deficient: IntArray, candidates: IntArray) -> IntArray | None:
    taken = graph.take(mate, candidates, deficient)
    return None if np.any(mate[deficient] == FREE) else candidates[taken]


def _coupled(
    structure: Observability, prices: Prices, mate: IntArray, deficient: IntArray, readers: IntArray, best: IntArray
) -> IntArray | None:
    # The deficient part is matched afresh, so that ties do not depend on the matching that the caller happened to have.
    stack, scc = structure.stack.graph, structure.parts.components.of
    states, columns = structure.parts.core.states[deficient], len(deficient)
    rows = np.sort(mate[deficient][mate[deficient] >= 0])
    given = Pattern(stack.start, stack.neighbours).restricted(numbering(stack.columns, deficient), rows)
    extra = Pattern.of_groups(scc[readers], np.searchsorted(states, readers).astype(np.int32))
    graph = Bipartite.of(given.above(extra), columns)
    mate = np.concatenate([Bipartite.of(given, columns).maximum_matching(), np.full(len(extra), FREE, np.int32)])
    candidates = np.searchsorted(states, prices.in_order(states)).astype(np.int32)
    if _greedy(graph, mate, np.arange(columns, dtype=np.int32), candidates) is None:
        return None

    best = best[np.isin(scc[best], scc[readers])]
    last_resort = 1 + prices.cost[states[mate[:columns] == BOUGHT]].sum() + prices.cost[readers].sum()
    last_resort += prices.cost[best].sum() + prices.cost[states[candidates]].max()
    cost, floor = (prices.cost[chosen] + last_resort * prices.avoided(chosen) for chosen in (states, best))
    _share(graph.start, graph.neighbours, mate, cost, floor, 1e-13 * max(cost[candidates].max(), floor.max()))
    return states[indices((mate[:columns] == BOUGHT) | (mate[:columns] >= columns + len(given)))]


@kernel
def _share(
    start: IntArray, neighbours: IntArray, mate: IntArray, cost: FloatArray, floor: FloatArray, tolerance: float
) -> None:
    # The last rows are the SCCs', and covering a column costs such a row `cost[column] - floor[scc]`. A path from the
    # new row ends where a column's holder steps down. Giving a column back earns money, hence Bellman–Ford's queue.
    columns, first = len(cost), len(mate) - len(floor)
    distance = np.full(columns, np.inf)
    came_from = np.empty(columns, dtype=np.int32)
    queued = np.zeros(columns, dtype=np.bool_)
    queue = np.empty(columns + 1, dtype=np.int32)
    touched = np.empty(columns, dtype=np.int32)
    for new_row in range(first, len(mate)):
        row, so_far, best, end = new_row, 0.0, 2 * tolerance, FREE
        head = tail = touched_count = 0
        while True:
            for edge in range(start[row] if row >= 0 else 0, start[row + 1] if row >= 0 else 0):
                column = neighbours[edge]
                total = so_far + (cost[column] - floor[row - first] if row >= first else 0.0)
                if total < distance[column] - tolerance:
                    if distance[column] == np.inf:
                        touched[touched_count] = column
                        touched_count += 1
                    distance[column], came_from[column] = total, row
                    if not queued[column]:
                        queued[column], queue[tail] = True, column
                        tail = (tail + 1) % len(queue)
            # No path can save more than the sensor that this SCC would otherwise need.
            if head == tail or (end != FREE and best <= tolerance - floor[new_row - first]):
                break
            column = queue[head]
            head = (head + 1) % len(queue)
            queued[column], row = False, mate[column]
            held = cost[column] if row == BOUGHT else cost[column] - floor[row - first] if row >= first else 0.0
            so_far = distance[column] - held
            # At equal cost, only a path that saves a whole sensor is worth taking.
            if so_far < best - tolerance and (row == BOUGHT or (row >= first and so_far < -tolerance)):
                best, end = so_far, column
        if end != FREE and mate[end] >= 0:
            mate[mate[end]] = FREE
        while end != FREE:
            row = mate[end] = came_from[end]
            mate[row], end = end, mate[row]
        for position in range(touched_count):
            distance[touched[position]], queued[touched[position]] = np.inf, False
