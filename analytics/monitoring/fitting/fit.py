"""Make a system from a healthy record, and say how well it stands in for each sensor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.assembly import sort_sensors
from reobserve.analytics.model.matrices import tidy
from reobserve.analytics.model.names import counted, listed, pick, suggestion
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import Inputs, Sensors, System
from reobserve.analytics.monitoring.fitting.learning import MAX_FITTED_STATES, from_model, from_readings
from reobserve.analytics.monitoring.fitting.limits import with_limits
from reobserve.analytics.monitoring.fitting.outliers import outliers
from reobserve.analytics.monitoring.fitting.sample import FEWEST_ROWS
from reobserve.analytics.monitoring.fitting.validation import Validation
from reobserve.analytics.monitoring.record import Record, columns_for, record_of
from reobserve.analytics.monitoring.scales import is_counter

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_COLUMNS = 200
# A rival whose error is less than this multiple of the model's is as good.
_NO_BETTER = 1.05
# The sensors whose outliers are listed.
_MOST_NAMED = 3
# A limit of this many times the width of the middle 80% of the readings leaves most faults unseen.
_BLIND = 4
# The square of a smaller reading underflows.
_SMALLEST_SCALE = 1e-150


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted `system`, and the `validation` of each of its sensors on outages of `outage` rows in held-out rows."""

    system: System
    validation: tuple[Validation, ...]
    rows: int
    outage: int
    notes: tuple[str, ...]

    dt = property(attrgetter("system.dt"))
    states = property(attrgetter("system.states"))
    sensors = property(attrgetter("system.sensors.names"))
    inputs = property(lambda fit: columns_for(fit.system)[len(fit.sensors) :])
    edges = property(attrgetter("system.A.nnz"))
    assumptions = property(attrgetter("system.assumptions"))

    def __repr__(self) -> str:
        return f"Fit({self.system.name!r}: {self.verdict})"

    @property
    def error_ratios(self) -> dict[str, float | None]:
        """The stand-in's error over that of `holding` and of `regression`, as geometric means over the sensors."""

        def ratio(rival: str) -> float | None:
            logs = [
                np.log(one.error / other) for one in self.validation if one.error and (other := getattr(one, rival))
            ]
            return float(np.exp(np.mean(logs))) if logs else None

        return {rival: ratio(rival) for rival in ("holding", "regression")}

    @property
    def irreplaceable(self) -> tuple[str, ...]:
        """The sensors that the others tell little about."""
        return tuple(each.sensor for each in self.validation if each.error is not None and not each.replaceable)

    @property
    def verdict(self) -> str:
        """Which sensors can be replaced, and whether the model is worth having."""
        judged = sum(each.error is not None for each in self.validation)
        fitted = f"Fitted {counted(len(self.validation), 'sensor')} on {counted(self.rows, 'row')}."
        if not judged:
            return f"{fitted} No outage could be staged, so the stand-ins are untried."
        if all(each.alone for each in self.validation if each.error is not None):
            return f"{fitted} There are no others to stand in, so a stand-in is only a forecast from its own past."
        untried = [each.sensor for each in self.validation if each.error is None]
        reach = f"The others can stand in for each{' that was tried' * bool(untried)}."
        if self.irreplaceable:
            every = len(self.irreplaceable) == len(self.validation)
            reach = f"The others cannot stand in for {'any of them' if every else listed(self.irreplaceable)}."
        reach += f" No outage of {listed(untried)} could be staged." * bool(untried)
        rivals = {"holding": "holding the last value", "regression": "plain regression"}
        equal = [rivals[rival] for rival, ratio in self.error_ratios.items() if (ratio or 1) * _NO_BETTER > 1]
        return f"{fitted} {reach}" + f" The model is no better than {' or '.join(equal)}." * bool(equal)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, without the system's matrices."""
        lists = ("irreplaceable", "states", "sensors", "inputs", "assumptions", "notes")
        return {
            "system": self.system.name,
            "verdict": self.verdict,
            "validation": [each.to_dict() for each in self.validation],
            **{key: getattr(self, key) for key in ("error_ratios", "rows", "outage", "dt", "edges")},
            **{key: list(getattr(self, key)) for key in lists},
        }

    def table(self) -> DataFrame:
        """A row for each sensor's validation."""
        from pandas import DataFrame

        return DataFrame(self.to_dict()["validation"])


def fit(
    readings: Readings,
    model: System | None = None,
    inputs: Sequence[str] = (),
    *,
    name: str | None = None,
    execution: Execution = LOCAL,
) -> Fit:
    """Learn what `model` leaves open, or a whole linear model, from a healthy record. `inputs` name columns of it."""
    if model is not None and model.static:
        raise InputError(f"{model.name} is a static model, which needs no fit. Give it to 'reobserve estimate'.")
    execution.progress(0.0, "Looking for wild readings")
    record, readings = prepared(readings, model, inputs)
    learnt = (from_readings if model is None else from_model)(record, execution.part(0, 0.8))
    system = replace(learnt.system, name=name or learnt.system.name, notes=())
    # A sensor without readings was left out of the fit, and is as it was.
    status = system.sensors.status if model is None else model.sensors.status
    sensors = with_limits(
        record_of(system, _only(readings, columns_for(system)), bounded=False), execution.part(0.8, 1)
    )
    judged = {each.sensor: each for each in learnt.validation}
    deviations = [0.0 if np.isnan(column).all() else float(np.nanstd(column)) for column in record.values.T]
    validation = (
        judged.get(each[0]) or Validation(*each) for each in zip(sensors.names, sensors.unit, deviations, strict=True)
    )
    unused = [each for each in inputs if each not in columns_for(system)]
    notes = [f"The input {listed(unused)} was found to move no state."] * bool(unused)
    execution.progress(1.0, "Done")
    return Fit(
        replace(system, sensors=replace(sensors, status=status)),
        tuple(validation),
        len(record.times),
        learnt.outage,
        (*readings.notes, *record.notes, *learnt.notes, *notes, *_blinded(sensors, record)),
    )


def prepared(readings: Readings, model: System | None, inputs: Sequence[str]) -> tuple[Record, Readings]:
    """The record to learn from, and the readings in it. What cannot be fitted is refused here, and quickly."""
    if len(readings.times) < FEWEST_ROWS:
        raise InputError(f"a fit needs at least {FEWEST_ROWS} rows, and the readings have {len(readings.times)}.")
    sizes = np.abs(np.nan_to_num(readings.values)).max(axis=0)
    for column in indices((sizes > 0) & (sizes < _SMALLEST_SCALE))[:1]:
        raise InputError(
            f"{readings.sensors[column]} never reads more than {sizes[column]:.3g}, and a fit needs at least "
            f"{_SMALLEST_SCALE:g}. Give it in other units, or leave it out."
        )
    inputs = list(dict.fromkeys(inputs))
    read = pick(readings.sensors, indices(np.any(~np.isnan(readings.values), axis=0)))
    for name in inputs:
        if name not in read:
            raise InputError(f"the readings have no values of the input {name!r}.{suggestion(str(name), read)}")
        if model and name in model.sensors.names:
            raise InputError(f"{name!r} is a sensor of {model.name}, so it cannot be an input too.")
    if model is None:
        counters = list(_row_numbers(_only(readings, [name for name in read if name not in inputs])))
        if counters:
            readings = _noted(readings, f"Left out {listed(counters)}, which only counts rows or time.")
        names = [name for name in read if name not in (*inputs, *counters)]
        if not 0 < len(names) <= MAX_COLUMNS - len(inputs):
            raise InputError(
                f"the readings have {counted(len(names), 'column')} of sensors, and fit takes 1 to "
                f"{MAX_COLUMNS - len(inputs)}. Choose them with --column."
            )
        identity = np.eye(len(names))
        system = System.from_matrices(identity, identity, states=names, sensors=names, name="fitted")
    elif len(model.states) > MAX_FITTED_STATES:
        raise InputError(
            f"{model.name} has {len(model.states):,} states, and fit takes {MAX_FITTED_STATES}. Fit without the model."
        )
    else:
        system = model
    system = _with_inputs(system, _only(readings, inputs), centred=model is not None)
    readings = _only(readings, columns_for(system))
    written = dict(zip(readings.sensors, readings.units, strict=False))
    units = tuple(
        unit or written.get(name, "") for name, unit in zip(system.sensors.names, system.sensors.unit, strict=True)
    )
    sensors = replace(system.sensors, unit=units)
    if model is None:
        columns = (readings.values[:, readings.sensors.index(name)] for name in sensors.names)
        sensors = replace(sensors, cumulative=np.array(list(map(is_counter, columns, units)), dtype=bool))
    return _without_outliers(record_of(replace(system, sensors=sensors), readings), readings)


def _only(readings: Readings, names: Sequence[str]) -> Readings:
    at = indices(np.array([name in names for name in readings.sensors], dtype=bool))
    if len(at) == len(readings.sensors):
        return readings
    return replace(
        readings,
        sensors=pick(readings.sensors, at),
        values=readings.values[:, at],
        units=readings.units and pick(readings.units, at),
        sentinels=None if readings.sentinels is None else readings.sentinels[:, at],
    )


def _noted(readings: Readings, *notes: str) -> Readings:
    return replace(readings, notes=(*readings.notes, *notes))


def _row_numbers(readings: Readings) -> Iterator[str]:
    """The columns that go up by the same amount in nearly every row."""
    for name, steps in zip(readings.sensors, np.diff(readings.values, axis=0).T, strict=True):
        if (usual := np.median(steps)) > 0 and np.mean(np.isclose(steps, usual)) > 0.95:
            yield name


def _without_outliers(record: Record, readings: Readings) -> tuple[Record, Readings]:
    """Blank the outliers, and say which they were."""
    sensors = record.system.sensors
    marked = outliers(record.values) & ~(sensors.wraps_at > 0)
    if not marked.any():
        return record, readings
    values, notes = readings.values.copy(), []
    for sensor in indices(np.any(marked, axis=0)):
        rows, name = np.flatnonzero(marked[:, sensor]), sensors.names[sensor]
        places = listed([f"{record.readings[row, sensor]:g} at {record.times[row]}" for row in rows[:4]], 3, len(rows))
        notes.append(f"Left out {counted(len(rows), 'wild reading')} of {name}: {places}.")
        values[rows, readings.sensors.index(name)] = np.nan
    if len(notes) > _MOST_NAMED:
        others = pick(sensors.names, indices(np.any(marked, axis=0))[_MOST_NAMED:])
        notes[_MOST_NAMED:] = [f"Also left out wild readings of {listed(others)}."]
    signals, read = (np.where(marked, np.nan, each) for each in (record.values, record.readings))
    record = replace(record, values=signals, readings=read)
    return record, _noted(replace(readings, values=values), *notes)


def _blinded(sensors: Sensors, record: Record) -> Iterator[str]:
    """Say where something in the record has put a sensor's limit beyond what most of its readings span."""
    spans = [np.ptp(np.nanquantile(own, [0.1, 0.9])) if np.isfinite(own).any() else 0 for own in record.values.T]
    if blind := [at for at, span in enumerate(spans) if 0 < _BLIND * span < sensors.bias_limit[at]]:
        limits = listed([f"{sensors.bias_limit[at]:.3g} in {sensors.names[at]}" for at in blind], 3)
        yield (
            f"The record holds large jumps, so only a bias above {limits} will be found. "
            "If those jumps were faults, cut them out and fit again."
        )


def _with_inputs(system: System, columns: Readings, centred: bool) -> System:
    """Each new input acts on every state, by unknown gains. If `centred`, its mean is its offset."""
    old = system.inputs or Inputs((), csr_array((len(system.states), 0)))
    new = _only(columns, [name for name in columns.sensors if name not in old.names])
    if not new.sensors:
        return system
    B: FloatArray = np.hstack([old.B.toarray(), np.full((len(system.states), len(new.sensors)), np.nan)])
    units, offsets = new.units or ("",) * len(new.sensors), np.nanmean(new.values, axis=0) * centred
    inputs = Inputs((*old.names, *new.sensors), tidy(csr_array(B)), (*old.unit, *units), np.append(old.offset, offsets))
    return sort_sensors(replace(system, inputs=inputs))
