"""What the user says about a model, and what a format's reader hands back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System
from reobserve.ingest.tabular.rows import Rows

if TYPE_CHECKING:
    from pandas import DataFrame

    from reobserve.ingest.tabular.table import Table

TableSource: TypeAlias = "str | Path | DataFrame | Rows"

TABLES = ("sensors", "states", "links")
NUMBERS = ("dt", "process_noise", "sensor_noise", "inertia", "damping")


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """None leaves a matter to the file. An option overrides the model file, and a cell of a table overrides both.

    `time` is 'continuous', 'discrete' or 'unknown', and `dt` is the sample time in seconds. Noise is a standard
    deviation. `inertia` and `damping` are for power grids.
    """

    sensors: TableSource | None = None
    states: TableSource | None = None
    links: TableSource | None = None
    format: str | None = None
    reverse: bool = False
    time: str | None = None
    dt: float | None = None
    process_noise: float | None = None
    sensor_noise: float | None = None
    inertia: float | None = None
    damping: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.time not in (None, "continuous", "discrete", "unknown"):
            raise InputError(f"time is {self.time!r}, but must be 'continuous' or 'discrete'.")
        for option in NUMBERS:
            value, is_noise = getattr(self, option), option.endswith("noise")
            if value is None:
                continue
            finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
            if not finite or value < 0 or (value == 0 and not is_noise):
                expected = "a standard deviation: finite and not negative" if is_noise else "a positive number"
                raise InputError(f"{option} is {value!r}, but must be {expected}.")

    def over(self, other: ReadOptions) -> ReadOptions:
        """These options, with `other` filling in what they leave open."""
        given = {option.name: getattr(self, option.name) for option in fields(self)}
        return replace(
            other, **{key: value for key, value in given.items() if value is not None and value is not False}
        )


@dataclass(frozen=True, eq=False)
class Model:
    """A system as one file gives it, and the options that the file itself holds, such as a workbook's other sheets.

    `direction` says in the format's own terms which way an edge was taken. `sensors_table` puts the user's table
    in the model's terms, and refuses instruments that this kind of model cannot use.
    """

    system: System
    direction: str = "Edges run from source to target"
    own: ReadOptions = field(default_factory=ReadOptions)
    sensors_table: Callable[[Table], Table] | None = None
