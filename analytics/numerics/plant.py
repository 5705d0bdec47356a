"""The numbers that an estimator runs on: a dense discrete-time plant, with whatever had to be assumed."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.notes import NoteKind
from reobserve.analytics.model.system import Digraph, System
from reobserve.analytics.numerics.blocks import Blocks
from reobserve.analytics.numerics.sampling import discretise

MAX_DENSE_STATES = 4_000
DEFAULT_NOISE = 0.25
SYNTHETIC_RADIUS = 1.1

# A noise of exactly 0 makes the filter's equations singular, so it becomes this share of the least process noise.
_NOISE_FLOOR = 1e-6
# Variances are products of several such numbers, and must stay inside float64.
_SMALLEST, _LARGEST = 1e-40, 1e40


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


def plant_of(system: System, seed: int = 0, execution: Execution = LOCAL) -> Plant:
    """Fill in what the system leaves open, and sample it if it is continuous.

    A, Q and each sensor's row and variance do not depend on which other sensors are installed. A and Q are kept with
    `system.graph`, and must not be written to.

    >>> plant_of(System.from_matrices([[0.5]], [[1]], process_noise=2, sensor_noise=3)).r
    array([9.])
    """
    if system.static:
        raise InputError(f"{system.name} is a static model, and a filter over time needs one with dynamics.")
    if len(system.states) > MAX_DENSE_STATES:
        raise InputError(
            f"{system.name} has {len(system.states):,} states, and dense matrices fit {MAX_DENSE_STATES:,}. "
            "Simulate a part of the system; the structural analysis has no such limit."
        )
    given, key = filled_in(system, seed), dynamics_key(system, seed)
    moving = kept(system.graph, "sampled", lambda: _dynamics(system, given.graph, given.process, execution), key)
    assumptions, source = (*given.assumptions, *moving.assumptions), (given.graph, moving.continuous)
    return Plant(moving.A, moving.Q, given.H, given.r, moving.dt, assumptions, not system.has_weights, source)


@dataclass(frozen=True, eq=False)
class Unsampled:
    """A system's weights and noises with none left open. `process` holds standard deviations, `r` variances."""

    graph: Digraph
    process: FloatArray
    H: FloatArray
    r: FloatArray
    assumptions: tuple[str, ...]


def filled_in(system: System, seed: int = 0) -> Unsampled:
    """All of a plant that costs no dense work."""
    assumed = list(system.assumptions)
    graph, H = _weighted_graph(system, seed, assumed), _measurement_matrix(system, seed, assumed)
    process, sensor = _noise(system, H, assumed)
    sizes = np.concatenate([process, sensor, np.abs(H).max(axis=1)])
    _check_range(system.name, np.abs(graph.A.data).max(initial=0), sizes)
    return Unsampled(graph, process, H, sensor**2, tuple(assumed))


@dataclass(frozen=True, eq=False)
class _Dynamics:
    """The part of a plant that no sensor changes, with what was assumed about time."""

    A: FloatArray
    Q: FloatArray
    dt: float | None
    continuous: bool
    assumptions: tuple[str, ...]


def dynamics_key(system: System, seed: int = 0) -> tuple[bytes, bool | None, float | None, int]:
    """All that the dynamics depend on, beside the digraph."""
    mixing = system.correlation
    noise = system.attributes.noise, *(() if mixing is None else (mixing.indptr, mixing.indices, mixing.data))
    return (
        b"".join(part.tobytes() for part in noise),
        system.continuous,
        system.dt,
        0 if system.graph.weighted else seed,
    )


def _dynamics(system: System, graph: Digraph, process: FloatArray, execution: Execution) -> _Dynamics:
    A, Q, dt, assumed = graph.A.toarray(), np.diag(process**2), system.dt, list[str]()
    if system.correlation is not None:
        mixing = system.correlation.toarray()
        if np.linalg.eigvalsh(mixing).min() < -1 - 1e-6:
            raise InputError(f"no noise can have all the correlations of {system.name} at once. Check their table.")
        Q += mixing * np.outer(process, process)
    continuous = _guess_continuous(A, assumed) if system.continuous is None else system.continuous
    if continuous:
        if dt is None:
            dt = _sample_time(A)
            assumed.append(NoteKind.SAMPLE_TIME_GUESSED(dt))
        A, Q = discretise(A, Q, dt, execution)
        if not np.abs(A).max() < _LARGEST:
            raise InputError(f"{system.name} grows more than {_LARGEST:g}-fold in {dt:g} s. Give a shorter dt.")
    A.flags.writeable = Q.flags.writeable = False
    return _Dynamics(A, Q, dt, continuous, tuple(assumed))


def _random_weights(count: int, *seed: int) -> FloatArray:
    """Of either sign, and never so near 0 that an edge is as good as absent."""
    random = np.random.default_rng(seed)
    return np.asarray(random.uniform(0.5, 1.5, count) * random.choice([-1.0, 1.0], count))


def _weighted_graph(system: System, seed: int, assumed: list[str]) -> Digraph:
    if system.graph.weighted:
        return system.graph
    A: FloatArray = system.A.toarray()
    unknown = np.isnan(A)
    count = int(unknown.sum())
    known = np.abs(system.A.data[~np.isnan(system.A.data)])
    A[unknown] = _random_weights(count, seed) * (np.median(known) if len(known) else 1.0)
    radius = 0.0 if len(known) else np.abs(np.linalg.eigvals(A)).max()
    scaled = f", scaled to spectral radius {SYNTHETIC_RADIUS}" if radius else ""
    assumed.append(f"Synthetic weights on {counted(count, 'edge')}: random with seed {seed}{scaled}.")
    return Digraph(system.states, csr_array(A * (SYNTHETIC_RADIUS / radius) if radius else A))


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
            assumed.append(NoteKind.NOISE(kind, f"{DEFAULT_NOISE} (standard deviation)", where))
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
    weight = abs(Blocks.split(csr_array(A)).balanced).max()
    if rate <= 1e-6 * weight or not rate:
        rate = weight or np.abs(A).max() or 1.0
    return float(f"{1 / rate:.1g}")
