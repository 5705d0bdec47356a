"""The one way into a System: check the matrices, then put everything in name order."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import name_order, numbered, pick
from reobserve.analytics.model.system import Digraph, Network, Sensors, StateAttributes, System

MAX_STATES = 50_000_000


def sparse_matrix(
    rows: NDArray[Any], columns: NDArray[Any], values: FloatArray | float, shape: tuple[int, int]
) -> csr_array:
    """A matrix as a System stores it. Repeated entries add up, zeros are dropped and NaN stays an entry."""
    data = np.full(len(rows), values, dtype=float) if np.isscalar(values) else np.asarray(values, dtype=float)
    return _tidy(csr_array((data, (np.asarray(rows, np.int32), np.asarray(columns, np.int32))), shape=shape))


def from_matrices(
    A: Any,
    H: Any,
    states: Sequence[str] | None,
    sensors: Sequence[str] | None,
    process_noise: float | Sequence[float] | None,
    sensor_noise: float | Sequence[float] | None,
) -> System:
    """See `System.from_matrices`."""
    A = _checked(A, "A")
    n = A.shape[0]
    if A.shape != (n, n):
        raise InputError(f"A must be square, but it is {A.shape[0]} × {A.shape[1]}.")
    if n == 0:
        raise InputError("A is empty: a system needs at least one state.")
    H = csr_array((0, n)) if H is None else _checked(H, "H")
    m = H.shape[0]
    if H.shape[1] != n:
        raise InputError(f"H has {H.shape[1]} columns, but A has {n} states.")
    system = System(
        Digraph(_names(states, "x", n, "state"), A),
        replace(StateAttributes.blank(n), noise=_noise(process_noise, n, "process_noise")),
        replace(Sensors.installed(_names(sensors, "y", m, "sensor"), H), noise=_noise(sensor_noise, m, "sensor_noise")),
    )
    return sort_sensors(system) if states is None else sort_sensors(sort_states(system))


def sort_states(system: System) -> System:
    """Put the states of a system that was assembled in any order into name order."""
    order = _order(system.states, "state")
    if order is None:
        return system
    given = system.attributes
    attributes = StateAttributes(
        given.cost[order],
        given.allowed[order],
        given.noise[order],
        pick(given.description, order) if any(given.description) else given.description,
        given.x[order],
        given.y[order],
    )
    graph = Digraph(pick(system.states, order), _permuted(system.A, order, order))
    sensors = replace(system.sensors, H=_permuted(system.H, None, order))
    return replace(system, graph=graph, attributes=attributes, sensors=sensors)


def sort_sensors(system: System) -> System:
    """Put the sensors of a system that was assembled in any order into name order."""
    order = _order(system.sensors.names, "sensor")
    return system if order is None else select_sensors(system, order)


def select_sensors(system: System, positions: IntArray) -> System:
    """Keep the sensors at the given positions, in that order, with the links among them."""
    old, network = system.sensors, system.network
    sensors = Sensors(
        pick(old.names, positions),
        _tidy(old.H[positions]),
        old.noise[positions],
        old.status[positions],
        old.added[positions],
        pick(old.replaces, positions),
    )
    W, measurement = (
        None if links is None else _tidy(links[positions][:, positions]) for links in (network.W, network.measurement)
    )
    hubs = None if network.hubs is None else network.hubs[positions]
    return replace(system, sensors=sensors, network=Network(hubs, W, measurement, network.designed))


def _order(names: Sequence[str], kind: str) -> IntArray | None:
    if len(set(names)) < len(names):
        raise InputError(f"{kind} {Counter(names).most_common(1)[0][0]!r} is named twice.")
    order = name_order(names)
    return None if np.array_equal(order, np.arange(len(order))) else order


def _permuted(matrix: csr_array, rows: IntArray | None, columns: IntArray) -> csr_array:
    position = np.empty_like(columns)
    position[columns] = np.arange(len(columns), dtype=np.int32)
    moved = matrix.copy() if rows is None else matrix[rows]
    return _tidy(csr_array((moved.data, position[moved.indices], moved.indptr), shape=matrix.shape))


def _tidy(matrix: csr_array) -> csr_array:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def _checked(matrix: Any, letter: str) -> csr_array:
    try:
        if not issparse(matrix):
            matrix = np.atleast_2d(np.asarray(matrix))
    except ValueError as error:
        raise InputError(f"{letter} is not a matrix: its rows differ in length.") from error
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise InputError(f"{letter} must be a two-dimensional matrix of numbers.")
    if max(matrix.shape) > MAX_STATES:
        raise InputError(f"{letter} is {matrix.shape[0]:,} × {matrix.shape[1]:,}; the limit is {MAX_STATES:,} states.")
    is_pattern = matrix.dtype.kind in "bc"
    # The cast comes first: narrow integers overflow when repeated entries add up.
    result = _tidy(csr_array(matrix.astype(complex if matrix.dtype.kind == "c" else float)))
    bad = np.flatnonzero(~np.isfinite(result.data))
    if len(bad):
        row = np.searchsorted(result.indptr, bad[0], side="right")
        place = f"row {row}, column {result.indices[bad[0]] + 1}"
        raise InputError(f"{letter} holds {result.data[bad[0]]} in {place}. Weights must be finite.")
    if is_pattern:
        result = csr_array((np.full(result.nnz, np.nan), result.indices, result.indptr), shape=result.shape)
    return result


def _names(names: Sequence[str] | None, prefix: str, count: int, kind: str) -> tuple[str, ...]:
    if names is None:
        return numbered(prefix, count)
    if len(names) != count:
        raise InputError(f"{len(names)} {kind} names were given for {count} {kind}s.")
    return tuple(map(str, names))


def _noise(noise: float | Sequence[float] | None, count: int, argument: str) -> FloatArray:
    if noise is None:
        return np.broadcast_to(np.nan, count)
    values = np.array(noise, dtype=float)
    if values.shape not in ((), (count,)):
        raise InputError(f"{argument} needs one standard deviation, or {count}.")
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{argument} is a standard deviation: it must be finite and not negative.")
    return np.broadcast_to(values, count)
