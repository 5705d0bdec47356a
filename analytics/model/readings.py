"""Recorded sensor readings."""

from dataclasses import dataclass

from reobserve.analytics.arrays import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` has a row for each time, oldest first, and a column for each sensor or input. NaN is a missing reading.

    `times` are as the file wrote them. `seconds` gives them as increasing numbers, or is None where they only count
    steps. `notes` say how the file was read. `units` has one for each column, '' if unknown, or is empty. `sentinels`
    marks the missing readings that the file wrote as a number such as −9999.
    """

    times: tuple[str, ...]
    seconds: FloatArray | None
    sensors: tuple[str, ...]
    values: FloatArray
    notes: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    sentinels: BoolArray | None = None
