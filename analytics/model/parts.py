"""The parts of a System, and the one table of the fields of a state, an edge, a sensor and an input.

A field declared here is a column of its table, a property in Neo4j and part of every export and comparison.
Add one at the end of its class: the order of those before it is released.
"""

# ruff: noqa: RUF009
from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, TextArray, indices
from reobserve.analytics.model.fields import Kind, Status, column, fields_of, joined, taken, values_of
from reobserve.analytics.model.matrices import entry_rows, freeze, sparse_matrix, stacked, tidy
from reobserve.analytics.model.names import find, locate, name_key, pick

_SD = "noise_std std sigma sd stddev std_dev standard_deviation"
_UNIT = "units uom engineering_unit engineering_units"
_OFFSET = "operating_point"


@dataclass(frozen=True, eq=False)
class Digraph:
    """The system digraph. The edge `source → target` is the stored entry `A[target, source]`.

    A has sorted 32-bit indices and no repeated or zero entries. An edge of unknown weight holds NaN. The fields of
    the edges are numbers, aligned with `A.data`.
    """

    states: tuple[str, ...]
    A: csr_array
    delay: FloatArray = column(Kind.DELAY, "How long its influence takes", 1.0, "delays travel_time")

    def __post_init__(self) -> None:
        freeze(self.A)
        _complete(self, self.A.nnz)

    @cached_property
    def weighted(self) -> bool:
        """Whether every edge has a known weight."""
        return not np.isnan(self.A.data).any()

    def with_fields(self, sources: IntArray, targets: IntArray, fields: Mapping[str, FloatArray]) -> Digraph:
        """The same graph with fields from a list of edges. NaN is the default, and repeated edges keep the least."""
        if not self.A.nnz:
            return self
        known = entry_rows(self.A).astype(np.int64) << 32 | self.A.indices
        wanted = targets.astype(np.int64) << 32 | sources
        entry = np.minimum(np.searchsorted(known, wanted), self.A.nnz - 1)
        found, columns = known[entry] == wanted, {}
        for field in (field for field in fields_of(Digraph) if field.name in fields):
            least = np.full(self.A.nnz, np.nan)
            np.fmin.at(least, entry[found], fields[field.name][found])
            columns[field.name] = np.where(np.isnan(least), field.blank(self.A.nnz), least)
        return Digraph(self.states, self.A, **columns)

    def moved(self, states: tuple[str, ...], targets: IntArray, sources: IntArray) -> Digraph:
        """The same edges, each with its weight and fields, between new ends that are given in the order of `A.data`."""
        shape = (len(states), len(states))
        places = sparse_matrix(targets, sources, np.arange(1.0, self.A.nnz + 1), shape)
        origin = places.data.astype(np.int32) - 1
        A = csr_array((self.A.data[origin], places.indices, places.indptr), shape=shape)
        return Digraph(states, A, **taken(self, origin))


@dataclass(frozen=True, eq=False)
class StateAttributes:
    """What is known of each state."""

    cost: FloatArray = column(
        Kind.AMOUNT, "The cost of a new sensor here", 1.0, "costs price sensor_cost install_cost installation_cost"
    )
    allowed: BoolArray = column(
        Kind.FLAG, "Whether a new sensor may go here", True, "allow is_allowed permitted accessible"
    )
    noise: FloatArray = column(Kind.AMOUNT, "The standard deviation of its process noise", None, f"process_noise {_SD}")
    description: tuple[str, ...] = column(Kind.TEXT, "Free text", None, "desc label comment notes note")
    x: FloatArray = column(Kind.NUMBER, "Where it is drawn, across", None, "x_coord longitude lon easting")
    y: FloatArray = column(Kind.NUMBER, "Where it is drawn, up", None, "y_coord latitude lat northing")
    priority: FloatArray = column(Kind.AMOUNT, "How much it matters; 0 is not at all", 1.0, "priorities")
    demand: FloatArray = column(Kind.NUMBER, "Its mean demand, for `--priority demand`", None, "mean_demand")
    unit: tuple[str, ...] = column(Kind.TEXT, "The unit of its value", None, _UNIT)
    offset: FloatArray = column(Kind.NUMBER, "Its value at the operating point", 0.0, _OFFSET)
    prior_noise: FloatArray = column(
        Kind.AMOUNT, "In a static model, the standard deviation about `offset` to which it is known with no sensor"
    )
    inflow_delays: tuple[str, ...] = column(
        Kind.TEXT, "The delays of the edges into it through the `cycle`, packed. They count in place of `delay`"
    )

    def __post_init__(self) -> None:
        _complete(self, len(self.cost))

    @classmethod
    def blank(cls, count: int) -> StateAttributes:
        """Every field at its default."""
        return cls(np.broadcast_to(1.0, count))


@dataclass(frozen=True, eq=False)
class Sensors:
    """One row of H for each sensor, stored as A is."""

    names: tuple[str, ...]
    H: csr_array
    noise: FloatArray = column(
        Kind.AMOUNT, "The standard deviation of its reading", None, f"sensor_noise measurement_noise {_SD}"
    )
    status: TextArray = column(Kind.STATUS, "`working`, `failed` or `offline`", Status.WORKING.value, "sensor_status")
    added: BoolArray = column(Kind.FLAG, "Whether a plan added it, so that it outlives a reload of the model", False)
    replaces: tuple[str, ...] = column(Kind.TEXT, "The sensor that it stands in for")
    device: tuple[str, ...] = column(
        Kind.TEXT, "The device that it fails with, if not itself", None, "device_name device_id"
    )
    unit: tuple[str, ...] = column(Kind.TEXT, "The unit of its reading", None, _UNIT)
    offset: FloatArray = column(Kind.NUMBER, "Its reading at the operating point", 0.0, _OFFSET)
    resolution: FloatArray = column(Kind.AMOUNT, "The step of its scale")
    usual_low: FloatArray = column(Kind.NUMBER, "Its lowest reading in a healthy record")
    usual_high: FloatArray = column(Kind.NUMBER, "Its highest reading in a healthy record")
    idle: FloatArray = column(Kind.NUMBER, "A reading at which it may rest for any time")
    stuck_after: FloatArray = column(Kind.AMOUNT, "How many equal readings mean that it is stuck")
    bias_limit: FloatArray = column(Kind.AMOUNT, "The least sudden bias that is a fault")
    noise_limit: FloatArray = column(Kind.AMOUNT, "The least standard deviation of noise that is a fault")
    band_factor: FloatArray = column(Kind.POSITIVE, "How much the band of its stand-in is widened")
    band_steps: FloatArray = column(Kind.POSITIVE, "The longest outage, in steps, on which that band was tested")
    wraps_at: FloatArray = column(Kind.AMOUNT, "The turn after which its readings repeat, such as 360; 0 if none")
    cumulative: BoolArray = column(Kind.FLAG, "Whether it is a counter, whose rise in a step is the signal", False)
    feedthrough: tuple[str, ...] = column(Kind.TEXT, 'Its row of D, as gains by input: `{"u1": 0.5}`')
    loss_accepted: BoolArray = column(
        Kind.FLAG, "Whether what its replacement does not cover is given up, or was never covered", False
    )
    also_replaces: tuple[str, ...] = column(Kind.TEXT, 'Other sensors whose loss its plan won back: `["P2"]`')

    def __post_init__(self) -> None:
        freeze(self.H)
        _complete(self, len(self.names))
        if self.loss_accepted.any():  # That lapses once it works again or has no replacement, however that came about.
            object.__setattr__(self, "loss_accepted", freeze(self.loss_accepted & self.replaced))

    @classmethod
    def installed(cls, names: Sequence[str], H: csr_array) -> Sensors:
        """Working sensors, with every field at its default."""
        return cls(tuple(names), H)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def working(self) -> BoolArray:
        """The sensors that read."""
        return freeze(np.asarray(self.status == Status.WORKING.value))

    @cached_property
    def online(self) -> BoolArray:
        """The nodes that estimate and relay, whether or not they read."""
        return freeze(np.asarray(self.status != Status.OFFLINE.value))

    @cached_property
    def replaced(self) -> BoolArray:
        """The sensors that are down and that a later sensor stands in for."""
        down = ~self.working
        originals = set(filter(None, self.replaces)) if down.any() else set()
        for text in filter(None, self.also_replaces) if down.any() else ():
            with suppress(ValueError, TypeError):  # A user's table may hold any words under that name.
                originals.update(json.loads(text))
        down[down] = [name in originals for name in pick(self.names, indices(down))]
        return freeze(down)

    @cached_property
    def devices(self) -> tuple[str, ...]:
        """The names of the devices, in name order. A sensor with no `device` is one of its own name."""
        return tuple(sorted(set(self._device_names), key=name_key)) if any(self.device) else self.names

    @cached_property
    def device_of(self) -> IntArray:
        """Each sensor's position among `devices`."""
        if not any(self.device):
            return freeze(np.arange(len(self), dtype=np.int32))
        return freeze(locate(self.devices, self._device_names, "device"))

    @property
    def _device_names(self) -> list[str]:
        return [device or name for device, name in zip(self.device, self.names, strict=True)]

    def locate(self, names: Iterable[str]) -> IntArray:
        """The positions of the named sensors, where a device's name stands for all of its sensors."""
        if not any(self.device):
            return locate(self.names, names, "sensor")
        known = sorted({*self.names, *self.devices}, key=name_key)
        positions: list[int | None] = []
        for name in pick(known, locate(known, names, "sensor")):
            device = find(self.devices, name)
            positions += [find(self.names, name), *([] if device is None else indices(self.device_of == device))]
        return np.array([at for at in dict.fromkeys(positions) if at is not None], dtype=np.int32)

    def named(self, names: Iterable[str]) -> tuple[str, ...]:
        """The sensors that the names of sensors and devices stand for."""
        return pick(self.names, self.locate(names))

    def reads(self, sensor: int) -> IntArray:
        """The states that one sensor reads."""
        return np.asarray(self.H.indices[self.H.indptr[sensor] : self.H.indptr[sensor + 1]])

    def take(self, positions: IntArray) -> Sensors:
        """The sensors at the given positions, in that order."""
        return Sensors(pick(self.names, positions), tidy(self.H[positions]), **taken(self, positions))

    def followed_by(self, more: Sensors) -> Sensors:
        """These sensors and then those, which leaves them to be put in name order."""
        return Sensors((*self.names, *more.names), stacked(self.H, more.H), **joined(self, more))


@dataclass(frozen=True, eq=False)
class Inputs:
    """The known inputs u of x⁺ = A x + B u. B has a row for each state and a column for each input, stored as A is."""

    names: tuple[str, ...]
    B: csr_array
    unit: tuple[str, ...] = column(Kind.TEXT, "The unit of its value", None, _UNIT)
    offset: FloatArray = column(Kind.NUMBER, "Its value at the operating point", 0.0, _OFFSET)

    def __post_init__(self) -> None:
        freeze(self.B)
        _complete(self, len(self.names))

    def __len__(self) -> int:
        return len(self.names)

    def take(self, positions: IntArray) -> Inputs:
        """The inputs at the given positions, in that order."""
        names, B = pick(self.names, positions), tidy(self.B[:, positions])
        return replace(self, names=names, B=B, **taken(self, positions))


@dataclass(frozen=True, eq=False)
class Balances:
    """The equations M (x − offset) = 0 of a static model. M has a row for each balance, stored as A is."""

    names: tuple[str, ...]
    M: csr_array

    def __post_init__(self) -> None:
        freeze(self.M)

    def __len__(self) -> int:
        return len(self.names)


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


def _complete(part: Any, count: int) -> None:
    """Fill in the columns that were left out, and make them all read-only, since results are kept with the part."""
    for field, values in values_of(part).items():
        if values is None:
            object.__setattr__(part, field.name, values := field.blank(count))
        if len(values) != count:
            raise ValueError(f"{type(part).__name__}.{field.name} has {len(values)} values, but needs {count}.")
        if isinstance(values, np.ndarray):
            freeze(values)
