"""Recorded readings, placed on the steps of a plant: what a row's time means, and what is known before the first."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import FloatArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed, locate, pick
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.numerics.plant import Plant

# Rows × (states + sensors). A result holds two numbers for each.
MAX_CELLS = 20_000_000
_LARGEST_READING = 1e100
# The share of a step by which the usual spacing may differ from the model's, and by which one row may.
_SAME_SPACING, _JITTER = 0.01, 0.1
# The diffuse prior is this many times less certain than the process noise alone would leave it, at least and at most.
_LEAST_DIFFUSE, _MOST_DIFFUSE = 1e2, 1e5
# Past this multiple of its usual variance, rounding in one state would swamp the others.
_LOST = 1e14


@dataclass(frozen=True, eq=False)
class Record:
    """Readings as rows × every installed sensor, with NaN where there is none to use.

    `strides` counts the steps of the plant from the row before to each row. In `system`, the sample time fits the
    record and only sensors with readings are working. `unread` holds those that should have had some.
    """

    system: System
    times: tuple[str, ...]
    values: FloatArray
    strides: FloatArray
    unread: tuple[str, ...]
    notes: tuple[str, ...]


def record_of(system: System, readings: Readings) -> Record:
    """Match columns to sensors and times to steps. Whatever is not taken at face value gets a note."""
    sensors, rows = system.sensors, len(readings.times)
    columns = locate(sensors.names, readings.sensors, "sensor")
    _check(system, readings)
    values = np.full((rows, len(sensors)), np.nan)
    values[:, columns] = readings.values
    read = ~np.isnan(values).all(axis=0)
    if not (read & sensors.working).any():
        raise InputError(f"the readings hold no value of a working sensor of {system.name}. Check the column names.")
    values[:, ~sensors.working] = np.nan
    listed_in_file = np.isin(np.arange(len(sensors)), columns)
    left_out = {
        "The readings of {} are left out, because the status is not working.": read & ~sensors.working,
        "The readings have no column for {}, so the estimator runs without.": sensors.working & ~listed_in_file,
    }
    notes = [
        note.format(listed(pick(sensors.names, indices(which)))) for note, which in left_out.items() if which.any()
    ]
    if len(empty := np.flatnonzero(np.isnan(values).all(axis=1))):
        notes.append(f"No sensor reads in {counted(len(empty), 'row')}, the first at {readings.times[empty[0]]}.")
    unread = pick(sensors.names, indices(sensors.working & ~read & listed_in_file))
    system = system.with_status(pick(sensors.names, indices(sensors.working & ~read)), Status.FAILED)
    dt, strides = _steps(system, readings, notes)
    return Record(replace(system, dt=dt), readings.times, values, strides, unread, tuple(notes))


def _check(system: System, readings: Readings) -> None:
    rows, width = len(readings.times), len(system.states) + len(system.sensors)
    if np.shape(readings.values) != (rows, len(readings.sensors)) or len(set(readings.sensors)) < len(readings.sensors):
        raise InputError("the readings need one row of values for each time, and one column for each sensor.")
    if readings.seconds is not None and len(readings.seconds) != rows:
        raise InputError(f"the readings have {counted(rows, 'time')}, but seconds for {len(readings.seconds):,}.")
    if rows * width > MAX_CELLS:
        raise InputError(
            f"the estimates of {rows:,} rows of {system.name} do not fit in memory. At most {MAX_CELLS // width:,} "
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
    if abs(usual / dt / stride - 1) > _SAME_SPACING:
        raise InputError(
            f"the rows are {usual:g} s apart, which is not a whole number of the {dt:g} s steps of the discrete model "
            f"{system.name}. Give the times in seconds, or resample the readings."
        )
    if stride > 1:
        notes.append(f"The rows are {stride:,} steps of {dt:g} s apart. The steps between them are predicted.")
    return dt, stride


@dataclass(frozen=True, eq=False)
class Propagator:
    """The state transition and its process noise over any number of steps, and the diffuse prior."""

    plant: Plant

    @cached_property
    def usual(self) -> FloatArray:
        """The variance that a few steps of process noise give each state. It carries the states' units."""
        A = self.plant.A / max(1.0, np.abs(np.linalg.eigvals(self.plant.A)).max())
        return np.diag(Propagator(replace(self.plant, A=A)).over(16).Q)

    def over(self, steps: float) -> Plant:
        """The plant whose one step is so many of this one's, by doubling. It holds inf or NaN if it overflows."""
        A, Q = self.plant.A, self.plant.Q
        with np.errstate(over="ignore", invalid="ignore"):
            for digit in f"{int(steps):b}"[1:]:
                A, Q = A @ A, A @ Q @ A.T + Q
                if digit == "1":
                    A, Q = self.plant.A @ A, self.plant.A @ Q @ self.plant.A.T + self.plant.Q
        return replace(self.plant, A=A, Q=Q)

    def diffuse(self, values: FloatArray) -> Plant:
        """Start from a diffuse prior: a step to mean 0, with a variance that covers the first rows of `values`."""
        plant = self.plant
        sizes = np.nan_to_num(np.abs(values[:10])).max(axis=0) / np.sqrt(plant.H**2 @ self.usual + plant.r)
        width = np.clip(10 * sizes.max(), _LEAST_DIFFUSE, _MOST_DIFFUSE)
        return replace(plant, A=np.zeros_like(plant.A), Q=np.diag(width**2 * self.usual))

    @cached_property
    def ceiling(self) -> FloatArray:
        """The variance of each state at which a filter has lost track."""
        return _LOST * self.usual
