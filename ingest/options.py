"""What the user says about a model, and what a format's reader hands back."""

# ruff: noqa: RUF009
from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import Field, Kind, fields_of
from reobserve.analytics.model.system import System, check_priority_rule
from reobserve.ingest.tabular.columns import SENSORS, Columns
from reobserve.ingest.tabular.rows import Rows

if TYPE_CHECKING:
    from pandas import DataFrame

    from reobserve.ingest.tabular.table import Table

TableSource: TypeAlias = "str | Path | DataFrame | Rows"

UNSET = "none"


@dataclass(frozen=True)
class ReadOption:
    """An option of `load` and the commands, and a key of system.toml and of a sync. A table has no `kind`.

    A `what_if` may also be supposed of a stored system. A flag that is `negatable` holds unless it is given as false.
    """

    kind: Kind | None
    metavar: str
    meaning: str
    what_if: bool = False
    name: str = ""
    negatable: bool = False


def option(kind: Kind | None, metavar: str, meaning: str, *, what_if: bool = False, negatable: bool = False) -> Any:
    """Declare an option. One with the name of a setting of the System sets it."""
    default = False if kind is Kind.FLAG and not negatable else None
    return field(default=default, metadata={"option": ReadOption(kind, metavar, meaning, what_if, negatable=negatable)})


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """The one table of options. None leaves a matter to the file. Add one at the end: their order is released."""

    sensors: TableSource | None = option(None, "FILE", "With a file: the table of sensors.")
    states: TableSource | None = option(None, "FILE", "With a file: the table of states, costs and priorities.")
    links: Any = option(None, "FILE", "With a file: the table of links between sensors.")
    format: str | None = option(Kind.TEXT, "NAME", "The file's format, where it cannot be told.")
    reverse: bool = option(Kind.FLAG, "", "Flip the direction of the file's edges.")
    time: str | None = option(Kind.TEXT, "BASE", "The file's time base: continuous, discrete or static.")
    dt: float | None = option(Kind.POSITIVE, "SECONDS", "The sample time.")
    process_noise: float | None = option(Kind.DEVIATION, "SD", "Process noise where the file gives none.")
    sensor_noise: float | None = option(Kind.DEVIATION, "SD", "Sensor noise where the file gives none.")
    inertia: float | None = option(Kind.POSITIVE, "M", "A power grid's generator inertia.")
    damping: float | None = option(Kind.POSITIVE, "D", "A power grid's damping.")
    name: str | None = None
    inputs: TableSource | None = option(None, "FILE", "With a file: the table of known inputs, which gives B.")
    correlations: TableSource | None = option(None, "FILE", "With a file: the table of correlated process noise.")
    within: float | str | None = option(
        Kind.DELAY,
        "DELAY",
        "How near a sensor must be: a number, a time such as 6h, or none.",
        what_if=True,
    )
    priority: str | None = option(Kind.TEXT, "RULE", "How much each state matters: demand or equal.", what_if=True)
    balances: TableSource | None = option(None, "FILE", "With a file: the table of balances of a static model.")
    meters: str | Sequence[str] | None = option(
        Kind.WORDS, "TYPES", "What a static model's plans may add: flow, injection, pmu or pressure.", what_if=True
    )
    zero_injections: bool | None = option(
        Kind.FLAG, "", "Whether a bus with no load and no generator is known to inject nothing.", negatable=True
    )
    leak: float | str | None = option(
        Kind.FLOW, "FLOW", "With water gauges: the leak that must show, such as 3L/s, or none.", what_if=True
    )
    demand_noise: float | None = option(
        Kind.DEVIATION, "SHARE", "With water gauges: each demand's deviation, as a share of itself.", what_if=True
    )
    hour: float | None = option(Kind.AMOUNT, "H", "With water gauges: the hour of the EPANET run to judge.")

    def __post_init__(self) -> None:
        if self.time not in (None, "continuous", "discrete", "static", "unknown"):
            raise InputError(f"time is {self.time!r}, but must be 'continuous' or 'discrete', or else 'static'.")
        if self.priority is not None:
            check_priority_rule(self.priority)
        for each in OPTIONS:
            if each.kind and each.kind.numeric:
                _parsed(Field(each.kind, each.meaning, name=each.name), getattr(self, each.name))

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of the System that these options give, by name."""
        given = {each: getattr(self, each.name, None) for each in fields_of(System)}
        return {each.name: _parsed(each, value) for each, value in given.items() if _is_given(value)}

    def supposed(self, system: System) -> System:
        """The system with the settings and priorities that these options give."""
        for name in ("leak", "demand_noise", "hour") if system.domain != "hydraulics" else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name} applies to an EPANET network with gauges and meters. Leave it out here.")
        if system.domain == "hydraulics" and self.settings.get("within") is not None:
            raise InputError("within does not apply to gauges and meters. Give leak, the size that must show.")
        system = replace(system, **settings) if (settings := self.settings) else system
        if isinstance(self.within, str) and self.within.strip()[-1:].isalpha() and (doubt := unit_doubt(system)):
            system = replace(system, notes=(*system.notes, doubt))
        return system.with_priority(self.priority) if self.priority else system

    def over(self, other: ReadOptions) -> ReadOptions:
        """These options, with `other` filling in what they leave open."""
        given = ((each, getattr(self, each.name)) for each in fields(self))
        return replace(
            other, **{each.name: value for each, value in given if value is not None and value is not each.default}
        )


OPTIONS: tuple[ReadOption, ...] = tuple(
    replace(each.metadata["option"], name=each.name) for each in fields(ReadOptions) if each.metadata
)
TABLES = tuple(each.name for each in OPTIONS if each.kind is None)


def unit_doubt(system: System) -> str | None:
    """A note if `within`, which is in seconds, spans so many edges that their delays can hardly be in seconds too."""
    if system.within is None or system.domain == "water quality" or not system.graph.delay.any():
        return None
    usual = float(np.median(system.graph.delay[system.graph.delay > 0]))
    if not usual < min(system.within / 100, 100):
        return None
    return (
        f"within is {system.within:,g} s, and a usual edge has a delay of {usual:,g}, which counts as seconds too. "
        "If the delays are hops or in another unit, give within as a bare number, or head their column as 'Delay (h)'."
    )


def _is_given(value: object) -> bool:
    return value is not None and value is not False


def _parsed(declared: Field, value: Any) -> Any:
    unset = declared.kind.has_units and isinstance(value, str) and value.strip().lower() == UNSET
    return None if unset else declared.checked(value)


@dataclass(frozen=True, eq=False)
class Model:
    """A system as one file gives it, and the options that the file itself holds, such as a workbook's other sheets.

    `direction` says in the format's own terms which way an edge was taken, and is empty where there are none.
    `sensors_table` puts the user's table, read by `sensor_columns`, in the model's terms, and refuses instruments that
    this kind of model cannot use.
    """

    system: System
    direction: str = "Edges run from source to target"
    own: ReadOptions = field(default_factory=ReadOptions)
    sensors_table: Callable[[Table], Table] | None = None
    sensor_columns: Columns = SENSORS
