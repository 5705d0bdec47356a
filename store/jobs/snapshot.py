"""A run's input as bytes, so that it computes on the system as it was when queued.

The bytes are a NumPy archive with a JSON outline. Reading them runs no code, since anyone with the password can
write to the database.
"""

import io
import json
from dataclasses import fields
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import Balances, Digraph, Inputs, Network, Sensors, StateAttributes, System

_RECORDS = {
    kind.__name__: kind for kind in (System, Digraph, StateAttributes, Sensors, Inputs, Balances, Network, Readings)
}


def pack(system: System, readings: Readings | None = None) -> bytes:
    """The inverse of `unpack`."""
    arrays: dict[str, Any] = {}

    def outline(value: Any) -> Any:
        if type(value) in _RECORDS.values():
            return [type(value).__name__, {each.name: outline(getattr(value, each.name)) for each in fields(value)}]
        if isinstance(value, csr_array):
            return ["csr", [outline(part) for part in (value.data, value.indices, value.indptr, value.shape)]]
        if isinstance(value, np.ndarray):
            arrays[key := str(len(arrays))] = value
            return ["array", key]
        if isinstance(value, tuple | frozenset):
            return [type(value).__name__, list(value)]
        return ["plain", value]

    text = json.dumps([outline(system), outline(readings)], default=lambda number: number.item())
    stream = io.BytesIO()
    np.savez_compressed(stream, outline=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)
    return stream.getvalue()


def unpack(data: bytes) -> tuple[System, Readings | None]:
    """The system and the readings that were packed."""

    def build(kind: str, content: Any) -> Any:
        if kind in _RECORDS:
            return _RECORDS[kind](**{name: build(*part) for name, part in content.items()})
        if kind == "csr":
            *parts, shape = (build(*part) for part in content)
            return csr_array(tuple(parts), shape=shape)
        if kind == "array":
            return arrays[content]
        return {"tuple": tuple, "frozenset": frozenset}[kind](content) if kind != "plain" else content

    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            system, readings = (build(*part) for part in json.loads(arrays["outline"].tobytes()))
    except Exception as error:
        raise ReobserveError("The run's input is damaged, or from a newer reobserve. Queue it again.") from error
    return system, readings
