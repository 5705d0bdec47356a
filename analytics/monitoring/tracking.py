"""Estimate the state from recorded readings, and say which sensors look faulty."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray
from reobserve.analytics.estimator.design import design, method_for
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.faults import Diagnosis, diagnose
from reobserve.analytics.monitoring.filtering import Track, track
from reobserve.analytics.monitoring.findings import Finding, Suspect, suspects_in
from reobserve.analytics.monitoring.fitting.validation import tested_steps
from reobserve.analytics.monitoring.record import Record, record_of
from reobserve.analytics.monitoring.stand_in import Best, best_of
from reobserve.analytics.numerics.detectability import detectability
from reobserve.analytics.numerics.plant import Plant, plant_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_ARRAYS = ("values", "deviations", "readings", "best", "best_sd", "stand_in", "stand_in_sd")
# The fields that have an entry for each row.
BY_ROW = (*_ARRAYS, "trusted", "times", "seconds")
# Each table's keys: for the names of its columns, their values, and their standard deviations.
_TABLES = {
    "estimates": ("states", "values", "deviations"),
    "best": ("states", "best", "best_sd"),
    "stand-in": ("sensors", "stand_in", "stand_in_sd"),
}
_LEAST_SQUARES = "least squares"


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The state at each row of a record. In an array, NaN means that there is no value.

    `best` (rows × states) and `stand_in` (rows × sensors) are the centralised filter's, from the readings that are
    `trusted`, with their standard deviations. `model_fits` is False when the model is too poor to tell a bias or noise.

    `values` (rows × states) is the mean of the nodes' estimates, and `deviations` the standard deviation of its error.
    `readings` (rows × sensors) holds what went in. `exact` is False when the deviations are upper bounds. `stable` says
    that the error stays bounded while all these sensors read.

    A static model has no nodes, so its `values` are its `best`. `unchecked` names the working sensors whose faults
    cannot show: critical meters, and those that were constant in the record of a fit.
    """

    system: str
    states: tuple[str, ...]
    sensors: tuple[str, ...]
    times: tuple[str, ...]
    seconds: FloatArray | None
    dt: float | None
    gain: str
    stable: bool
    exact: bool
    values: FloatArray
    deviations: FloatArray
    readings: FloatArray
    findings: tuple[Finding, ...]
    synthetic: bool
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    best: FloatArray
    best_sd: FloatArray
    stand_in: FloatArray
    stand_in_sd: FloatArray
    trusted: BoolArray
    model_fits: bool
    state_units: tuple[str, ...]
    sensor_units: tuple[str, ...]
    unchecked: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Estimates({self.system!r}: {self.verdict})"

    @property
    def suspects(self) -> tuple[Suspect, ...]:
        """The findings by sensor, those that are still faulty first."""
        return suspects_in(self.findings)

    @property
    def verdict(self) -> str:
        """What was estimated and which sensors to look at."""
        suspects = [suspect.sensor for suspect in self.suspects]
        rivals = dict.fromkeys(
            name for each in self.suspects for name in each.latest.alternatives if name not in suspects
        )
        doubt = f", or else {listed(list(rivals))}" if rivals else ""
        advice = [f"Check {listed(suspects)}{doubt}."] if suspects else []
        if not self.model_fits:
            whether = f"whether {'another' if suspects else 'a'} sensor is faulty"
            advice.append(f"The model does not fit these readings, so it cannot tell {whether}.")
            advice += ["Run 'reobserve fit' on a healthy record."] * (self.gain != _LEAST_SQUARES)
        elif not suspects:
            advice.append("No sensor looks faulty.")
        if self.model_fits and self.unchecked:
            advice.append(f"{counted(len(self.unchecked), 'sensor')} cannot be checked.")
        return (
            f"Estimated {counted(len(self.states), 'state')} at {counted(len(self.times), 'time')}. {' '.join(advice)}"
        )

    def rows(self, part: slice) -> Estimates:
        """The same result for some of the rows, without a copy. The findings stay those of the whole record."""
        return replace(self, **{key: whole[part] for key in BY_ROW if (whole := getattr(self, key)) is not None})

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON that holds everything a chart or a table needs."""
        return {
            "system": self.system,
            "verdict": self.verdict,
            "findings": [finding.to_dict() for finding in self.findings],
            "suspects": [suspect.to_dict() for suspect in self.suspects],
            **{key: getattr(self, key) for key in ("model_fits", "gain", "stable", "exact", "dt", "synthetic")},
            **{key: list(getattr(self, key)) for key in ("assumptions", "notes", "states", "sensors", "times")},
            "seconds": None if self.seconds is None else self.seconds.tolist(),
            **{key: list(getattr(self, key)) for key in ("state_units", "sensor_units", "unchecked")},
            **{key: plain(getattr(self, key)) for key in _ARRAYS},
            "trusted": self.trusted.tolist(),
        }

    def plot(self, sensors: Sequence[str] | None = None) -> Figure:
        """A figure of these sensors' readings beside their best values. By default four, the suspects first."""
        from reobserve.analytics.figures.results import draw_estimates, shown

        return shown(draw_estimates, self.to_dict(), sensors)

    def table(self) -> DataFrame:
        """The nodes' mean: `time`, then `STATE` and `STATE_sd` for each state."""
        return _table(vars(self), *_TABLES["estimates"])

    def tables(self) -> dict[str, DataFrame]:
        """See `estimates_tables`."""
        return estimates_tables(vars(self))


def estimates_tables(run: Mapping[str, Any]) -> dict[str, DataFrame]:
    """The tables `estimates`, `best` and `stand-in`, from the JSON of some estimates. The first release kept only one.

    Each has `time`, then `NAME` and `NAME_sd`. A last column `synthetic` is there only when weights were made up, so
    that the table says so when it travels alone.
    """
    return {title: _table(run, *keys) for title, keys in _TABLES.items() if keys[1] in run}


def estimate(system: System, readings: Readings, *, gain: str = "auto", execution: Execution = LOCAL) -> Estimates:
    """Run the distributed estimator and the centralised filter over readings, in which NaN is a missing one.

    Sensors that are down or have no readings are left out. Only the centralised filter leaves out suspect readings.

    >>> system = System.from_matrices([[1.0]], [[1]], process_noise=1, sensor_noise=1)
    >>> readings = Readings(("a", "b", "c"), None, ("y1",), np.array([[5.0], [np.nan], [5.0]]))
    >>> estimate(system, readings).deviations.round(2).ravel().tolist()
    [1.0, 1.41, 0.87]
    """
    method = None if system.static else method_for(system, gain)
    record = record_of(system, readings)
    nodes, diagnosis, best = _filtered(record, gain, method, execution) if method else _reconciled(record, execution)
    plant, trusted = nodes.plant, ~np.isnan(record.readings) & ~diagnosis.distrusted
    warnings = _warnings(record, nodes, diagnosis.findings, ~trusted) if plant else ()
    execution.progress(1.0, "Done")
    return Estimates(
        system=system.name,
        states=system.states,
        sensors=system.sensors.names,
        times=tuple(record.times),
        seconds=readings.seconds,
        dt=None if plant is None or plant.dt is None else float(plant.dt),
        gain=nodes.gain,
        stable=nodes.stable,
        exact=nodes.exact,
        values=nodes.track.values,
        deviations=nodes.track.deviations,
        readings=record.readings,
        findings=diagnosis.findings,
        synthetic=plant is not None and plant.synthetic,
        assumptions=(plant or system).assumptions,
        notes=(*readings.notes, *record.notes, *warnings, *diagnosis.notes),
        best=best.states,
        best_sd=best.states_sd,
        stand_in=best.readings,
        stand_in_sd=best.readings_sd,
        trusted=trusted,
        model_fits=diagnosis.fits,
        state_units=system.attributes.unit,
        sensor_units=system.sensors.unit,
        unchecked=diagnosis.unchecked,
    )


@dataclass(frozen=True, eq=False)
class _Nodes:
    """What the nodes make of all the readings. `drifting` holds the states whose error is unbounded.

    A static model has no `plant` and no nodes. Its reconciled values take their place.
    """

    plant: Plant | None
    track: Track
    gain: str
    exact: bool = True
    stable: bool = True
    detectable: bool = True
    drifting: IntArray = field(default_factory=NO_STATES.copy)


def _reconciled(record: Record, execution: Execution) -> tuple[_Nodes, Diagnosis, Best]:
    from reobserve.analytics.monitoring.snapshots import reconciled

    diagnosis, best = reconciled(record, execution)
    return _Nodes(None, Track(best.states, best.states_sd), _LEAST_SQUARES), diagnosis, best


def _filtered(record: Record, gain: str, method: str, execution: Execution) -> tuple[_Nodes, Diagnosis, Best]:
    """Run the nodes, search for faults, and run the centralised filter without the faulty readings."""
    working, hubs, best = record.system.sensors.working, record.system.network.hubs, None
    if gain == "auto" and record.fitted and hubs is not None and hubs[working].all():
        # Every sensor is a hub, so every node is the centralised filter, and that is run once for all of them.
        # The search goes first, so that its arrays are gone before those of the result are made.
        diagnosis = diagnose(record, plant := plant_of(record.system), execution.part(0, 0.7))
        seen, none = detectability(plant, working), np.zeros(record.values.shape, dtype=bool)
        best = best_of(record, plant, none, execution.part(0.7, 0.85), compact=bool(diagnosis.distrusted.any()))
        tracked = Track(best.states, best.states_sd)
        nodes = _Nodes(plant, tracked, method, True, seen.detectable, seen.detectable, seen.drifting)
    else:
        found = design(record.system, gain, execution=execution.part(0, 0.26))
        tracked, plant = track(found, record, execution.part(0.26, 0.6)), found.estimator.inputs.plant
        nodes = _Nodes(plant, tracked, found.gain, found.exact, bool(found.stable), found.detectable, found.drifting)
        diagnosis = diagnose(record, plant, execution.part(0.6, 0.85))
    if best is None or diagnosis.distrusted.any():
        del best
        best = best_of(record, plant, diagnosis.distrusted, execution.part(0.85, 1))
    return nodes, diagnosis, best


def _warnings(record: Record, nodes: _Nodes, findings: Sequence[Finding], untrusted: BoolArray) -> Iterator[str]:
    if nodes.plant and nodes.plant.synthetic:
        yield "The model's weights are made up, so neither the estimates nor a bias say anything about the real plant."
    if not nodes.stable:
        cause = "no stable gain was found" if nodes.detectable else "no sensor with readings sees a mode that lasts"
        yield f"The error of {listed(pick(record.system.states, nodes.drifting))} grows without bound: {cause}."
    if len(lost := np.flatnonzero(np.isnan(nodes.track.values[:, 0]))):
        yield (
            f"The nodes have no estimate for {counted(len(lost), 'row')}, the first at {record.times[lost[0]]}: the "
            "error had grown too large to follow."
        )
    tested, steps, names = tested_steps(record.system.sensors), np.cumsum(record.strides), record.system.sensors.names
    long = {
        names[at]: tested[at]
        for at, column in enumerate(untrusted.T)
        if np.diff(np.concatenate([[0], steps[~column], [steps[-1] + 1]])).max() - 1 > tested[at]
    }
    if long:
        yield (
            f"The bands were tested on outages of up to {counted(int(min(long.values())), 'step')}, and "
            f"{listed(list(long))} {'is' if len(long) == 1 else 'are'} out for longer. Past that the band is widened, "
            "but it is untested, and the last good reading may be nearer the truth."
        )
    if misleading := [finding for finding in findings if finding.value is not None]:
        suspects = listed(list(dict.fromkeys(finding.sensor for finding in misleading)))
        yield f"The best estimates and the stand-ins leave out the suspect readings of {suspects}. The nodes use them."


def _table(run: Mapping[str, Any], names: str, value: str, deviation: str) -> DataFrame:
    """One table, by the keys of its columns' names, of their values and of their standard deviations."""
    from pandas import DataFrame

    times, taken = run["times"], set(run[names])
    figures = np.stack([np.asarray(run[key], dtype=float) for key in (value, deviation)], axis=2)

    def unique(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    columns = [name for each in run[names] for name in (each, unique(f"{each}_sd"))]
    table = DataFrame(figures.reshape(len(times), -1), columns=columns)
    table.insert(0, unique("time"), list(times))
    return table.assign(**{unique("synthetic"): True}) if run["synthetic"] else table


def plain(values: Any) -> Any:
    """Times, flags or numbers as JSON values, with None for a number that is not finite."""
    if isinstance(values, tuple):
        return list(values)
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
