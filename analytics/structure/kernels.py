"""The loops of bipartite matching. None recurses, and each is polynomial in the worst case.

A graph is `start` and `neighbours`: vertex v touches `neighbours[start[v]:start[v + 1]]`. Columns come first and rows
after them. `mate[v]` is v's partner, FREE, or for a column BOUGHT: covered by a new sensor of its own.
"""

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray
from reobserve.analytics.structure.compiled import kernel

FREE = -1
BOUGHT = -2
# Each forced match leads to the next, so following one chain waits on every cache miss. A few chains overlap theirs.
_CHAINS = 8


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
    degree = start[1:] - start[:-1]
    guessed = np.zeros(size, dtype=np.bool_)
    queue = np.empty(size + 1, dtype=np.int32)
    head = tail = scan = 0
    for vertex in range(size):
        queue[tail] = vertex
        tail += degree[vertex] == 1
    exact = True
    while True:
        if tail - head > (0 if exact else _CHAINS):
            vertex = queue[head]
            head += 1
            if degree[vertex] <= 0:
                continue
        else:
            while scan < columns and degree[scan] <= 0:
                scan += 1
            if scan == columns:
                return mate, guessed
            if exact:
                exact = False
                guessed = degree > 0
            vertex = scan
        edge = start[vertex]
        while degree[neighbours[edge]] <= 0:
            edge += 1
        partner = neighbours[edge]
        mate[vertex], mate[partner] = partner, vertex
        ends = 1 if degree[vertex] == 1 else 2
        degree[vertex] = degree[partner] = 0
        for end in range(ends):
            gone = vertex if end else partner
            for edge in range(start[gone], start[gone + 1]):
                other = neighbours[edge]
                degree[other] -= 1
                queue[tail] = other
                tail += degree[other] == 1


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
    unseen = np.zeros(columns, dtype=np.bool_)
    wanted = 0
    for column in deficient:
        unseen[column] = True
        wanted += mate[column] == FREE
    taken = np.zeros(len(candidates), dtype=np.bool_)
    came_from = np.empty(columns, dtype=np.int32)
    queue = np.empty(columns, dtype=np.int32)
    for position in range(len(candidates)):
        if wanted == 0:
            break
        row = candidates[position]
        head = tail = 0
        if row < columns:
            if unseen[row]:
                unseen[row], came_from[row], queue[0], tail = False, BOUGHT, row, 1
            row = BOUGHT
        while True:
            if row >= 0:
                for edge in range(start[row], start[row + 1]):
                    column = neighbours[edge]
                    if unseen[column]:
                        unseen[column], came_from[column], queue[tail] = False, row, column
                        tail += 1
            if head == tail:
                break  # The columns of a failed search lead to no free one, now or later, so they stay closed.
            column = queue[head]
            head += 1
            row = mate[column]
            if row == FREE:
                while column != FREE:
                    row = mate[column] = came_from[column]
                    if row == BOUGHT:
                        break
                    mate[row], column = column, mate[row]
                for visited in range(tail):
                    unseen[queue[visited]] = True
                taken[position] = True
                wanted -= 1
                break
    return taken
