"""Recorded sensor readings."""

from dataclasses import dataclass

from reobserve.analytics.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` has a row for each time, oldest first, and a column for each sensor. NaN is a missing reading.

    `times` are as the file wrote them. `seconds` gives them as increasing numbers, or is None where they only count
    steps. `notes` say how the file was read.
    """

    times: tuple[str, ...]
    seconds: FloatArray | None
    sensors: tuple[str, ...]
    values: FloatArray
    notes: tuple[str, ...] = ()
