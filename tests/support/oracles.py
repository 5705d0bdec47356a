"""Exact answers by linear algebra over a large prime field, which shares no code or idea with the graph algorithms."""

from itertools import combinations

import numpy as np

PRIME = 2**31 - 1


def residues(pattern, random):
    """A pattern filled with random nonzero residues."""
    return np.asarray(pattern, dtype=bool) * random.integers(1, PRIME, np.shape(pattern))


def product(left, right):
    """A matrix product modulo the prime, in halves so that nothing overflows."""
    return (((left >> 16) @ right % PRIME << 16) + (left & 0xFFFF) @ right) % PRIME


def echelon(matrix):
    """A basis of the row space."""
    rows, found = matrix.astype(np.int64) % PRIME, 0
    for column in range(rows.shape[1]):
        pivots = found + np.flatnonzero(rows[found:, column])
        if len(pivots):
            rows[[found, pivots[0]]] = rows[[pivots[0], found]]
            rows[found] = rows[found] * pow(int(rows[found, column]), -1, PRIME) % PRIME
            rows[found + 1 :] = (rows[found + 1 :] - rows[found + 1 :, [column]] * rows[found]) % PRIME
            found += 1
    return rows[:found]


def rank(matrix):
    return len(echelon(matrix))


def row_space(A, H):
    """A basis of the rows of [H; HA; HA²; …]."""
    seen = echelon(H)
    while len(seen) < len(A) and len(more := echelon(np.vstack([seen, product(seen, A)]))) > len(seen):
        seen = more
    return seen


def observable_pair(A, H):
    return len(row_space(A, H)) == len(A)


def spanned(basis):
    """Mark the unit rows that lie in the span of an echelon basis."""
    rest = np.eye(basis.shape[1], dtype=np.int64)
    for row in basis:
        rest = (rest - rest[:, [np.flatnonzero(row)[0]]] * row) % PRIME
    return ~rest.any(axis=1)


def pattern_of(matrix):
    return matrix.toarray() != 0


class Exact:
    """One random realisation of a system's pattern."""

    def __init__(self, system, seed=0):
        self.system, self.random = system, np.random.default_rng(seed)
        self.A = residues(pattern_of(system.A), self.random)
        self.H = residues(pattern_of(system.H), self.random)
        self.working = system.sensors.working
        self.n = len(self.A)

    def rows(self, add=(), without=()):
        working = self.working.copy()
        working[list(without)] = False
        return np.vstack([self.H[working], np.eye(self.n, dtype=np.int64)[list(add)]])

    def observable(self, add=(), without=()):
        return observable_pair(self.A, self.rows(add, without))

    def estimable(self, add=(), without=()):
        return spanned(row_space(self.A, self.rows(add, without)))

    def lost(self):
        return np.flatnonzero(~self.estimable()).tolist()

    def deficit(self, add=(), without=()):
        return self.n - rank(np.vstack([self.A, self.rows(add, without)]))

    def deficient(self):
        """The states on which some vector of the kernel of [A; H] is not zero."""
        return [state for state in range(self.n) if self.deficit([state]) < self.deficit()]

    def paths(self):
        """`[i, j]` says that j has a path to i."""
        reach = (self.A != 0) | np.eye(self.n, dtype=bool)
        for _ in range(self.n.bit_length()):
            reach = reach @ reach
        return reach

    def unreached(self, without=()):
        read = self.rows(without=without).any(axis=0)
        return np.flatnonzero(~self.paths()[read].any(axis=0)).tolist()

    def parent_states(self):
        paths = self.paths()
        return [state for state in range(self.n) if paths[state][paths[:, state]].all()]

    def cheapest(self, price, allowed):
        """The least `price(states)` over the sets of allowed states that restore observability, or None."""
        if not self.observable(allowed):
            return None
        sets = [states for size in range(len(allowed) + 1) for states in combinations(allowed, size)]
        return next(price(states) for states in sorted(sets, key=price) if self.observable(states))

    def robust(self, add):
        """Whether it is observable with these new sensors, and after the loss of any one sensor."""
        add = list(add)
        return (
            self.observable(add)
            and all(self.observable(add, [sensor]) for sensor in np.flatnonzero(self.working))
            and all(self.observable(add[:index] + add[index + 1 :]) for index in range(len(add)))
        )

    def distributed(self):
        """Whether (W ⊗ A, D_H) is observable, with the system's own W taken as exact fractions."""
        network, nodes = self.system.network, np.flatnonzero(self.system.sensors.online)
        if not len(nodes):
            return False
        W = network.W.toarray()[np.ix_(nodes, nodes)]
        W = np.round(W * 10**9).astype(np.int64)
        W = np.array([[int(w) * pow(int(row.sum()), -1, PRIME) % PRIME for w in row] for row in W])
        hears = np.eye(len(self.working), dtype=bool) | network.hubs
        if network.measurement is not None:
            hears |= pattern_of(network.measurement)
        place = np.eye(len(nodes), dtype=np.int64)
        D = [np.kron(place[[i]], self.H[hears[node] & self.working]) for i, node in enumerate(nodes)]
        return observable_pair(np.kron(W, self.A) % PRIME, np.vstack(D))
