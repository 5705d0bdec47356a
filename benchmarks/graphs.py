"""Seeded digraphs of several shapes, as systems with sensors on random states."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.system import Digraph, System

Edges = tuple[NDArray[Any], NDArray[Any]]
SENSORS = 1000


def _random(n: int, random: np.random.Generator) -> Edges:
    return random.integers(0, n, 3 * n, dtype=np.int32), random.integers(0, n, 3 * n, dtype=np.int32)


def _scale_free(n: int, random: np.random.Generator) -> Edges:
    # The static model of Goh, Kahng and Kim: state k is drawn in proportion to k^(−2/3), a degree exponent of 2.5.
    sources, targets = (random.permutation(n)[(n * random.random(3 * n) ** 3).astype(int)] for _ in range(2))
    return sources, targets


def _lattice(rows: int, columns: int) -> Edges:
    node = np.arange(rows * columns).reshape(rows, columns)
    first = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    second = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    return np.concatenate([first, second]), np.concatenate([second, first])


SHAPES: dict[str, Callable[[int, np.random.Generator], Edges]] = {
    "random": _random,
    "scale-free": _scale_free,
    "grid": lambda n, _: _lattice(int(n**0.5), int(n**0.5)),
    "chain": lambda n, _: (np.arange(n - 1), np.arange(1, n)),
    "ladder": lambda n, _: _lattice(n // 2, 2),
}


def generated(shape: str, n: int, *, shuffled: bool = False, sensors: int = SENSORS, seed: int = 0) -> System:
    """A pattern of n states. `shuffled` numbers them at random, as the names in a real file may."""
    random = np.random.default_rng(seed)
    sources, targets = SHAPES[shape](n, random)
    if shuffled:
        number = random.permutation(n)
        sources, targets = number[sources], number[targets]
    A = sparse_matrix(targets, sources, 1.0, (n, n))
    H = sparse_matrix(np.arange(sensors), random.choice(n, sensors, replace=False), 1.0, (sensors, n))
    return System.from_matrices(A != 0, H != 0)


def afresh(system: System) -> System:
    """The same system as a new object, which no cache knows."""
    return replace(system, graph=Digraph(system.states, system.A))
