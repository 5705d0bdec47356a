"""Seeded systems for property tests."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.model.system import Network, System
from reobserve.analytics.repair.placement import place
from reobserve.analytics.repair.plan import apply_plan


def from_edges(edges, sensors=(), count=None):
    """A pattern on the states '0', '1', …, with a sensor 'yS' on each listed state S."""
    count = count or 1 + max(map(max, edges))
    A = np.zeros((count, count), dtype=bool)
    for source, target in edges:
        A[target, source] = True
    H = np.eye(count, dtype=bool)[list(sensors)]
    return System.from_matrices(A, H, states=list(map(str, range(count))), sensors=[f"y{s}" for s in sensors])


def random_system(random, most_states=8, most_sensors=5):
    """Sparse or dense, with self-loops, two-way edges, isolated states and sensors that read several states."""
    n, m = random.integers(1, most_states + 1), random.integers(0, most_sensors + 1)
    A = random.random((n, n)) < random.uniform(0.3, 2.2) / n
    A |= A.T & (random.random((n, n)) < random.choice([0, 0.5, 1]))
    np.fill_diagonal(A, random.random(n) < random.choice([0, 0, 0.2, 0.6]))
    H = np.eye(n, dtype=bool)[random.integers(0, n, m)] | (random.random((m, n)) < random.choice([0, 0.15]))
    return System.from_matrices(A, H)


def observable_system(random, **sizes):
    """A random system with the sensors that it lacked."""
    system = random_system(random, **sizes)
    return apply_plan(system, place(system).plan)


def with_random_network(system, random):
    """Random hubs, measurement links and prediction links with generic weights, connected or not."""
    m = len(system.sensors)
    W = ((random.random((m, m)) < random.uniform(0.3, 0.9)) | np.eye(m, dtype=bool)) * random.uniform(0.1, 1, (m, m))
    links = (random.random((m, m)) < random.choice([0, 0.5, 1])) & ~np.eye(m, dtype=bool)
    hubs = random.random(m) < random.choice([0, 0.5, 1])
    return replace(system, network=Network(hubs, csr_array(W / W.sum(axis=1, keepdims=True)), csr_array(links * 1.0)))


def some(names, random, share=0.4):
    return [name for name in names if random.random() < share]


def shuffled(system, random):
    """The same system, built from matrices whose rows and columns come in another order."""
    states, sensors = random.permutation(len(system.states)), random.permutation(len(system.sensors))
    return System.from_matrices(
        (system.A.toarray() != 0)[np.ix_(states, states)],
        (system.H.toarray() != 0)[np.ix_(sensors, states)],
        states=[system.states[state] for state in states],
        sensors=[system.sensors.names[sensor] for sensor in sensors],
    )


def positions(system, states):
    return [system.states.index(state) for state in states]
