"""The loops of sparse Gaussian elimination modulo the prime.

A triangular factor is `start`, `index` and `value`: step k has the entries from `start[k]` to `start[k + 1]`.
"""

from heapq import heappop, heappush

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.balances.modular import PRIME
from reobserve.analytics.structure.compiled import kernel

_RECIPROCAL = 1 / PRIME
NO_ROOM = -1


@kernel
def eliminate(
    indptr: IntArray, indices: IntArray, data: FloatArray, tier: IntArray, index: IntArray
) -> tuple[int, IntArray, FloatArray, IntArray, IntArray, FloatArray]:
    """Gaussian elimination with Markowitz's pivots, chosen from the shortest row and the shortest column.

    The columns of each `tier` are used up before those of the next. `index` is room to work in.

    Returns the rank or `NO_ROOM`, the pivots' rows and columns, their reciprocals, and the unit factors L and U: their
    starts, indices and values. L is by columns and U by rows, each in its own half of the arrays.
    """
    rows, columns, room = len(indptr) - 1, len(tier), len(index)
    value, used = np.empty(room), len(indices)
    index[:used], value[:used] = indices, data
    start, limit = indptr[:-1].copy(), indptr[1:].copy()
    # Rows and then columns are items. Each has a size, and is in a ring with the others of its kind and size.
    size = np.zeros(rows + columns, dtype=np.int32)
    rings, widest = rows + columns, max(rows, columns) + 2
    after = np.arange(rings + 2 * widest, dtype=np.int32)
    before, least = after.copy(), np.zeros(2, dtype=np.int32)
    # Each column lists the rows that have held it, in linked nodes.
    head, node_row, node_next = np.full(columns, -1, dtype=np.int32), np.empty_like(index), np.empty_like(index)
    done, slot, met = np.zeros(rows, dtype=np.bool_), np.full(columns, -1, dtype=np.int32), np.full(columns, -1)
    steps = min(rows, columns)
    places, pivots = np.empty((2, steps), dtype=np.int32), np.empty(steps)
    starts = np.zeros((2, steps + 1), dtype=np.int32)
    factor_index, factor_value = np.empty((2, room // 2), dtype=np.int32), np.empty((2, room // 2))

    def unlink(item: int) -> None:
        after[before[item]], before[after[item]] = after[item], before[item]
        after[item] = before[item] = item

    def link(item: int) -> None:
        unlink(item)
        if size[item]:
            kind, key = int(item >= rows), size[item]
            ring = rings + kind * widest + key
            after[item], before[item] = ring, before[ring]
            after[before[ring]] = before[ring] = item
            least[kind] = min(least[kind], key)

    def shortest(kind: int) -> int:
        ring = rings + kind * widest
        while least[kind] < widest - 1 and after[ring + least[kind]] >= rings:
            least[kind] += 1
        return int(after[ring + least[kind]])

    def times(a: float, b: float) -> float:
        return float((int(a) * int(b) - int(a * b * _RECIPROCAL) * PRIME) % PRIME)

    def find(row: int, column: int) -> int:
        at, end = start[row], start[row] + size[row]
        while at < end and index[at] != column:
            at += 1
        return int(at) if at < end else -1

    for row in range(rows):
        size[row] = indptr[row + 1] - indptr[row]
        link(row)
        for at in range(indptr[row], indptr[row + 1]):
            node_row[at], node_next[at], head[indices[at]] = row, head[indices[at]], at
            size[rows + indices[at]] += 1
    nodes, rank, lower, upper, visit = used, 0, 0, 0, 0
    order, opened, level, waiting = np.argsort(tier, kind="mergesort"), 0, -1, 0
    while waiting or opened < columns:
        if not waiting:
            level = tier[order[opened]]
            while opened < columns and tier[order[opened]] == level:
                link(rows + order[opened])
                waiting += int(size[rows + order[opened]] > 0)
                opened += 1
            continue
        row, entry, cost, short = -1, -1, np.inf, shortest(0)
        for at in range(start[short], start[short] + size[short]):
            fill = float(size[short] - 1) * (size[rows + index[at]] - 1)
            if fill < cost and tier[index[at]] <= level:
                row, entry, cost = short, at, fill
        if cost > 0:
            column = shortest(1) - rows
            node = head[column]
            while node >= 0:
                other, node = node_row[node], node_next[node]
                fill = float(size[other] - 1) * (size[rows + column] - 1)
                at = -1 if done[other] or fill >= cost else find(other, column)
                if at >= 0:
                    row, entry, cost = other, at, fill
        column, pivot, first = index[entry], value[entry], upper
        if max(upper + size[row], lower + size[rows + column]) > room // 2:
            return NO_ROOM, places, pivots, starts, factor_index, factor_value
        reciprocal = pivot
        if 1 < pivot < PRIME - 1:
            a, b, x, y = int(pivot), PRIME, 1, 0
            while b:
                quotient = a // b
                a, b, x, y = b, a - quotient * b, y, x - quotient * y
            reciprocal = float(x % PRIME)
        done[row] = True
        unlink(row)
        for at in range(start[row], start[row] + size[row]):
            if at != entry:
                factor_index[1, upper], factor_value[1, upper] = index[at], times(value[at], reciprocal)
                slot[index[at]] = upper
                size[rows + index[at]] -= 1
                upper += 1
        node = head[column]
        while node >= 0:
            other, node = node_row[node], node_next[node]
            at = -1 if done[other] else find(other, column)
            if at < 0:
                continue
            multiple, end = value[at], start[other] + size[other] - 1
            index[at], value[at] = index[end], value[end]
            factor_index[0, lower], factor_value[0, lower] = other, times(multiple, reciprocal)
            lower, visit, at = lower + 1, visit + 1, start[other]
            if max(used + 2 * (size[other] + upper - first), nodes + upper - first) > room:
                return NO_ROOM, places, pivots, starts, factor_index, factor_value
            while at < end:
                if slot[index[at]] >= first:
                    met[index[at]] = visit
                    value[at] -= times(multiple, factor_value[1, slot[index[at]]])
                    if value[at] < 0:
                        value[at] += PRIME
                    elif value[at] == 0:
                        size[rows + index[at]] -= 1
                        end -= 1
                        index[at], value[at] = index[end], value[end]
                        continue
                at += 1
            for new in range(first, upper):
                if met[factor_index[1, new]] != visit:
                    if end == limit[other]:
                        length = end - start[other]
                        for at in range(length):
                            index[used + at], value[used + at] = index[start[other] + at], value[start[other] + at]
                        start[other], end = used, used + length
                        used = limit[other] = end + length // 2 + upper - new
                    index[end] = factor_index[1, new]
                    value[end] = PRIME - times(multiple, factor_value[1, new])
                    node_row[nodes], node_next[nodes], head[index[end]] = other, head[index[end]], nodes
                    size[rows + index[end]] += 1
                    nodes, end = nodes + 1, end + 1
            size[other] = end - start[other]
            link(other)
        unlink(rows + column)
        waiting -= 1
        for new in range(first, upper):
            if tier[factor_index[1, new]] <= level:
                link(rows + factor_index[1, new])
                waiting -= int(size[rows + factor_index[1, new]] == 0)
        places[0, rank], places[1, rank], pivots[rank] = row, column, reciprocal
        rank += 1
        starts[0, rank], starts[1, rank] = lower, upper
    return rank, places, pivots, starts, factor_index, factor_value


@kernel
def substitute(start: IntArray, index: IntArray, value: FloatArray, vectors: FloatArray) -> None:
    """Back substitution modulo the prime: fill in the pivots' rows of `vectors`, which are 0, from the later ones."""
    for step in range(len(start) - 2, -1, -1):
        for at in range(start[step], start[step + 1]):
            for each in range(vectors.shape[1]):
                a, b = value[at], vectors[index[at], each]
                vectors[step, each] = (int(vectors[step, each]) - int(a) * int(b) + int(a * b / PRIME) * PRIME) % PRIME


@kernel
def sparse_solve(
    start: IntArray,
    index: IntArray,
    value: FloatArray,
    direction: int,
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    most: int,
) -> tuple[IntArray, IntArray, FloatArray]:
    """Solve a unit triangular system, stored by columns, modulo the prime for each sparse row of a CSR matrix.

    `direction` is 1 for a lower triangle and −1 for an upper one. The work is that of the entries that are reached.
    It stops after the row that brings the result to `most` entries.
    """
    size = len(start) - 1
    work, queued = np.zeros(size), np.zeros(size, dtype=np.bool_)
    ends, count = np.zeros(len(indptr), dtype=np.int32), 0
    found, values = np.empty(most + size, dtype=np.int32), np.empty(most + size)
    for side in range(len(indptr) - 1):
        heap = [0][:0]
        for at in range(indptr[side], indptr[side + 1]):
            work[indices[at]], queued[indices[at]] = data[at], True
            heappush(heap, direction * int(indices[at]))
        while heap:
            step = direction * heappop(heap)
            b, work[step], queued[step] = work[step], 0.0, False
            if b:
                found[count], values[count] = step, b
                count += 1
                for at in range(start[step], start[step + 1]):
                    a, to = value[at], index[at]
                    work[to] = (int(work[to]) - int(a) * int(b) + int(a * b / PRIME) * PRIME) % PRIME
                    if not queued[to]:
                        queued[to] = True
                        heappush(heap, direction * int(to))
        ends[side + 1] = count
        if count >= most:
            return ends[: side + 2], found[:count].copy(), values[:count].copy()
    return ends, found[:count].copy(), values[:count].copy()
