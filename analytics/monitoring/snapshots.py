"""The faults and estimates of a static model, in which each row of a record stands alone."""

from collections.abc import Iterator

import numpy as np

from reobserve.analytics.arrays import BoolArray, indices
from reobserve.analytics.balances.reconciliation import Reconciled, reconcile, runs
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import counted, listed, locate, pick
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.monitoring.faults import Diagnosis
from reobserve.analytics.monitoring.findings import BIASED, DEAD, NOISY, Episode, findings_of
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.monitoring.signals import silences
from reobserve.analytics.monitoring.stand_in import Best


def reconciled(record: Record, execution: Execution = LOCAL) -> tuple[Diagnosis, Best]:
    """Data reconciliation: the findings, and the least-squares values without the readings that they accuse."""
    system, names = record.system, record.system.sensors.names
    if system.domain == "hydraulics":
        raise InputError(f"{system.name} is a model of where leaks would show. It does not locate one from readings.")
    if reason := coverage(system).no_accuracy():
        raise InputError(f"{reason} Give the gains.")
    found = reconcile(system, record.centred(), execution)
    fit, unchecked = found.fit, pick(names, indices(found.unchecked))
    episodes = [Episode(sensor, DEAD, 0, len(record.times)) for sensor in locate(names, record.unread, "sensor")]
    for sensor in indices(system.sensors.working & np.isnan(record.values).any(axis=0)).tolist():
        episodes += silences(record, sensor)
    findings = findings_of([*episodes, *_gross_errors(found)], names, record.times)
    diagnosis = Diagnosis(findings, tuple(_notes(record, found)), found.suspect, not found.unexplained.any(), unchecked)
    states, readings = fit.states + system.attributes.offset, fit.readings + record.offsets
    return diagnosis, Best(states, fit.states_sd, readings, fit.readings_sd)


def _gross_errors(found: Reconciled) -> Iterator[Episode]:
    for sensor in np.flatnonzero(found.suspect.any(axis=0)).tolist():
        for start, end in runs(found.suspect[:, sensor]):
            errors = found.errors[start:end, sensor]
            # Only a meter that explains every row almost as well is an alternative.
            rivals = [
                set(found.rivals[row, sensor].tolist()) for row in range(start, end) if (row, sensor) in found.rivals
            ]
            one_way = abs(errors.mean()) > errors.std()
            kind, value = (BIASED, errors.mean()) if one_way else (NOISY, np.sqrt(np.mean(errors**2)))
            yield Episode(sensor, kind, start, end, float(value), tuple(sorted(set.intersection(*rivals))))


def _notes(record: Record, found: Reconciled) -> Iterator[str]:
    system, words = record.system, nouns(record.system)
    if unchecked := pick(system.sensors.names, indices(found.unchecked)):
        yield f"{listed(unchecked, 12)} cannot be checked: nothing else tells what a critical {words.sensor} reads."
    dark = np.isnan(found.fit.states) & (system.attributes.priority > 0)
    if states := pick(system.states, indices(np.asarray(dark.any(axis=0)))):
        yield f"{listed(states)} cannot be estimated{_rows(record, np.asarray(dark.any(axis=1)))}."
    if found.unexplained.any():
        yield (
            f"Too many readings disagree with the balances to blame one{_rows(record, found.unexplained)}. "
            "Check the signs, the units, the noises, and that the model has the switches as they stand."
        )
    if system.domain == "grid":
        yield "The grid's model is the DC one, so the tests and the bands allow for losses and uneven voltages."


def _rows(record: Record, marks: BoolArray) -> str:
    first = record.times[int(marks.argmax())]
    return "" if marks.all() else f" in {counted(int(marks.sum()), 'row')}, the first at {first}"
