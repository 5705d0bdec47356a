"""A monitored system: x⁺ = A x + v and y = H x + r, with the network that joins its sensors.

Everything is in name order (see `names`) and never changes once built. In a float array, NaN means "not given".
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, TextArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import locate


class Status(StrEnum):
    """A failed sensor reads nothing, but its node still estimates and relays. An offline node is gone, links too."""

    WORKING = "working"
    FAILED = "failed"
    OFFLINE = "offline"


@dataclass(frozen=True, eq=False)
class Digraph:
    """The system digraph. The edge `source → target` is the stored entry `A[target, source]`.

    A has sorted 32-bit indices and no repeated or zero entries. An edge of unknown weight holds NaN.
    """

    states: tuple[str, ...]
    A: csr_array

    @cached_property
    def weighted(self) -> bool:
        """Whether every edge has a known weight."""
        return not np.isnan(self.A.data).any()


@dataclass(frozen=True, eq=False)
class StateAttributes:
    """What is known of each state. `noise` is the standard deviation of its process noise; no description is ''."""

    cost: FloatArray
    allowed: BoolArray
    noise: FloatArray
    description: tuple[str, ...]
    x: FloatArray
    y: FloatArray

    @classmethod
    def blank(cls, count: int) -> StateAttributes:
        """Every state costs 1 and is allowed. The arrays are read-only views that take no memory."""
        unknown = np.broadcast_to(np.nan, count)
        return cls(np.broadcast_to(1.0, count), np.broadcast_to(True, count), unknown, ("",) * count, unknown, unknown)


@dataclass(frozen=True, eq=False)
class Sensors:
    """One row of H for each sensor, stored as A is.

    `added` marks those that a plan added, which outlive a reload of the model. `replaces` names the sensor that each
    of them stands in for, or holds ''.
    """

    names: tuple[str, ...]
    H: csr_array
    noise: FloatArray
    status: TextArray
    added: BoolArray
    replaces: tuple[str, ...]

    @classmethod
    def installed(cls, names: Sequence[str], H: csr_array) -> Sensors:
        """Working sensors of unknown noise."""
        count = len(names)
        status = np.full(count, Status.WORKING.value)
        return cls(tuple(names), H, np.full(count, np.nan), status, np.zeros(count, dtype=bool), ("",) * count)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def working(self) -> BoolArray:
        """The sensors that read."""
        return _frozen(self.status == Status.WORKING.value)

    @cached_property
    def online(self) -> BoolArray:
        """The nodes that estimate and relay, whether or not they read."""
        return _frozen(self.status != Status.OFFLINE.value)

    def reads(self, sensor: int) -> IntArray:
        """The states that one sensor reads."""
        return np.asarray(self.H.indices[self.H.indptr[sensor] : self.H.indptr[sensor + 1]])


@dataclass(frozen=True, eq=False)
class Network:
    """Who hears whom. As in A, a link `source → target` is the entry `[target, source]`. None means "to be designed".

    `hubs` (α) send their measurement to every node; `measurement` holds the other links of G_α. `W` is G_β with its
    diagonal, over all sensors, offline ones too. `designed` names the parts that the product chose and so may choose
    again, out of 'hubs', 'links' and 'weights'.
    """

    hubs: BoolArray | None = None
    W: csr_array | None = None
    measurement: csr_array | None = None
    designed: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """A system, its sensors and their network. Build one with `reobserve.load` or `System.from_matrices`.

    `continuous` is True for dx/dt = A x, False for x⁺ = A x, and None when the source did not say. `dt` is the sample
    time in seconds. `assumptions` are stored with the system and shown beside the numbers that depend on them. `notes`
    say how the source was read, and are not stored. `sensor_noise` is for sensors whose own is not known.
    """

    graph: Digraph
    attributes: StateAttributes
    sensors: Sensors
    network: Network = field(default_factory=Network)
    name: str = "system"
    continuous: bool | None = None
    dt: float | None = None
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    sensor_noise: float | None = None

    @classmethod
    def from_matrices(
        cls,
        A: Any,
        H: Any = None,
        *,
        states: Sequence[str] | None = None,
        sensors: Sequence[str] | None = None,
        process_noise: float | Sequence[float] | None = None,
        sensor_noise: float | Sequence[float] | None = None,
        continuous: bool | None = False,
        dt: float | None = None,
        name: str = "system",
    ) -> System:
        """Build a system from dense or sparse matrices. A boolean or complex matrix is a pattern without weights.

        States are `x1…xn` and sensors `y1…ym` unless named. Given names are put in name order, and the matrices with
        them. Noise is a standard deviation, one for all or one each.

        >>> System.from_matrices([[0, 0], [1, 0.5]], [[0, 1]])
        System('system': 2 states, 2 edges, 1 sensors)
        """
        from reobserve.analytics.model.assembly import from_matrices

        system = from_matrices(A, H, states, sensors, process_noise, sensor_noise)
        usual = float(sensor_noise) if isinstance(sensor_noise, int | float) else None
        return replace(system, name=name, continuous=continuous, dt=dt, sensor_noise=usual)

    def __post_init__(self) -> None:
        if self.dt is not None and not 0 < self.dt < np.inf:
            raise InputError(f"the sample time must be a positive number of seconds, not {self.dt}.")

    def __repr__(self) -> str:
        return f"System({self.name!r}: {len(self.states)} states, {self.A.nnz} edges, {len(self.sensors)} sensors)"

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of A's rows and columns."""
        return self.graph.states

    @property
    def A(self) -> csr_array:
        """The system matrix."""
        return self.graph.A

    @property
    def H(self) -> csr_array:
        """The measurement matrix of every installed sensor, whatever its status."""
        return self.sensors.H

    @property
    def has_weights(self) -> bool:
        """Whether every edge and every reading has a known weight."""
        return self.graph.weighted and not np.isnan(self.H.data).any()

    def with_status(self, sensors: Iterable[str], status: str) -> System:
        """The same system with the named sensors `working`, `failed` or `offline`."""
        if status not in tuple(Status):
            raise InputError(f"status {status!r} is not working, failed or offline.")
        statuses = self.sensors.status.astype("U7")
        statuses[locate(self.sensors.names, sensors, "sensor")] = str(status)
        return replace(self, sensors=replace(self.sensors, status=statuses))


def _frozen(mask: BoolArray) -> BoolArray:
    mask.flags.writeable = False
    return mask
