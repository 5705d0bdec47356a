"""Systems with priorities, delays and devices, and their coverage by linear algebra and Floyd–Warshall."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from support.generators import random_system
from support.oracles import Exact


def plant(random, most_states=7, most_sensors=4, looped=0.4):
    """A random system that is seldom observable. Some have self-loops everywhere, as physical models do."""
    system = random_system(random, most_states, most_sensors)
    n, m = len(system.states), len(system.sensors)
    if random.random() < looped:
        system = type(system).from_matrices((system.A.toarray() != 0) | np.eye(n, dtype=bool), system.H.toarray() != 0)
    priority = random.choice([0, 1, 1, 2.5, 7], n) if random.random() < 0.5 else np.ones(n)
    device = tuple(random.choice(["", "d1", "d2"], m).tolist()) if random.random() < 0.4 else ("",) * m
    return replace(
        system,
        graph=replace(system.graph, delay=random.choice([0, 1, 1, 2.0], system.A.nnz)),
        attributes=replace(system.attributes, priority=priority, cost=random.choice([0, 1, 1, 1, 2, 3.5], n)),
        sensors=replace(system.sensors, device=device),
        within=None if random.random() < 0.5 else float(random.integers(0, 4)),
    )


class Covered(Exact):
    def __init__(self, system):
        super().__init__(system)
        self.priority, self.cost = system.attributes.priority, system.attributes.cost
        edges = system.A.tocoo()
        self.delay = np.full((self.n, self.n), np.inf)
        self.delay[edges.row, edges.col] = system.graph.delay
        np.fill_diagonal(self.delay, 0)
        joined = (self.delay == 0) | (self.delay.T == 0)
        for via in range(self.n):
            self.delay = np.minimum(self.delay, self.delay[:, [via]] + self.delay[via])
            joined |= joined[:, [via]] & joined[via]
        self.site = joined.argmax(axis=1)
        names = [device or name for device, name in zip(system.sensors.device, system.sensors.names, strict=True)]
        self.devices = {name: tuple(np.flatnonzero(np.array(names) == name)) for name in names}
        self._covered = cache(self._covered)

    def _covered(self, add, without):
        near = self.delay[self.rows(add, without).any(axis=0)] <= (
            1e9 if self.system.within is None else self.system.within
        )
        return self.estimable(add, without) & near.any(axis=0)

    def covered(self, add=(), without=()):
        return self._covered(tuple(sorted(set(add))), tuple(without))

    def share(self, add=(), without=()):
        total = self.priority.sum()
        return self.priority[self.covered(add, without)].sum() / total if total else 1.0

    def worst(self, add):
        """The least coverage after any one failure."""
        add = list(add)
        new = (self.share(add[:at] + add[at + 1 :]) for at in range(len(add)))
        return min(self.share(add), *(self.share(add, rows) for rows in self.devices.values()), *new, 1)

    def plans(self, forbidden=(), copies=1, distinct=False):
        """Every list of states to read, cheapest first."""
        counts = product(*([0] if name in forbidden else range(copies + 1) for name in self.system.states))
        plans = [np.repeat(range(self.n), count).tolist() for count in sorted(counts, key=self.cost.dot)]
        taken = set(self.site[self.rows().any(axis=0)])
        return [add for add in plans if not distinct or len(set(self.site[add]) - taken) == len(add)]
