"""Exact answers by linear algebra over a large prime field, which shares no code or idea with the graph algorithms."""

from itertools import combinations
from operator import mul

import numpy as np

PRIME = 2**31 - 1


def residues(pattern, random):
    """A pattern filled with random nonzero residues."""
    return np.asarray(pattern, dtype=bool) * random.integers(1, PRIME, np.shape(pattern))


def reduced(row, basis):
    """What is left of a row outside the span of a basis. On rows this short, lists are quicker than arrays."""
    for pivot, other in basis.items():
        if factor := row[pivot]:
            row = [(value - factor * part) % PRIME for value, part in zip(row, other, strict=True)]
    return row


def extend(basis, row):
    """Add a row to a basis, which maps each pivot column to its row, and say whether that raised the rank."""
    row = reduced(row, basis)
    pivot = next((column for column, value in enumerate(row) if value), None)
    if pivot is not None:
        inverse = pow(row[pivot], -1, PRIME)
        basis[pivot] = [value * inverse % PRIME for value in row]
    return pivot is not None


def rank(matrix):
    basis = {}
    return sum(extend(basis, row) for row in (matrix.astype(np.int64) % PRIME).tolist())


def row_space(A, H):
    """A basis of the rows of [H; HA; HA²; …]. Once a row adds nothing, nor do its products with A."""
    basis, columns = {}, A.T.tolist()
    for row in (H % PRIME).tolist():
        while len(basis) < len(A) and extend(basis, row):
            row = [sum(map(mul, row, column)) % PRIME for column in columns]
    return basis


def observable_pair(A, H):
    return len(row_space(A, H)) == len(A)


def spanned(basis, width):
    """Mark the unit rows that lie in the span of a basis."""
    return np.array([not any(reduced(unit, basis)) for unit in np.eye(width, dtype=int).tolist()])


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
        return spanned(row_space(self.A, self.rows(add, without)), self.n)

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
