"""Structural functional observability: exactly which of the reached states can be estimated.

The generic rank of the observability matrix is the most reached states that disjoint cycles and paths into sensors can
cover (Hosoe 1980). That is an assignment of states to the rows of [A; H], in which a state may opt out by taking its
own row at cost 1. A state can be estimated when one more sensor on it leaves that rank as it is (Zhang, Fernando and
Darouach, arXiv 2307.08923). What such a sensor would save is the state's least dual price, and the Hungarian method
raises prices no further than it must. So one assignment answers for every state.
"""

from heapq import heappop, heappush

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, IntArray, indices
from reobserve.analytics.structure.compiled import kernel
from reobserve.analytics.structure.kernels import FREE
from reobserve.analytics.structure.matching import Bipartite, Pattern

# Past so many states the assignment is not tried, and past so many steps it is given up: it can be quadratic.
EXACT_STATES = 200_000
_MOST_STEPS = 10**8
# A phase takes linear time and raises prices by only 1, so the last few free columns, and long paths, go one by one.
_TOGETHER_FROM, _MOST_PHASES = 20, 12


class Assignment:
    """[A; H] with every installed sensor, and a maximum matching from which each what-if starts."""

    def __init__(self, A: csr_array, H: csr_array) -> None:
        self._graph = Bipartite.of(Pattern(A.indptr, A.indices).above(Pattern(H.indptr, H.indices)), A.shape[0])
        self._mate = self._graph.maximum_matching()

    def hidden(self, reached: BoolArray, working: BoolArray, added: IntArray) -> BoolArray | None:
        """Mark the reached states that cannot be estimated, given new sensors on `added`. None if it takes too long."""
        graph, mate, usable = self._graph, self._mate.copy(), np.concatenate([reached, reached, working])
        usable[added] = False
        mate[(mate != FREE) & ~(usable & usable[mate])] = FREE
        price = np.zeros(len(mate), dtype=np.int32)
        self._raise_together(mate, usable, price)
        finished = _hungarian(graph.start, graph.neighbours, mate, usable, price, graph.columns, _MOST_STEPS)
        return price[: graph.columns] > 0 if finished else None

    def _raise_together(self, mate: IntArray, usable: BoolArray, price: IntArray) -> None:
        """The primal-dual method: match along the edges that cost nothing, then raise by 1 all that free columns reach.

        In a tangled graph prices stay low, and thousands of free columns would each search the same part.
        """
        graph, columns = self._graph, self._graph.columns
        for _ in range(_MOST_PHASES):
            free = indices((mate[:columns] == FREE) & usable[:columns])
            if len(free) < _TOGETHER_FROM:
                return
            tight = Bipartite(*_tight(graph.start, graph.neighbours, usable, price, columns), columns)
            tight.augment(mate, free, usable)
            contested = tight.reach(mate, free[mate[free] == FREE])
            price[contested] += 1
            price[mate[contested[mate[contested] != FREE]]] += 1


@kernel
def _tight(
    start: IntArray, neighbours: IntArray, usable: BoolArray, price: IntArray, columns: int
) -> tuple[IntArray, IntArray]:
    # For each column, the rows that it can take at no cost, its own among them if opting out is free. Rows get no list.
    kept_start = np.zeros(len(start), dtype=np.int32)
    kept = np.empty(start[columns] + columns + 1, dtype=np.int32)
    count = 0
    for column in range(columns):
        for edge in range(start[column], start[column + 1]):
            kept[count] = row = int(neighbours[edge])
            count += usable[row] & (price[row] == price[column])
        kept[count] = row = columns + column
        count += usable[row] & (price[row] + 1 == price[column])
        kept_start[column + 1] = count
    kept_start[columns + 1 :] = count
    return kept_start, kept


@kernel
def _hungarian(
    start: IntArray, neighbours: IntArray, mate: IntArray, usable: BoolArray, price: IntArray, columns: int, steps: int
) -> bool:
    # Each free column takes a shortest alternating path to a free row. Taking a row costs its price less the column's,
    # and 1 more to opt out. Rows at the distance being searched wait in `near`, and those further off in a heap.
    far = np.iinfo(np.int32).max
    distance = np.full(len(mate), far, dtype=np.int32)
    came_from = np.empty(len(mate), dtype=np.int32)
    near = np.empty(len(mate), dtype=np.int32)
    for root in range(columns):
        if mate[root] != FREE or not usable[root]:
            continue
        further, column, level, head, tail, end = [(far, 0)], root, 0, 0, 0, FREE
        while end == FREE:
            steps -= 1 + start[column + 1] - start[column]
            for edge in range(start[column], start[column + 1] + 1):
                opts_out = edge == start[column + 1]
                row = columns + column if opts_out else int(neighbours[edge])
                total = level + int(opts_out) + int(price[row]) - int(price[column])
                if usable[row] and total < distance[row]:
                    distance[row], came_from[row] = total, column
                    if total > level:
                        heappush(further, (total, row))
                    elif mate[row] == FREE:
                        end = row
                        break
                    else:
                        near[tail] = row
                        tail += 1
            while end == FREE and head == tail:
                total, row = heappop(further)
                if total == distance[row]:
                    level, near[tail] = total, row
                    tail += 1
                    end = row if mate[row] == FREE else FREE
            if end == FREE:
                column = int(mate[near[head]])
                head += 1
        price[root] += level
        for row in near[:head]:
            price[row] += level - distance[row]
            price[mate[row]] += level - distance[row]
        distance[near[:tail]] = far
        for _, row in further:
            distance[row] = far
        distance[end] = far
        while end != FREE:
            column = int(came_from[end])
            mate[end] = column
            mate[column], end = end, int(mate[column])
        if steps < 0:
            return False
    return True
