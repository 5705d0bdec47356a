"""The loops of bipartite matching. None recurses, and each is polynomial in the worst case.

A graph is `start` and `neighbours`: vertex v touches `neighbours[start[v]:start[v + 1]]`. Columns come first and rows
after them. `mate[v]` is v's partner, FREE, or for a column BOUGHT: covered by a new sensor of its own.
"""

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray
from reobserve.analytics.structure.compiled import kernel, prefetch

FREE = -1
BOUGHT = -2
# A loop over a queue prefetches in three stages, each following the pointer that the one before it loaded.
_FAR, _MIDDLE, _NEAR = 12, 8, 4


@kernel
def both_ways(indptr: IntArray, indices: IntArray, columns: int) -> tuple[IntArray, IntArray]:
    """The bipartite graph of a CSR pattern."""
    rows, edges = len(indptr) - 1, len(indices)
    start = np.zeros(columns + rows + 1, dtype=np.int32)
    for edge in range(edges):
        start[indices[edge]] += 1
    for column in range(1, columns):
        start[column] += start[column - 1]
    neighbours = np.empty(2 * edges, dtype=np.int32)
    for row in range(rows - 1, -1, -1):
        start[columns + row] = edges + indptr[row]
        for edge in range(indptr[row], indptr[row + 1]):
            prefetch(start, indices[max(edge - 4 * _FAR, 0)])
            prefetch(neighbours, start[indices[max(edge - 2 * _FAR, 0)]] - 1)
            column = indices[edge]
            start[column] -= 1
            neighbours[start[column]] = columns + row
            neighbours[edges + edge] = column
    start[columns + rows] = 2 * edges
    return start, neighbours


@kernel
def restricted(indptr: IntArray, indices: IntArray, rows: IntArray, renumber: IntArray) -> tuple[IntArray, IntArray]:
    """The given rows of a CSR pattern with its columns renumbered, dropping those that become negative."""
    kept_indptr = np.zeros(len(rows) + 1, dtype=np.int32)
    kept = np.empty(len(indices), dtype=np.int32)
    count = 0
    for position in range(len(rows)):
        if position + _FAR < len(rows):
            prefetch(indptr, rows[position + _FAR])
            prefetch(indices, indptr[rows[position + _MIDDLE]])
            for edge in range(indptr[rows[position + _NEAR]], indptr[rows[position + _NEAR] + 1]):
                prefetch(renumber, indices[edge])
        for edge in range(indptr[rows[position]], indptr[rows[position] + 1]):
            kept[count] = renumber[indices[edge]]
            count += kept[count] >= 0
        kept_indptr[position + 1] = count
    return kept_indptr, kept[:count].copy()


@kernel
def first_fit(indptr: IntArray, indices: IntArray) -> tuple[bool, IntArray]:
    """Try to cover every column of a square pattern that has an entry, in one pass. If that works, give the others.

    Each row takes its diagonal or its first free column. That settles a system with self-loops, a chain or a lattice,
    and gives up within the first few rows on a tangled one.
    """
    empty, waiting, taken = 0, 1, 2
    state = np.zeros(len(indptr) - 1, dtype=np.uint8)
    for row in range(len(state)):
        choice = FREE
        for edge in range(indptr[row], indptr[row + 1]):
            column = indices[edge]
            if state[column] != taken:
                state[column] = waiting
                if choice == FREE or column == row:
                    choice = column
        if choice != FREE:
            state[choice] = taken
        elif indptr[row] < indptr[row + 1]:
            return False, indices[:0].copy()
    return not np.any(state == waiting), np.flatnonzero(state == empty).astype(np.int32)


@kernel
def karp_sipser(start: IntArray, neighbours: IntArray, columns: int) -> tuple[IntArray, BoolArray]:
    """A maximal matching in linear time, and the vertices that were still open when it first had to guess.

    Matching a vertex of degree 1 is never a mistake, so only among those open vertices can an augmenting path be left.
    """
    size = len(start) - 1
    mate = np.full(size, FREE, dtype=np.int32)
    # Side by side for each vertex: its degree, and the XOR of its open neighbours, which at degree 1 is the last one.
    state = np.empty(2 * size, dtype=np.int32)
    queue = np.empty((size + columns + 1, 2), dtype=np.int32)
    head = tail = scan = 0
    for vertex in range(size):
        others = 0
        for edge in range(start[vertex], start[vertex + 1]):
            others ^= neighbours[edge]
        state[2 * vertex], state[2 * vertex + 1] = start[vertex + 1] - start[vertex], others
        queue[tail, 0], queue[tail, 1] = vertex, others
        tail += state[2 * vertex] == 1
    guessed = np.zeros(size, dtype=np.bool_)
    exact = True
    while head < tail or scan < columns:
        if exact and head == tail:
            exact = False
            guessed = state[::2] > 0
        # Each forced match leads to the next. Guesses keep a few such chains going, so that there is work to prefetch.
        while not exact and tail - head <= _FAR and scan < columns:
            if state[2 * scan] > 0:
                queue[tail, 0], queue[tail, 1] = scan, neighbours[start[scan]]
                tail += 1
            scan += 1
        if head + _FAR < tail:
            prefetch(state, 2 * queue[head + _FAR, 0])
            prefetch(state, 2 * queue[head + _FAR, 1])
            prefetch(start, queue[head + _FAR, 1])
            prefetch(neighbours, start[queue[head + _MIDDLE, 1]])
            for edge in range(start[queue[head + _NEAR, 1]], start[queue[head + _NEAR, 1] + 1]):
                prefetch(state, 2 * neighbours[edge])
        if head == tail:
            break
        vertex, partner = queue[head, 0], queue[head, 1]
        head += 1
        if state[2 * vertex] <= 0:
            continue
        edge = start[vertex] if state[2 * partner] <= 0 else 0
        while state[2 * partner] <= 0:
            partner, edge = neighbours[edge], edge + 1
        mate[vertex], mate[partner] = partner, vertex
        ends = 1 if state[2 * vertex] == 1 else 2
        state[2 * vertex] = state[2 * partner] = 0
        for end in range(ends):
            gone = vertex if end else partner
            for edge in range(start[gone], start[gone + 1]):
                other = neighbours[edge]
                state[2 * other] -= 1
                state[2 * other + 1] ^= gone
                queue[tail, 0], queue[tail, 1] = other, state[2 * other + 1]
                tail += state[2 * other] == 1
    return mate, guessed


@kernel
def augment(start: IntArray, neighbours: IntArray, mate: IntArray, roots: IntArray, usable: BoolArray) -> None:
    """Match as many of the roots, all on one side, as paths through usable vertices allow.

    Each round grows disjoint alternating trees from all free roots at once, in linear time, and gains at least one.
    """
    unseen = usable.copy()
    came_from = np.empty(len(mate), dtype=np.int32)
    seen = np.empty(len(mate), dtype=np.int32)
    queue = np.empty((len(mate), 2), dtype=np.int32)
    gained = True
    while gained:
        gained = False
        head = tail = seen_count = 0
        for root in roots:
            if mate[root] == FREE:
                queue[tail, 0] = queue[tail, 1] = root
                tail += 1
        while head < tail:
            if head + _FAR < tail:
                prefetch(start, queue[head + _FAR, 0])
                prefetch(neighbours, start[queue[head + _MIDDLE, 0]])
                for edge in range(start[queue[head + _NEAR, 0]], start[queue[head + _NEAR, 0] + 1]):
                    prefetch(mate, neighbours[edge])
                    prefetch(unseen, neighbours[edge])
            vertex, root = queue[head, 0], queue[head, 1]
            head += 1
            if mate[root] != FREE:
                continue
            for edge in range(start[vertex], start[vertex + 1]):
                other = neighbours[edge]
                if not unseen[other]:
                    continue
                unseen[other] = False
                seen[seen_count] = other
                seen_count += 1
                came_from[other] = vertex
                if mate[other] == FREE:
                    while other != FREE:
                        taker = came_from[other]
                        mate[other], mate[taker], other = taker, other, mate[taker]
                    gained = True
                    break
                queue[tail, 0], queue[tail, 1] = mate[other], root
                tail += 1
        for position in range(seen_count):
            unseen[seen[position]] = True


@kernel
def alternating_reach(start: IntArray, neighbours: IntArray, mate: IntArray, roots: IntArray, most: int) -> IntArray:
    """The roots, and the vertices on their side that alternating paths lead to from them.

    Linear in what it finds. It stops soon after finding `most`.
    """
    seen = np.zeros(len(mate), dtype=np.bool_)
    queue = np.empty(len(mate), dtype=np.int32)
    head, tail = 0, len(roots)
    for position in range(tail):
        queue[position] = roots[position]
        seen[roots[position]] = True
    while head < tail <= most:
        if head + _FAR < tail:
            prefetch(start, queue[head + _FAR])
            prefetch(neighbours, start[queue[head + _MIDDLE]])
            for edge in range(start[queue[head + _NEAR]], start[queue[head + _NEAR] + 1]):
                prefetch(mate, neighbours[edge])
        for edge in range(start[queue[head]], start[queue[head] + 1]):
            vertex = mate[neighbours[edge]]
            if vertex >= 0 and not seen[vertex]:
                seen[vertex] = True
                queue[tail] = vertex
                tail += 1
        head += 1
    return queue[:tail].copy()


@kernel
def first_basis(
    start: IntArray, neighbours: IntArray, mate: IntArray, candidates: IntArray, deficient: IntArray, columns: int
) -> BoolArray:
    """Take each candidate in turn if it covers one more of the deficient columns, and mark those taken.

    A candidate is a free row, or a column that stands for a new sensor on it. This is the greedy algorithm on a
    matroid, so the set taken is the best in the candidates' order and does not depend on the matching given.
    """
    closed, matched, free = 0, 1, 2
    state = np.zeros(columns, dtype=np.uint8)
    wanted = 0
    for column in deficient:
        state[column] = free if mate[column] == FREE else matched
        wanted += mate[column] == FREE
    taken = np.zeros(len(candidates), dtype=np.bool_)
    # A search's columns, each with the position of the one whose row led to it.
    queue = np.empty((columns + 1, 2), dtype=np.int32)
    for position in range(len(candidates)):
        if wanted == 0:
            break
        row, found, head, tail = candidates[position], FREE, -1, 0
        first = row if row >= columns else BOUGHT
        if row < columns:
            found = row if state[row] == free else FREE
            queue[0, 0], queue[0, 1], tail = row, head, int(state[row] == matched)
            state[row], row = closed, BOUGHT
        while found == FREE:
            for edge in range(start[row], start[row + 1]) if row >= 0 else range(0):
                column = neighbours[edge]
                if state[column] == free:
                    found = column
                    break
                queue[tail, 0], queue[tail, 1] = column, head
                tail += state[column]
                state[column] = closed
            if found != FREE or head + 1 == tail:
                break  # The columns of a failed search lead to no free one, now or later, so they stay closed.
            head += 1
            if head + _FAR < tail:
                prefetch(mate, queue[head + _FAR, 0])
                prefetch(start, mate[queue[head + _MIDDLE, 0]])
                prefetch(neighbours, start[max(mate[queue[head + _NEAR, 0]], 0)])
            row = mate[queue[head, 0]]
        if found == FREE:
            continue
        state[found], taken[position], wanted = matched, True, wanted - 1
        while head >= 0:
            column, head = queue[head, 0], queue[head, 1]
            row = mate[column]
            mate[found], mate[row], found = row, found, column
        mate[found] = first
        if first != BOUGHT:
            mate[first] = found
        for visited in range(tail):
            state[queue[visited, 0]] = matched
    return taken
