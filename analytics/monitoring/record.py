"""Recorded readings, placed on the steps of a plant: which column is which sensor or input, and each row's step."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed, locate, pick
from reobserve.analytics.model.outputs import AHEAD, feedthrough_of, offsets_of
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.monitoring.scales import held, rates, turn_of, unwrapped

# Rows × (states + sensors). A result holds two numbers for each.
MAX_CELLS = 30_000_000
_LARGEST_READING = 1e100
# The share of a step by which the usual spacing may differ from the model's, and by which one row may.
_SAME_SPACING, _JITTER = 0.01, 0.1
# A discrete model cannot be sampled anew, so it puts up with a logger whose clock is off by this share.
_NEAR_SPACING = 0.05
_UNIT_FAMILIES = ("c f k", "pa hpa kpa mpa bar psi", "w kw mw", "mm cm m ft in", "l/s l/min m3/h m3/s gpm")
# Across a gap of more than this many usual waits, no model is fitted, and no input counts against a sensor.
FEW_WAITS = 4


@dataclass(frozen=True, eq=False)
class Record:
    """Readings as rows × every installed sensor, with NaN where there is none to use.

    `values` are the signals in the `readings`. They differ only for an angle, which is unwrapped, and for a counter,
    whose signal is its rise per step.

    `strides` counts the steps of the plant from the row before to each row. In `system`, the sample time fits the
    record and only sensors with readings are working. `unread` holds those that should have had some. `inputs` are
    rows × inputs, less their offsets and without blanks. `sentinels` marks the readings written as, say, −9999.
    """

    system: System
    times: tuple[str, ...]
    values: FloatArray
    strides: FloatArray
    unread: tuple[str, ...]
    notes: tuple[str, ...]
    inputs: FloatArray
    sentinels: BoolArray
    readings: FloatArray

    @cached_property
    def offsets(self) -> FloatArray:
        """See `offsets_of`."""
        return offsets_of(self.system)

    @cached_property
    def feedthrough(self) -> FloatArray:
        """See `feedthrough_of`."""
        return feedthrough_of(self.system)

    def baseline(self, rows: slice = slice(None)) -> FloatArray:
        """What each sensor would read in some rows with the states at the operating point: its offset, and D u."""
        return self.offsets + self.inputs[rows] @ self.feedthrough.T

    def centred(self, rows: slice = slice(None)) -> FloatArray:
        """The values of some rows less their `baseline`, which leaves H x and noise."""
        return self.values[rows] - self.baseline(rows)

    @property
    def bridged(self) -> BoolArray:
        """The rows that follow the one before after no more than a few usual waits."""
        return np.asarray(self.strides <= FEW_WAITS * np.median(self.strides))

    @property
    def fitted(self) -> bool:
        """See `is_fitted`."""
        return is_fitted(self.system)


def is_fitted(system: System) -> bool:
    """Whether the model's noise and thresholds were learnt from a healthy record."""
    return bool(np.isfinite(system.sensors.bias_limit).any())


def columns_for(system: System) -> tuple[str, ...]:
    """The columns that a record of the system may have: its sensors, then its inputs."""
    inputs = [name.removesuffix(AHEAD) for name in (system.inputs.names if system.inputs else ())]
    return tuple(dict.fromkeys([*system.sensors.names, *inputs]))


def most_rows(system: System) -> int:
    """The longest record whose estimates fit in memory."""
    return MAX_CELLS // (len(system.states) + len(system.sensors))


def record_of(system: System, readings: Readings, *, bounded: bool = True) -> Record:
    """Match columns to sensors and times to steps. Whatever is not taken at face value gets a note.

    If `bounded`, a record of more than `most_rows` is refused.
    """
    sensors, rows = system.sensors, len(readings.times)
    known = columns_for(system)
    given = [at for at, name in enumerate(readings.sensors) if name not in known[len(sensors) :]]
    columns = locate(sensors.names, [readings.sensors[at] for at in given], "sensor")
    _check(system, readings, bounded)
    values, sentinels = np.full((rows, len(sensors)), np.nan), np.zeros((rows, len(sensors)), dtype=bool)
    values[:, columns] = readings.values[:, given]
    if readings.sentinels is not None:
        sentinels[:, columns] = readings.sentinels[:, given]
    for at, sensor in zip(given, columns, strict=True):
        _check_unit(readings, at, sensors.unit[sensor])
    read = ~np.isnan(values).all(axis=0)
    if not (read & sensors.working).any():
        raise InputError(f"the readings hold no value of a working sensor of {system.name}. Check the column names.")
    values[:, ~sensors.working] = np.nan
    listed_in_file = np.isin(np.arange(len(sensors)), columns)
    notes = []
    if down := pick(sensors.names, indices(read & ~sensors.working)):
        notes.append(f"The readings of {listed(down)} are left out, because the status is not working.")
    if absent := pick(sensors.names, indices(sensors.working & ~listed_in_file)):
        notes.append(f"The readings have no column for {listed(absent)}, so the estimator runs without.")
    if len(empty := np.flatnonzero(np.isnan(values).all(axis=1))):
        notes.append(f"No sensor reads in {counted(len(empty), 'row')}, the first at {readings.times[empty[0]]}.")
    unread = pick(sensors.names, indices(sensors.working & ~read & listed_in_file))
    system = system.with_status(pick(sensors.names, indices(sensors.working & ~read)), Status.FAILED)
    dt, strides = (None, np.ones(rows)) if system.static else _steps(system, readings, notes)
    inputs = _inputs(system, readings, notes)
    system, signals = _signals(replace(system, dt=dt), values, strides, notes)
    return Record(system, readings.times, signals, strides, unread, tuple(notes), inputs, sentinels, values)


def _signals(system: System, values: FloatArray, strides: FloatArray, notes: list[str]) -> tuple[System, FloatArray]:
    """Unwrap angles and take the rates of counters. The system gains the `wraps_at` that the readings show."""
    sensors, turns = system.sensors, system.sensors.wraps_at.copy()
    for at in map(int, indices(np.isnan(turns) & sensors.working & ~sensors.cumulative)):
        names = " ".join([sensors.names[at], *pick(system.states, sensors.reads(at)[:2])])
        turns[at] = turn_of(values[:, at], names, sensors.unit[at])
    angles, counters = (turns > 0) & sensors.working, sensors.cumulative & sensors.working
    if not (angles.any() or counters.any()):
        return system, values
    signals, steps = values.copy(), np.cumsum(strides)
    for turn in np.unique(turns[angles]):
        alike = angles & (turns == turn)
        signals[:, alike] = unwrapped(values[:, alike], turn, offsets_of(system)[alike])
    if len(moved := indices(angles & (np.abs(signals - values) > 0.5 * turns).any(axis=0))):
        notes.append(f"The readings of {listed(pick(sensors.names, moved))} are taken as angles, which wrap round.")
    for at in indices(counters):
        signals[:, at] = rates(values[:, at], steps)
    if counters.any():
        notes.append(
            f"The readings of {listed(pick(sensors.names, indices(counters)))} are a counter's totals, so the state, "
            "its errors and any bias are the rise in one step."
        )
    return replace(system, sensors=replace(sensors, wraps_at=turns)), signals


def _inputs(system: System, readings: Readings, notes: list[str]) -> FloatArray:
    if not system.inputs:
        return np.zeros((len(readings.times), 0))
    inputs = np.full((len(readings.times), len(system.inputs)), np.nan)
    for at, name in enumerate(system.inputs.names):
        if (tag := name.removesuffix(AHEAD)) in readings.sensors:
            column = held(readings.values[:, [readings.sensors.index(tag)]])[:, 0]
            inputs[:, at] = column if tag == name else np.append(column[1:], column[-1])
    absent = [name.removesuffix(AHEAD) for name in pick(system.inputs.names, indices(np.isnan(inputs[0])))]
    if absent:
        notes.append(f"There are no values of the input {listed(list(dict.fromkeys(absent)))}: its offset is assumed.")
    return np.asarray(np.nan_to_num(inputs - system.inputs.offset))


def _check_unit(readings: Readings, column: int, unit: str) -> None:
    """Units are spelt in too many ways to compare them all, so only a clash of two known ones is refused."""
    written = readings.units[column] if readings.units else ""
    keys = {re.sub(r"°|º|deg(?:rees?)?|\s", "", each.casefold()) for each in (written, unit)}
    if len(keys) == 2 and any(keys <= set(family.split()) for family in _UNIT_FAMILIES):
        raise InputError(
            f"{readings.sensors[column]} reads in {written!r}, and the model has it in {unit!r}. Convert the readings."
        )


def _check(system: System, readings: Readings, bounded: bool) -> None:
    rows = len(readings.times)
    if np.shape(readings.values) != (rows, len(readings.sensors)) or len(set(readings.sensors)) < len(readings.sensors):
        raise InputError("the readings need one row of values for each time, and one column for each sensor.")
    if readings.seconds is not None and len(readings.seconds) != rows:
        raise InputError(f"the readings have {counted(rows, 'time')}, but seconds for {len(readings.seconds):,}.")
    if bounded and rows > most_rows(system):
        raise InputError(
            f"the estimates of {rows:,} rows of {system.name} do not fit in memory. At most {most_rows(system):,} "
            "rows fit: split the record."
        )
    for row, column in np.argwhere(np.abs(readings.values) > _LARGEST_READING)[:1]:
        raise InputError(
            f"{readings.sensors[column]} reads {readings.values[row, column]:g} at {readings.times[row]}, and the "
            f"estimator works up to {_LARGEST_READING:g}. Leave a missing reading blank."
        )


def _steps(system: System, readings: Readings, notes: list[str]) -> tuple[float | None, FloatArray]:
    """The sample time to run at, and the steps that lead up to each row."""
    times, dt = readings.times, system.dt
    waits = np.diff(_step_numbers(times) if readings.seconds is None else readings.seconds)
    for row in np.flatnonzero(~((waits > 0) & np.isfinite(waits)))[:1]:
        raise InputError(f"the time {times[row + 1]} is not after {times[row]}. Sort the rows, and keep one per time.")
    stride = 1
    if readings.seconds is not None and len(waits):
        dt, stride = _sampling(system, waits, notes)
        waits = waits / dt
    elif len(waits) and (dt is not None or system.continuous):
        notes.append("The rows have no times in seconds, so they are taken to count the model's steps.")
    strides = np.maximum(np.rint(waits), 1)
    if len(gaps := np.flatnonzero(strides > 1.5 * stride)):
        longest = gaps[np.argmax(strides[gaps])]
        notes.append(
            f"The times have {counted(len(gaps), 'gap')}, bridged by prediction. The longest is "
            f"{strides[longest]:,.0f} steps, from {times[longest]} to {times[longest + 1]}."
        )
    if len(uneven := np.flatnonzero(np.abs(waits - strides) > _JITTER)):
        notes.append(
            f"The spacing is uneven at {counted(len(uneven), 'row')}, first at {times[uneven[0] + 1]}. Each wait is "
            "rounded to whole steps, which the standard deviations do not allow for."
        )
    return dt, np.append(1.0, strides)


def _step_numbers(times: tuple[str, ...]) -> FloatArray:
    """The times if they are whole numbers, and else the places of the rows."""
    numbered = all(time.isdecimal() for time in times)
    return np.array([float(time) for time in times] if numbered else range(len(times)), dtype=float)


def _sampling(system: System, waits: FloatArray, notes: list[str]) -> tuple[float, int]:
    """The sample time that suits the waits between rows, and how many such steps a wait usually takes."""
    dt = system.dt
    # The lower quartile is not moved by gaps, and the mean around it undoes the rounding of time stamps.
    quartile = np.quantile(waits, 0.25, method="lower")
    usual = float(f"{waits[(waits > 0.6 * quartile) & (waits < 1.5 * quartile)].mean():.6g}")
    if dt is None or (system.continuous and abs(usual / dt - 1) > _SAME_SPACING):
        if dt is not None:
            notes.append(f"The rows are {usual:g} s apart and the model's dt is {dt:g} s, so it is sampled anew.")
        dt = usual
    stride = max(1, round(usual / dt))
    if abs(usual / dt / stride - 1) > _NEAR_SPACING:
        raise InputError(
            f"the rows are {usual:g} s apart, which is not a whole number of the {dt:g} s steps of the discrete model "
            f"{system.name}. Give the times in seconds, or resample the readings."
        )
    if abs(usual / dt / stride - 1) > _SAME_SPACING:
        notes.append(f"The rows are {usual:g} s apart, and are taken as {stride * dt:g} s, for the model's step.")
    if stride > 1:
        notes.append(f"The rows are {stride:,} steps of {dt:g} s apart. The steps between them are predicted.")
    return dt, stride
