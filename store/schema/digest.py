"""Hashes of a model, by which an edit made with Cypher is found."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from reobserve.analytics.model.fields import values_of
from reobserve.analytics.model.system import System
from reobserve.store.schema.formats import in_format


class Digest(NamedTuple):
    """Hashes of the parts of a model. Those of the last write are stored, which shows what was edited since."""

    sensors: str
    structure: str
    hubs: str
    links: str
    link_weights: str
    measurement_links: str
    values: str


def digest(system: System) -> Digest:
    """Equal for two systems exactly when they would be stored alike."""
    sensors, network, given = system.sensors, system.network, system.attributes
    return Digest(
        _hash(sensors.names),
        _hash(system.states, *_pattern(system.A), *_pattern(system.H)),
        _hash(network.hubs),
        _hash(*_pattern(network.W)),
        _hash(None if network.W is None else network.W.data),
        _hash(*_pattern(network.measurement)),
        _hash(
            # What format 1 hashed, in its order. Stored digests depend on it.
            *(system.A.data, system.H.data, given.cost, given.allowed, given.noise, given.x, given.y),
            *(given.description, sensors.noise, sensors.status.tolist(), sensors.added, sensors.replaces),
            *(system.continuous, system.dt and float(system.dt), system.assumptions, system.sensor_noise),
            *_later_fields(system),
        ),
    )


def _later_fields(system: System) -> Iterator[Any]:
    """A field at its default adds nothing, so a digest from before the field was declared still holds."""
    parts = {"INFLUENCES": system.graph, "State": system.attributes, "Sensor": system.sensors, "Input": system.inputs}
    for element, part in parts.items():
        for field, values in values_of(part).items() if part is not None else ():
            if not (in_format(1, element, field.name) or field.is_blank(values)):
                yield from (f"{element}.{field.name}", values)
    for field, value in values_of(system).items():
        if not (in_format(1, "System", field.name) or value == field.default):
            yield from (field.name, field.checked(value))
    if system.inputs:
        yield from (system.inputs.names, *_pattern(system.inputs.B), system.inputs.B.data)
    if system.correlation is not None and system.correlation.nnz:
        yield from ("correlation", *_pattern(system.correlation), system.correlation.data)


def _pattern(matrix: csr_array | None) -> Iterable[NDArray[Any]]:
    if matrix is None or not matrix.nnz:
        return ()
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False)


def _hash(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            # NaN has many bit patterns and zero has two.
            data = (np.where(np.isnan(part), np.inf, part + 0.0) if part.dtype == float else part).tobytes()
        else:
            data = ("\0".join(part) if isinstance(part, tuple | list) else repr(part)).encode()
        total.update(len(data).to_bytes(8))
        total.update(data)
    return total.hexdigest()[:16]
