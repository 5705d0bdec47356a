"""Estimate the state from recorded readings, and say which sensors look faulty."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.estimator.design import Design, design, method_for
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.faults import Finding, diagnose
from reobserve.analytics.monitoring.filtering import Track, track
from reobserve.analytics.monitoring.record import Record, record_of

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The state at each row of a record. In an array, NaN means that there is no value.

    `values` (rows × states) is the mean of the nodes' estimates, and `deviations` the standard deviation of its error.
    `readings` (rows × sensors) holds what went in. `exact` is False when the deviations are upper bounds. `stable` says
    that the error stays bounded while all these sensors read.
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

    def __repr__(self) -> str:
        return f"Estimates({self.system!r}: {self.verdict})"

    @property
    def verdict(self) -> str:
        """What was estimated and which sensors to look at, in two sentences."""
        suspects = list(dict.fromkeys(finding.sensor for finding in self.findings))
        advice = f"Check {listed(suspects)}." if suspects else "No sensor looks faulty."
        return f"Estimated {counted(len(self.states), 'state')} at {counted(len(self.times), 'time')}. {advice}"

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON that holds everything a chart or a table needs."""
        return {
            "system": self.system,
            "verdict": self.verdict,
            "findings": [finding.to_dict() for finding in self.findings],
            **{key: getattr(self, key) for key in ("gain", "stable", "exact", "dt", "synthetic")},
            **{key: list(getattr(self, key)) for key in ("assumptions", "notes", "states", "sensors", "times")},
            "seconds": None if self.seconds is None else self.seconds.tolist(),
            **{key: _plain(getattr(self, key)) for key in ("values", "deviations", "readings")},
        }

    def table(self) -> DataFrame:
        """See `estimates_table`."""
        return _table(self.times, self.states, self.values, self.deviations, self.synthetic)


def estimates_table(run: Mapping[str, Any]) -> DataFrame:
    """`time`, then `STATE` and `STATE_sd` for each state, from the JSON of some estimates.

    A last column `synthetic` is there only when weights were made up, so that the table says so when it travels alone.
    """
    values, deviations = (np.array(run[key], dtype=float) for key in ("values", "deviations"))
    return _table(run["times"], run["states"], values, deviations, run["synthetic"])


def estimate(system: System, readings: Readings, *, gain: str = "auto", execution: Execution = LOCAL) -> Estimates:
    """Run the distributed estimator over recorded readings, in which NaN is a missing one.

    Sensors that are down or have no readings are left out. A sensor that looks faulty is reported and still used.

    >>> system = System.from_matrices([[1.0]], [[1]], process_noise=1, sensor_noise=1)
    >>> readings = Readings(("a", "b", "c"), None, ("y1",), np.array([[5.0], [np.nan], [5.0]]))
    >>> estimate(system, readings).deviations.round(2).ravel().tolist()
    [1.0, 1.41, 0.87]
    """
    method_for(system, gain)
    record = record_of(system, readings)
    found = design(record.system, gain, execution=execution.part(0, 0.3))
    plant = found.estimator.inputs.plant
    tracked = track(found, record, execution.part(0.3, 0.7))
    diagnosis = diagnose(record, plant, execution.part(0.7, 1))
    execution.progress(1.0, "Done")
    return Estimates(
        system=system.name,
        states=system.states,
        sensors=system.sensors.names,
        times=tuple(record.times),
        seconds=readings.seconds,
        dt=None if plant.dt is None else float(plant.dt),
        gain=found.gain,
        stable=bool(found.stable),
        exact=found.exact,
        values=tracked.values,
        deviations=tracked.deviations,
        readings=record.values,
        findings=diagnosis.findings,
        synthetic=plant.synthetic,
        assumptions=plant.assumptions,
        notes=(
            *readings.notes,
            *record.notes,
            *_warnings(record, found, tracked, diagnosis.findings),
            *diagnosis.notes,
        ),
    )


def _warnings(record: Record, found: Design, tracked: Track, findings: Sequence[Finding]) -> Iterator[str]:
    if found.estimator.inputs.plant.synthetic:
        yield "The model's weights are made up, so neither the estimates nor a bias say anything about the real plant."
    if not found.stable:
        cause = "no stable gain was found" if found.detectable else "no sensor with readings sees a mode that lasts"
        yield f"The error of {listed(pick(record.system.states, found.drifting))} grows without bound: {cause}."
    if len(lost := np.flatnonzero(np.isnan(tracked.values[:, 0]))):
        yield (
            f"There is no estimate for {counted(len(lost), 'row')}, the first at {record.times[lost[0]]}: the error "
            "had grown too large to follow."
        )
    if misleading := [finding for finding in findings if finding.value is not None]:
        suspects = listed(list(dict.fromkeys(finding.sensor for finding in misleading)))
        yield (
            f"The estimates use the suspect readings of {suspects}, so from {misleading[0].since} their error may "
            "exceed the standard deviations. Blank those readings and run again."
        )


def _table(
    times: Sequence[str], states: Sequence[str], values: FloatArray, deviations: FloatArray, synthetic: bool
) -> DataFrame:
    from pandas import DataFrame

    taken = set(states)

    def unique(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    columns = [name for state in states for name in (state, unique(f"{state}_sd"))]
    table = DataFrame(np.stack([values, deviations], axis=2).reshape(len(times), -1), columns=columns)
    table.insert(0, unique("time"), list(times))
    return table.assign(**{unique("synthetic"): True}) if synthetic else table


def _plain(values: FloatArray) -> Any:
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
