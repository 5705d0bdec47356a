"""The numbers that an estimator runs on: a dense discrete-time plant, with whatever had to be assumed."""

import math
import zlib
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.system import Digraph, System
from reobserve.analytics.numerics.blocks import Blocks

MAX_STATES = 2_000
DEFAULT_NOISE = 0.25
SYNTHETIC_RADIUS = 1.1

# A noise of exactly 0 makes the filter's equations singular, so it becomes this share of the least process noise.
_NOISE_FLOOR = 1e-6
# Variances are products of several such numbers, and must stay inside float64.
_SMALLEST, _LARGEST = 1e-40, 1e40
_TAYLOR_TERMS = 20


@dataclass(frozen=True, eq=False)
class Plant:
    """x⁺ = A x + v and y = H x + r, where v has covariance Q and r has the variances `r`.

    H has a row for every installed sensor, whatever its status. `synthetic` says that some weights were drawn at
    random, so that results show what is typical of the structure and not what this plant does. `source` is the
    model before sampling, and whether it is continuous: its modes are sparse to find, and exact.
    """

    A: FloatArray
    Q: FloatArray
    H: FloatArray
    r: FloatArray
    dt: float | None = None
    assumptions: tuple[str, ...] = ()
    synthetic: bool = False
    source: tuple[Digraph, bool] | None = None


def plant_of(system: System, seed: int = 0) -> Plant:
    """Fill in what the system leaves open, and sample it if it is continuous.

    A, Q and each sensor's row and variance do not depend on which other sensors are installed.

    >>> plant_of(System.from_matrices([[0.5]], [[1]], process_noise=2, sensor_noise=3)).r
    array([9.])
    """
    if len(system.states) > MAX_STATES:
        raise InputError(
            f"{system.name} has {len(system.states):,} states, and the estimator's dense matrices fit {MAX_STATES:,}. "
            "Simulate a part of the system; the structural analysis has no such limit."
        )
    assumed = list(system.assumptions)
    A, H = _system_matrix(system, seed, assumed), _measurement_matrix(system, seed, assumed)
    process, sensor = _noise(system, H, assumed)
    _check_range(system.name, np.abs(A).max(), np.concatenate([process, sensor, np.abs(H).max(axis=1)]))
    Q, dt = np.diag(process**2), system.dt
    graph = system.graph if system.graph.weighted else Digraph(system.states, csr_array(A))
    continuous = _guess_continuous(A, assumed) if system.continuous is None else system.continuous
    if continuous:
        if dt is None:
            dt = _sample_time(A)
            assumed.append(f"No sample time was given: {dt:g} s is assumed, from the speed of the modes.")
        A, Q = discretise(A, Q, dt)
        if not np.abs(A).max() < _LARGEST:
            raise InputError(f"{system.name} grows more than {_LARGEST:g}-fold in {dt:g} s. Give a shorter dt.")
    return Plant(A, Q, H, sensor**2, dt, tuple(assumed), not system.has_weights, (graph, continuous))


def discretise(A: FloatArray, intensity: FloatArray, dt: float) -> tuple[FloatArray, FloatArray]:
    """Sample dx/dt = A x: exp(A dt), and the covariance that white noise of the given intensity builds up in dt.

    Both are Taylor series over a short interval, which is then doubled (scaling and squaring). The series cost little
    on a sparse A. Sums and products alone keep every zero of the structure, and round alike in any units.
    """
    sparse = csr_array(A)
    rate = abs(Blocks.split(sparse).balanced).sum(axis=1).max()
    doublings = math.ceil(math.log2(max(2 * rate * dt, 1.0)))
    short = dt / 2**doublings
    slope = (sparse if sparse.nnz < A.size / 20 else A) * short
    # exp(A t) − I keeps the digits of a slow mode beside a fast one, which exp(A t) rounds away.
    change, Q = np.zeros_like(A), np.zeros_like(A)
    power, spread = np.eye(len(A)), intensity * short
    with np.errstate(over="ignore", invalid="ignore"):
        for order in range(1, _TAYLOR_TERMS):
            Q += spread
            power, spread = slope @ power / order, slope @ spread / (order + 1)
            change += power
            spread = spread + spread.T
        for _ in range(doublings):
            step = change + np.eye(len(A))
            Q, change = Q + step @ Q @ step.T, 2 * change + change @ change
        return change + np.eye(len(A)), (Q + Q.T) / 2


def _random_weights(count: int, *seed: int) -> FloatArray:
    """Of either sign, and never so near 0 that an edge is as good as absent."""
    random = np.random.default_rng(seed)
    return np.asarray(random.uniform(0.5, 1.5, count) * random.choice([-1.0, 1.0], count))


def _system_matrix(system: System, seed: int, assumed: list[str]) -> FloatArray:
    A: FloatArray = system.A.toarray()
    unknown = np.isnan(A)
    count = int(unknown.sum())
    if count == 0:
        return A
    known = np.abs(system.A.data[~np.isnan(system.A.data)])
    A[unknown] = _random_weights(count, seed) * (np.median(known) if len(known) else 1.0)
    radius = 0.0 if len(known) else np.abs(np.linalg.eigvals(A)).max()
    scaled = f", scaled to spectral radius {SYNTHETIC_RADIUS}" if radius else ""
    assumed.append(f"Synthetic weights on {counted(count, 'edge')}: random with seed {seed}{scaled}.")
    return A * (SYNTHETIC_RADIUS / radius) if radius else A


def _measurement_matrix(system: System, seed: int, assumed: list[str]) -> FloatArray:
    H: FloatArray = system.H.toarray()
    if np.isnan(H).any():
        assumed.append(f"Synthetic sensor gains: 1 on a single state, random with seed {seed} on several.")
    for row, name in zip(H, system.sensors.names, strict=True):
        unknown = np.isnan(row)
        if unknown.any():
            key = zlib.crc32(name.encode(errors="replace"))
            row[unknown] = 1.0 if np.count_nonzero(row) == 1 else _random_weights(int(unknown.sum()), seed, key)
    return H


def _noise(system: System, H: FloatArray, assumed: list[str]) -> tuple[FloatArray, FloatArray]:
    given = {"process": system.attributes.noise, "sensor": system.sensors.noise}
    if system.sensor_noise is not None:
        given["sensor"] = np.nan_to_num(given["sensor"], nan=system.sensor_noise)
    for kind, noise in given.items():
        if np.isnan(noise).any():
            where = "" if np.isnan(noise).all() else " where none was given"
            assumed.append(f"A {kind} noise of {DEFAULT_NOISE} (standard deviation) is assumed{where}.")
    process, sensor = (np.where(np.isnan(noise), DEFAULT_NOISE, noise) for noise in given.values())
    floor = _NOISE_FLOOR * (process[process > 0].min() if process.any() else 1.0)
    if not (process.all() and sensor.all()):
        assumed.append(f"A noise of 0 is raised to {floor:.3g}, times the gain for a sensor.")
    gain = np.where(H.any(axis=1), np.abs(H).max(axis=1), 1.0)
    return np.where(process > 0, process, floor), np.where(sensor > 0, sensor, floor * gain)


def _check_range(name: str, weight: float, sizes: FloatArray) -> None:
    extreme = [size for size in (max(weight, 1.0), *sizes) if size and not _SMALLEST <= size <= _LARGEST]
    if extreme:
        raise InputError(
            f"{name} has a weight, gain or noise of {extreme[0]:.3g}, and the estimator works between "
            f"{_SMALLEST:g} and {_LARGEST:g}. Give the model in other units."
        )


def _guess_continuous(A: FloatArray, assumed: list[str]) -> bool:
    """A matrix that is stable as dx/dt = A x but would more than double at each step is taken as continuous."""
    modes = np.linalg.eigvals(A)
    radius = np.abs(modes).max()
    continuous = bool(radius > 2 and modes.real.max() <= 1e-9 * radius)
    assumed.append(
        "No time base was given: continuous time is assumed, because only then is the model stable."
        if continuous
        else "No time base was given: discrete time is assumed."
    )
    return continuous


def _sample_time(A: FloatArray) -> float:
    """A round time that follows every oscillation and growth, and the median decay; stiff modes may die within it."""
    modes = np.linalg.eigvals(A)
    rate = max(np.abs(modes.imag).max(), 10 * modes.real.max(), np.median(np.abs(modes)))
    if rate <= 1e-6 * np.abs(A).max():
        rate = np.abs(A).max() or 1.0
    return float(f"{1 / rate:.1g}")
