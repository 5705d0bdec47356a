"""Faults that are carried from one stretch of a record to the next, as a scheduled search needs them.

A bias is told by the jump that starts it. Once that has left the stretch, the rows alone may fit another sensor as
well, and the jump that ends it looks like the start of a new bias.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.monitoring.faults import Diagnosis, diagnose
from reobserve.analytics.monitoring.findings import BIASED, DEAD, NOISY, REMEMBERED, STUCK, Episode, Finding
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.numerics.plant import Plant

# A fault is left to be found afresh while this many rows, or a quarter of the stretch, come before its start.
_LEAD = 100
# A fault that is found within so many rows of the start is taken to have been there before.
_AT_START = 30


@dataclass(frozen=True)
class Remembered:
    """A finding in plain JSON values.

    `first` and `last` are the sensor's readings at `since` and `until`. They tell those rows from others of the same
    time, as when each export numbers its rows from 0. `offset` is the sensor's, which changes with a new fit.
    """

    sensor: str
    kind: str
    since: str
    until: str | None
    value: float | None
    alternatives: Sequence[str]
    first: float | None
    last: float | None
    offset: float


def diagnose_after(
    earlier: Sequence[Remembered], record: Record, plant: Plant, execution: Execution = LOCAL
) -> tuple[Diagnosis, tuple[Remembered, ...]]:
    """Search a stretch of a record, given what the last search left. Also gives what to leave for the next."""
    sensors, rows = record.system.sensors, len(record.times)
    place = {name: at for at, name in enumerate(sensors.names) if sensors.working[at] or name in record.unread}
    known, onsets, unconfirmed = [], {}, []
    for fault in (each for each in earlier if each.sensor in place):
        sensor = place[fault.sensor]
        if fault.kind == BIASED and not math.isclose(fault.offset, record.offsets[sensor]):
            continue
        start = _row(record, sensor, fault.since, fault.first)
        end = rows if fault.until is None else _row(record, sensor, fault.until, fault.last)
        if start is not None and start >= min(_LEAD, rows // 4):
            unconfirmed.append((fault, start))
        elif end is not None:
            onsets[fault.sensor, fault.kind] = fault, start or 0
            rivals = tuple(place[name] for name in fault.alternatives if name in place)
            if fault.kind == NOISY:
                unconfirmed.append((fault, start or 0))
            elif fault.kind in (DEAD, STUCK):
                end = _same_until(record, sensor, start or 0, fault.value)
            if fault.kind in (BIASED, DEAD, STUCK) and end > (start or 0):
                known.append(Episode(sensor, fault.kind, start or 0, end, fault.value, rivals, REMEMBERED))
    diagnosis = diagnose(record, plant, execution, known)
    findings, kept = [], []
    for finding in diagnosis.findings:
        now = _remembered(record, place[finding.sensor], finding)
        old, start = onsets.get((finding.sensor, finding.kind), (None, 0))
        if old and finding.row <= start + _AT_START:
            finding, now = replace(finding, since=old.since), replace(now, since=old.since, first=old.first)
        findings.append(finding)
        kept += [now] * (finding.until is None or finding.kind == BIASED)
    # A model that does not fit cannot tell that a bias or noise has ended, so such a fault stays as it was.
    for fault, start in () if diagnosis.fits else unconfirmed:
        if all(fault.sensor != each.sensor for each in kept):
            kept.append(fault)
            if fault.until is None and fault.kind in (BIASED, NOISY):
                sensor, others = place[fault.sensor], tuple(fault.alternatives)
                findings.append(Finding(fault.sensor, fault.kind, start, fault.since, None, fault.value, others))
                diagnosis.distrusted[start:, sensor] = ~np.isnan(record.values[start:, sensor])
    return replace(diagnosis, findings=tuple(findings)), tuple(kept)


def _reading(record: Record, sensor: int, row: int | None) -> float | None:
    return None if row is None or np.isnan(value := record.readings[row, sensor]) else float(value)


def _row(record: Record, sensor: int, time: str, reading: float | None) -> int | None:
    row = record.times.index(time) if time in record.times else None
    return row if _reading(record, sensor, row) == reading else None


def _same_until(record: Record, sensor: int, start: int, value: float | None) -> int:
    """The first row from `start` on with a reading other than `value`."""
    column = record.readings[start:, sensor]
    other = ~np.isnan(column) & (column != value)
    return start + int(other.argmax()) if other.any() else len(record.times)


def _remembered(record: Record, sensor: int, found: Finding) -> Remembered:
    first, last = (_reading(record, sensor, row) for row in (found.row, found.end_row))
    alternatives, offset = list(found.alternatives), float(record.offsets[sensor])
    return Remembered(
        found.sensor, found.kind, found.since, found.until, found.value, alternatives, first, last, offset
    )
