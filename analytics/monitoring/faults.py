"""Name the sensors whose readings look dead, stuck or biased. A finding suggests a status and never sets one.

Faults are taken one at a time, the likeliest first, and its readings are set aside before the next is sought. So a
sensor is not accused of what another's fault explains.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from reobserve.analytics.arrays import FloatArray, indices
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.system import Status
from reobserve.analytics.monitoring.innovations import Evidence, Filtered, Update, evidence, filtered
from reobserve.analytics.monitoring.record import Propagator, Record
from reobserve.analytics.numerics.plant import Plant

# The chance that one test, over all rows and sensors, accuses a healthy record that follows the model.
_FALSE_ALARM = 0.002
_FEWEST_BLANKS, _FEWEST_REPEATS, _FEWEST_BIASED = 10, 6, 5
# A run of repeats must be this many times as long as the sensor's usual one.
_UNUSUAL = 4
# The least bias worth a finding, in standard deviations of the sensor's noise.
_SLIGHT = 0.5
# Rows that are searched at once, and how many of them are searched again with the rows that follow.
_WINDOW, _OVERLAP = 1_000, 250
# Wild readings and jolts that are set aside in one window, before the model is taken not to fit there.
_MOST_UPSETS = 12
# Explanations whose z² differ by less than this are too close to call: odds of 20 to 1.
_CLOSE = 6.0
# Innovations this many times their expected size mean that the model does not fit.
_MISFIT = 1.5


@dataclass(frozen=True)
class Finding:
    """A sensor that looks `dead`, `stuck` or `biased` from `row` (counted from 0), whose time is `since`.

    `until` is the time at which it read normally again, if it did. `value` is the bias, or the reading it is stuck at.
    `alternatives` are sensors whose bias would explain the readings almost as well.
    """

    sensor: str
    kind: str
    row: int
    since: str
    until: str | None
    value: float | None
    alternatives: tuple[str, ...] = ()

    @property
    def suggested_status(self) -> str:
        """`failed`, or `working` when the fault has passed."""
        return (Status.FAILED if self.until is None else Status.WORKING).value

    @property
    def message(self) -> str:
        """The finding in a sentence."""
        over = self.until is not None
        if self.value is None:
            sign = "it gave no reading" if over else "it gives no reading"
        elif self.kind == "biased":
            sign = f"it reads about {abs(self.value):.3g} too {'high' if self.value > 0 else 'low'}"
        else:
            sign = f"every reading {'was' if over else 'is'} {self.value:.10g}"
        state = (
            f"looked {self.kind} from {self.since} until {self.until}"
            if over
            else f"looks {self.kind} since {self.since}"
        )
        doubt = f", unless the fault is in {listed(self.alternatives)}" if self.alternatives else ""
        return f"{self.sensor} {state}: {sign}{doubt}."

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON."""
        worked_out = {"suggested_status": self.suggested_status, "message": self.message}
        return asdict(self) | {"alternatives": list(self.alternatives)} | worked_out


@dataclass(frozen=True)
class Diagnosis:
    """The findings in order of time, and notes on what else does not fit the model."""

    findings: tuple[Finding, ...]
    notes: tuple[str, ...]


def diagnose(record: Record, plant: Plant, execution: Execution = LOCAL) -> Diagnosis:
    """Search a record for faults."""
    search = _Search(record, Propagator(plant), record.values.copy(), record.strides.copy())
    search.findings += [Finding(name, "dead", 0, record.times[0], None, None) for name in record.unread]
    for sensor in indices(record.system.sensors.working):
        search.findings += _silences(record, sensor)
        for finding, end in _repeats(record, plant, sensor):
            search.findings.append(finding)
            search.values[finding.row : end, sensor] = np.nan
    search.run(execution)
    return Diagnosis(tuple(sorted(search.findings, key=lambda finding: finding.row)), tuple(search.notes()))


def _silences(record: Record, sensor: int) -> Iterator[Finding]:
    """Runs of blanks that are too long for the sensor's own pace and losses."""
    # A row that none of several sensors read is the recorder's doing, and does not count against any of them.
    counts = ~np.isnan(record.values).all(axis=1) | (record.system.sensors.working.sum() == 1)
    rows = np.append(np.flatnonzero(counts), len(record.times))
    read = np.flatnonzero(~np.isnan(record.values[rows[:-1], sensor]))
    starts = np.append(0, read + 1)
    lengths = np.append(read, len(rows) - 1) - starts
    usual = np.sort(lengths)[: math.ceil(0.99 * len(lengths)) - 1].mean()
    # Were blanks to fall at random with that mean run, each would follow another with this chance.
    chance = max(usual / (usual + 1), 1e-9)
    least = max(_FEWEST_BLANKS, _too_many(record, chance))
    for run in np.flatnonzero(lengths >= least):
        yield _episode(record, sensor, "dead", rows[starts[run]], rows[starts[run] + lengths[run]], None)


def _repeats(record: Record, plant: Plant, sensor: int) -> Iterator[tuple[Finding, int]]:
    """Runs of one value that the noise would not allow at the sensor's resolution, each with the row that ends it."""
    rows = np.flatnonzero(~np.isnan(record.values[:, sensor]))
    values, rows = record.values[rows, sensor], np.append(rows, len(record.times))
    starts = np.append(0, np.flatnonzero(np.diff(values)) + 1)
    lengths = np.diff(starts, append=len(values))
    levels, h = np.unique(values), plant.H[sensor]
    resolution = np.diff(levels).min() if len(levels) > 1 else 0.0
    # Whatever went before, fresh noise lands in a given step of the scale with at most this chance.
    chance = np.clip(math.erf(resolution / math.sqrt(8 * (h @ plant.Q @ h + plant.r[sensor]))), 1e-9, 0.95)
    # A logger that holds each value until the next one arrives repeats all of them alike.
    usual = np.median(np.sort(lengths)[:-1]) if len(lengths) > 1 else 1
    least = max(_FEWEST_REPEATS, _UNUSUAL * usual, 1 + _too_many(record, chance))
    for run in np.flatnonzero(lengths >= least):
        value, end = float(values[starts[run]]), int(rows[starts[run] + lengths[run]])
        yield _episode(record, sensor, "stuck" if value else "dead", rows[starts[run]], end, value), end


def _too_many(record: Record, chance: float) -> float:
    """The length of a run that is not expected anywhere in the record, if each row prolongs it with this chance."""
    return math.log(_FALSE_ALARM / record.values.size) / math.log(chance)


def _episode(record: Record, sensor: int, kind: str, row: int, end: int, value: float | None) -> Finding:
    until = record.times[end] if end < len(record.times) else None
    return Finding(record.system.sensors.names[sensor], kind, int(row), record.times[row], until, value)


@dataclass(eq=False)
class _Search:
    """The search for biases, window by window. `values` and `strides` lose what has been explained so far."""

    record: Record
    propagator: Propagator
    values: FloatArray
    strides: FloatArray
    findings: list[Finding] = field(default_factory=list)
    wild: list[tuple[int, int]] = field(default_factory=list)
    jolts: list[int] = field(default_factory=list)
    unfit: list[int] = field(default_factory=list)
    surprises: list[FloatArray] = field(default_factory=list)

    def run(self, execution: Execution) -> None:
        rows, stride = len(self.values), _WINDOW - _OVERLAP
        before: tuple[FloatArray, Update] | None = None
        for first in range(0, max(1, rows - _OVERLAP), stride):
            window, upsets = slice(first, first + _WINDOW), len(self.wild) + len(self.jolts)
            own = stride if window.stop < rows else rows - first
            while True:
                execution.progress(first / rows, "Looking for faults")
                run = filtered(self.propagator, self.values[window], self.strides[window], before)
                if len(self.wild) + len(self.jolts) - upsets > _MOST_UPSETS:
                    self.unfit.append(first)
                    break
                if not self._explain(run, first, own):
                    break
            self.surprises.append(run.standardised[:own])
            before = run.estimates[own - 1], run.updates[own - 1]

    def _explain(self, run: Filtered, first: int, own: int) -> bool:
        """Set aside the likeliest event in a window, if there is one. Rows past `own` belong to the next window."""
        bias, wild, jolt = evidence(run)
        scale = _noise_scale(run.standardised)
        threshold = -NormalDist().inv_cdf(_FALSE_ALARM / 2 / self.values.size)
        read = np.cumsum((wild.information > 0)[::-1], axis=0)[::-1]
        matters = (np.abs(bias.size) >= _SLIGHT * np.sqrt(self.propagator.plant.r)) & (read >= _FEWEST_BIASED)
        biased = np.where(matters, bias.z, 0)
        row, sensor = _peak(biased)
        # Wild readings and jolts matter only where they could pass for a bias, or spoil the estimates.
        if max(wild.z.max(), jolt.z.max()) > max(biased[row, sensor], 1.5 * threshold * scale.max()):
            if wild.z.max() ** 2 > jolt.z.max() ** 2 - _CLOSE:
                row, sensor = _peak(wild.z)
                self.values[first + row, sensor] = np.nan
                self.wild.append((first + row, sensor))
            else:
                row = first + _peak(jolt.z)[0]
                self.strides[row] = 0
                self.jolts.append(row)
            return True
        row, sensor = _peak(biased * (biased > threshold * scale))
        if row >= own or biased[row, sensor] <= threshold * scale[sensor]:
            return False
        if max(wild.z[row:].max(), jolt.z.max()) > biased[row, sensor]:
            return False
        self._accuse(bias, biased, first, row, sensor)
        return True

    def _accuse(self, bias: Evidence, biased: FloatArray, first: int, row: int, sensor: int) -> None:
        names, best = self.record.system.sensors.names, biased.max(axis=0) ** 2
        rivals = (best > best[sensor] - _CLOSE) & (np.arange(len(names)) != sensor)
        since, size = self.record.times[first + row], float(bias.size[row, sensor])
        self.findings.append(
            Finding(names[sensor], "biased", first + row, since, None, size, pick(names, indices(rivals)))
        )
        self.values[first + row :, sensor] = np.nan

    def notes(self) -> Iterator[str]:
        names, times = self.record.system.sensors.names, self.record.times
        if self.wild:
            places = listed([f"{names[sensor]} at {times[row]}" for row, sensor in sorted(self.wild)], 3)
            yield f"The estimates include {counted(len(self.wild), 'wild reading')}: {places}."
        if self.jolts:
            places = listed([times[row] for row in sorted(set(self.jolts))], 3)
            yield f"At {places} the readings jump as if the plant was disturbed. The estimates lag behind there."
        if self.unfit:
            places = listed([times[row] for row in self.unfit], 3)
            yield f"In the {_WINDOW:,} rows from {places}, too much departs from the model to look for a bias."
        biased = {finding.sensor for finding in self.findings if finding.kind == "biased"}
        if len(biased) > max(1, self.record.system.sensors.working.sum() / 2):
            yield "Most sensors look biased. More likely the model is off, or the readings are not about its zero."
        sizes = _typical(np.concatenate(self.surprises))
        if len(worst := indices(sizes > _MISFIT)):
            yield (
                f"The readings of {listed(pick(names, worst))} stray up to {sizes.max():,.1f} × as far as the model "
                "expects, so the standard deviations are too small. Check the model, its noise and the units."
            )


def _peak(z: FloatArray) -> tuple[int, int]:
    row, column = np.unravel_index(np.argmax(z), z.shape)
    return int(row), int(column)


def _noise_scale(standardised: FloatArray) -> FloatArray:
    """How much noisier than modelled each sensor's innovations are. Differences keep a bias out of the figure."""
    return np.maximum(_typical(np.diff(standardised, axis=0)) / math.sqrt(2), 1.0)


def _typical(samples: FloatArray) -> FloatArray:
    """Each column's standard deviation about 0, from its median and less its sampling error. 0 with few samples."""
    columns = [np.abs(column[~np.isnan(column)]) for column in samples.T]
    return np.array(
        [np.median(sizes) / 0.6745 / (1 + 2 / math.sqrt(len(sizes))) if len(sizes) >= 10 else 0.0 for sizes in columns]
    )
