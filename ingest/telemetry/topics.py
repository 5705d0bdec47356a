"""The topics under `reobserve/SYSTEM/`, and what their messages hold. One that is malformed raises ValueError."""

import math
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from pydantic_core import from_json, to_json

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.estimator.rounds import LARGEST, Round

WORKING, OFFLINE = b'"working"', b'"offline"'

# What MQTT gives a meaning to or forbids in a topic, and the escape itself.
_RESERVED = re.compile(r"[%/+#\x00-\x1f\x7f-\x9f]")


def level(name: str) -> str:
    """A name as one level of a topic.

    >>> level("tank 2/level+")
    'tank 2%2Flevel%2B'
    """
    return _RESERVED.sub(lambda found: quote(found[0], safe=""), name)


@dataclass(frozen=True)
class Topics:
    """The topics of one system."""

    system: str

    def of(self, kind: str, name: str | None = None) -> str:
        """The topic of a kind, for one sensor if it is named."""
        return f"reobserve/{level(self.system)}/{kind}" + ("" if name is None else f"/{level(name)}")

    @staticmethod
    def split(topic: str) -> tuple[str, str]:
        """A topic's kind, and its sensor or a blank."""
        kind, _, name = topic.split("/", 2)[2].partition("/")
        return kind, unquote(name)


def packed(value: Any) -> bytes:
    """The payload that holds a JSON value. Pydantic writes and reads numbers several times faster than `json`."""
    return to_json(value, inf_nan_mode="null")


def unpacked(payload: bytes) -> dict[str, Any]:
    """The JSON object in a payload."""
    try:
        found = from_json(payload.removeprefix(b"\xef\xbb\xbf"))
    except ValueError:
        raise ValueError("it is not JSON") from None
    if not isinstance(found, dict):
        raise ValueError("it is not a JSON object")
    return found


def step_in(message: dict[str, Any]) -> int:
    """The step that a message is about."""
    step: Any = message.get("step")
    if type(step) not in (int, float) or not 0 <= step < 2**53 or step % 1:
        raise ValueError('its "step" is not a whole number from 0')
    return int(step)


def number_in(message: dict[str, Any], key: str = "value") -> float | None:
    """A number, or None for null or NaN."""
    value = message.get(key, "")
    if value is not None and (type(value) not in (int, float) or abs(value) > LARGEST):
        raise ValueError(f'its "{key}" is not a finite number')
    return None if value is None or value != value else float(value)


def names_in(message: dict[str, Any], key: str) -> tuple[str, ...]:
    """A list of names, which may be left out."""
    names = message.get(key, [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f'its "{key}" is not a list of names')
    return tuple(names)


def values_in(message: dict[str, Any], *lengths: int) -> FloatArray:
    """A value for each state."""
    values = message.get("values")
    try:
        if isinstance(values, list) and len(values) in lengths and math.hypot(*values) <= LARGEST:
            return np.array(values, dtype=float)
    except (TypeError, OverflowError):
        pass
    raise ValueError(f'its "values" are not {lengths[0]:,} finite numbers')


def status_in(payload: bytes) -> str:
    """`working` or `offline`, with or without JSON's quotes. A blank, which clears a retained status, gives one."""
    status = payload.strip().strip(b'"')
    if status not in (b"working", b"offline", b""):
        raise ValueError('it is neither "working" nor "offline"')
    return status.decode()


def estimate_payload(estimate: Round) -> bytes:
    """`missing` and `fresh` are there only when there is something to say."""
    message: dict[str, Any] = {"step": estimate.step, "values": estimate.values.tolist()}
    if estimate.readings or estimate.neighbours:
        message["missing"] = {"readings": estimate.readings, "neighbours": estimate.neighbours}
    return packed(message | {"fresh": True} if estimate.fresh else message)


def estimate_in(payload: bytes, states: int) -> Round:
    """The inverse of `estimate_payload`."""
    message = unpacked(payload)
    missing = message["missing"] if isinstance(message.get("missing"), dict) else {}
    without = names_in(missing, "readings"), names_in(missing, "neighbours")
    return Round(step_in(message), values_in(message, states), *without, message.get("fresh") is True)
