"""How a field of the model is declared: what it holds, its default, its meaning and the headers that name it.

The declarations themselves are in `parts.py` and on `System`. Files, options and Neo4j all follow from them.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import re
from dataclasses import dataclass
from enum import Enum, StrEnum
from numbers import Real
from typing import Any

import numpy as np

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.units import litres_in

_UNITS = {
    word: seconds
    for seconds, words in {
        1e-3: "ms mss",
        1: "s ss sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hs hr hrs hour hours",
        86_400: "d ds day days",
    }.items()
    for word in words.split()
}
_TERM = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *([a-z]+) *"


class Status(StrEnum):
    """A failed sensor reads nothing, but its node still estimates and relays. An offline node is gone, links too."""

    WORKING = "working"
    FAILED = "failed"
    OFFLINE = "offline"


class Kind(Enum):
    """What a field holds. The value is how a message asks for it."""

    NUMBER = "a finite number"
    AMOUNT = "a finite number that is not negative"
    POSITIVE = "a positive number"
    DEVIATION = "a standard deviation: finite and not negative"
    DELAY = "a number that is not negative, or a time such as 6h"
    FLOW = "a positive number of L/s, or a flow such as 50gpm"
    FLAG = "true or false"
    TEXT = "text"
    TEXTS = "a list of texts"
    STATUS = "'working', 'failed' or 'offline'"
    WORDS = "a word, or several with commas between them"

    @property
    def numeric(self) -> bool:
        """Whether it is held as a float."""
        return self in (Kind.NUMBER, Kind.AMOUNT, Kind.POSITIVE, Kind.DEVIATION) or self.has_units

    @property
    def has_units(self) -> bool:
        """Whether it may be given as a text with a unit."""
        return self in (Kind.DELAY, Kind.FLOW)

    @property
    def least(self) -> float:
        """The lowest number that it takes."""
        return {Kind.NUMBER: -math.inf, Kind.POSITIVE: math.ulp(0), Kind.FLOW: 1e-9}.get(self, 0.0)

    def parse(self, value: Any) -> Any:
        """One value as the model holds it, or None if it is not of this kind."""
        if self.numeric:
            if self.has_units and isinstance(value, str):
                value = seconds_in(value) if self is Kind.DELAY else litres_in(value)
            is_number = isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < math.inf
            return float(value) if is_number and value >= self.least else None
        if self is Kind.FLAG:
            return bool(value) if isinstance(value, bool | np.bool_) else None
        if self is Kind.WORDS:
            words = Kind.TEXTS.parse(value.replace(",", " ").split() if isinstance(value, str) else value)
            return ",".join(sorted({word.lower() for word in words})) if words else None
        if self is Kind.TEXTS:
            is_list = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
            return tuple(value) if is_list else None
        return value if isinstance(value, str) and (self is Kind.TEXT or value in tuple(Status)) else None


@dataclass(frozen=True)
class Field:
    """One declared field. A default of None means "not known": NaN in a column of numbers, and '' in one of texts.

    `synonyms` are the other headers that a table may give it, best first and separated by spaces.
    """

    kind: Kind
    meaning: str
    default: Any = None
    synonyms: str = ""
    name: str = ""

    def checked(self, value: Any) -> Any:
        """One value as the model holds it, or an error that names the field."""
        parsed = None if value is None else self.kind.parse(value)
        if parsed is None and value is not None:
            raise InputError(f"{self.name} is {value!r}, but must be {self.kind.value}.")
        return parsed

    def blank(self, count: int) -> Any:
        """A column of the default. One of numbers or flags is a read-only view that takes no memory."""
        if self.kind is Kind.TEXT:
            return _blank_texts(count)
        if self.kind is Kind.STATUS:
            return np.full(count, str(self.default))
        return np.broadcast_to(np.nan if self.default is None else self.default, count)

    def is_blank(self, values: Any) -> bool:
        """Whether a column holds nothing but the default."""
        if self.kind is Kind.TEXT:
            return not any(values)
        values = values[:1] if values.strides == (0,) else values
        return bool(np.all(np.isnan(values) if self.default is None else values == self.default))


def column(kind: Kind, meaning: str, default: Any = None, synonyms: str = "") -> Any:
    """Declare a field with one value for each state, edge, sensor or input. Left out, it holds its default."""
    return dataclasses.field(default=None, metadata={"field": Field(kind, meaning, default, synonyms)})


def setting(kind: Kind, meaning: str, default: Any = None) -> Any:
    """Declare a field with one value for the whole system."""
    return dataclasses.field(default=default, metadata={"field": Field(kind, meaning, default)})


@functools.cache
def fields_of(part: type) -> tuple[Field, ...]:
    """The fields that a class declares, in its order."""
    declared = (each for each in dataclasses.fields(part) if "field" in each.metadata)
    return tuple(dataclasses.replace(each.metadata["field"], name=each.name) for each in declared)


def values_of(part: object) -> dict[Field, Any]:
    """The value of each declared field."""
    kind: type = type(part)
    return {field: getattr(part, field.name) for field in fields_of(kind)}


def taken(part: object, positions: IntArray) -> dict[str, Any]:
    """The declared columns at the given positions, by name."""

    def take(field: Field, values: Any) -> Any:
        if field.is_blank(values):
            return field.blank(len(positions))
        return pick(values, positions) if field.kind is Kind.TEXT else values[positions]

    return {field.name: take(field, values) for field, values in values_of(part).items()}


def joined(first: object, second: object) -> dict[str, Any]:
    """The declared columns of one part followed by those of another, by name."""
    more = values_of(second)
    return {
        field.name: (*values, *more[field]) if field.kind is Kind.TEXT else np.append(values, more[field])
        for field, values in values_of(first).items()
    }


def seconds_in(text: str) -> float | None:
    """The number in a text, in seconds if it has units of time, or None.

    >>> seconds_in("6h"), seconds_in("1 h 30 min"), seconds_in("2"), seconds_in("soon")
    (21600.0, 5400.0, 2.0, None)
    """
    text = text.strip().lower()
    try:
        return float(text)
    except ValueError:
        terms = re.findall(_TERM, text) if len(text) < 60 and re.fullmatch(f"(?:{_TERM})+", text) else []
    if not terms or any(unit not in _UNITS for _, unit in terms):
        return None
    return math.fsum(float(amount) * _UNITS[unit] for amount, unit in terms)


@functools.lru_cache(4)
def _blank_texts(count: int) -> tuple[str, ...]:
    return ("",) * count
