"""Recorded sensor readings, and what stands in for one."""

import math
from dataclasses import dataclass
from typing import Any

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


@dataclass(frozen=True)
class StandIn:
    """A sensor's best value at a time, and its standard deviation. It is not `trusted` when it replaces the reading."""

    sensor: str
    time: str | int
    value: float | None
    sd: float | None
    trusted: bool
    unit: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, without the sensor's name."""
        return {key: value for key, value in vars(self).items() if key != "sensor"}

    @property
    def sentence(self) -> str:
        """The value to the digits that its deviation allows.

        >>> StandIn("T1", "08:00", 1021.347, 0.4123, False, "K").sentence
        'The stand-in for T1 is 1021.35 ± 0.41 K, as of 08:00.'
        """
        if self.value is None or self.sd is None:
            return f"{self.sensor} has no stand-in: its error has grown too large."
        digits = min(max(1 - math.floor(math.log10(self.sd or 1)), 0), 15)
        band, time = f"{self.value:.{digits}f} ± {self.sd:.{digits}f} {self.unit}".strip(), str(self.time)
        return f"The stand-in for {self.sensor} is {band}, as of {'step ' * isinstance(self.time, int)}{time}."
