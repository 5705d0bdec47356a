"""Fault detection and isolation: name the sensors that look faulty, or say that the model is too poor to tell.

A finding suggests a status and never sets one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, indices
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.monitoring import signals
from reobserve.analytics.monitoring.findings import (
    BIASED,
    DEAD,
    NOISY,
    OUT_OF_RANGE,
    REMEMBERED,
    Episode,
    Finding,
    findings_of,
)
from reobserve.analytics.monitoring.glr import robust_deviation
from reobserve.analytics.monitoring.isolation import FaultIsolation
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.monitoring.stuck import contradicted_runs
from reobserve.analytics.numerics.plant import Plant

# Innovations this many times their expected size mean that the model does not fit: a given one, and a fitted one.
_MISFIT, _FITTED_MISFIT = 1.5, 4.0
# Biases of several sensors that start within so many rows of each other have one cause, in the plant.
_TOGETHER = 2


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The findings in order of time, and notes on what else departs from the model.

    `distrusted` marks the readings that no estimate should use. Unless the model `fits`, a bias or noise cannot be
    told from its errors. `unchecked` names the sensors that have readings, but in which no error would show.
    """

    findings: tuple[Finding, ...]
    notes: tuple[str, ...]
    distrusted: BoolArray
    fits: bool
    unchecked: tuple[str, ...] = ()


def diagnose(record: Record, plant: Plant, execution: Execution = LOCAL, known: Sequence[Episode] = ()) -> Diagnosis:
    """Search a record for faults. `known` are those that an earlier search found, and that reach into this record."""
    sensors, rows = record.system.sensors, len(record.times)
    biases = [each for each in known if each.kind == BIASED and sensors.names[each.sensor] not in record.unread]
    far, idle = signals.out_of_range(record), signals.idling(record)
    evident, distrusted = _evident_faults(record, plant, far, known)
    search = FaultIsolation(record, plant, distrusted | idle, biases)
    search.run(execution.part(0, 0.9))
    if stuck := list(contradicted_runs(record, search, distrusted | search.wild | _cells(search.episodes, record))):
        # The jump with which a stuck sensor catches up has passed for a bias, so the search is made again.
        evident, distrusted = evident + stuck, distrusted | _cells(stuck, record)
        del search
        search = FaultIsolation(record, plant, distrusted | idle, biases)
        search.run(execution.part(0.9, 1))
    found, disturbances = _without_disturbances(_joined(search.episodes), record)
    # Each sensor's innovations over their expected size. A fitted model is not held to its longer drifts.
    scales = (search.innovations, *search.drifts[: 1 if record.fitted else None])
    misfit = np.max([robust_deviation(np.concatenate(each)) for each in scales], axis=0)
    kept, fits = _credible([each for each in found if each.z < REMEMBERED], search, misfit)
    kept += [each for each in found if each.z == REMEMBERED]
    if not (fits or record.fitted):
        # How long a sensor may rest follows from the model's noise too.
        rests = [each for each in evident if each.kind != OUT_OF_RANGE and each.value is not None and each.end < rows]
        evident, distrusted = [each for each in evident if each not in rests], distrusted & ~_cells(rests, record)
    wild = search.wild & (fits or record.fitted) & ~_cells(kept, record)
    scattered = [] if record.fitted else list(_often_wild(search, wild))
    single = wild & ~_cells(scattered, record) | far & ~_cells(evident, record)
    notes = list(_notes(search, single, disturbances, misfit, fits))
    if constant := pick(sensors.names, indices(sensors.working & (sensors.usual_low == sensors.usual_high))):
        notes.append(f"The readings of {listed(constant)} never changed in the healthy record, so they are not judged.")
    distrusted = (distrusted | wild | _cells(kept, record)) & ~np.isnan(record.values)
    findings = findings_of([*evident, *kept, *scattered], sensors.names, record.times)
    return Diagnosis(findings, tuple(notes), distrusted, fits, constant)


def _evident_faults(
    record: Record, plant: Plant, far: BoolArray, known: Sequence[Episode]
) -> tuple[list[Episode], BoolArray]:
    """The faults that show without a filter (dead, stuck and out of range), and the readings to distrust for them."""
    sensors, distrusted = record.system.sensors, far.copy()
    faults = [Episode(sensors.names.index(name), DEAD, 0, len(record.times)) for name in record.unread]
    for sensor in map(int, indices(sensors.working)):
        lasting = [*signals.silences(record, sensor), *signals.stuck(record, plant, sensor)]
        for each in (each for each in known if each.sensor == sensor and each.kind != BIASED):
            lasting = [each, *(other for other in lasting if other.start >= each.end or other.end <= each.start)]
        within = np.zeros(len(record.times), dtype=bool)
        for each in lasting:
            within[each.start : each.end] = True
        faults += [*lasting, *signals.spells_out_of_range(record, sensor, far[:, sensor], ~within)]
        distrusted[:, sensor] |= within
    return faults, distrusted


def _cells(episodes: Sequence[Episode], record: Record) -> BoolArray:
    """Mark the readings that lie in any of these faults."""
    cells = np.zeros(record.values.shape, dtype=bool)
    for each in episodes:
        cells[each.start : each.end, each.sensor] = True
    return cells


def _joined(episodes: Sequence[Episode]) -> list[Episode]:
    """Join the pieces of a fault, such as those on either side of a window's edge. The likeliest gives its size."""
    joined: list[Episode] = []
    for each in sorted(episodes, key=lambda each: (each.sensor, each.kind, each.start)):
        last, apart = joined[-1] if joined else None, signals.FEWEST * (4 if each.kind == NOISY else 1)
        if last and (last.sensor, last.kind) == (each.sensor, each.kind) and each.start <= last.end + apart:
            likeliest = max(last, each, key=lambda piece: piece.z)
            joined[-1] = replace(likeliest, start=last.start, end=max(last.end, each.end))
        else:
            joined.append(each)
    return joined


def _without_disturbances(episodes: Sequence[Episode], record: Record) -> tuple[list[Episode], list[int]]:
    """The faults, and the rows at which several sensors of a real plant jump at once."""
    biases = [each for each in episodes if each.kind == BIASED and each.start > 0 and record.fitted]
    devices = record.system.sensors.device_of
    shared = [
        one
        for one in biases
        if any(
            devices[one.sensor] != devices[other.sensor] and abs(one.start - other.start) <= _TOGETHER
            for other in biases
        )
    ]
    shared = [each for each in shared if each.z < REMEMBERED]
    return [each for each in episodes if each not in shared], [each.start for each in shared]


def _credible(episodes: Sequence[Episode], search: FaultIsolation, misfit: FloatArray) -> tuple[list[Episode], bool]:
    """The faults that the model's own errors do not explain, and whether the model fits."""
    record = search.record
    working = int(record.system.sensors.working.sum())
    accused = len({each.sensor for each in episodes})
    if accused > max(2, working / 2) or accused == working > 1:
        return [], False
    if record.fitted:
        astray = (misfit > _FITTED_MISFIT) | (np.mean(signals.excess(record) > 1, axis=0) > 0.1)
        return list(episodes), bool(2 * astray.sum() <= max(working, 2))
    unfit = sum(window.stop - window.start for window in search.unfit)
    astray = misfit > _MISFIT
    # A model's errors pass for one bias after another, in one sensor after another.
    serial = accused > 1 and sum(each.kind == BIASED for each in episodes) > accused + 1
    if serial or 2 * astray.sum() >= working or 2 * unfit > len(record.times):
        return [], False
    doubtful = [
        each
        for each in episodes
        if any(window.start <= each.start < window.stop for window in search.unfit)
        or (astray.any() and each.z < 3 * search.threshold * misfit.max())
    ]
    return [each for each in episodes if each not in doubtful], not doubtful


def _often_wild(search: FaultIsolation, wild: BoolArray) -> Iterator[Episode]:
    for sensor in map(int, indices(np.any(wild, axis=0))):
        for start, end in signals.spells(indices(wild[:, sensor]), len(wild)):
            yield Episode(sensor, NOISY, start, end, float(np.nanstd(search.given[start:end, sensor])))


def _notes(
    search: FaultIsolation, wild: BoolArray, disturbances: list[int], misfit: FloatArray, fits: bool
) -> Iterator[str]:
    record = search.record
    names, times = record.system.sensors.names, record.times
    if wild.any():
        places = listed(
            [f"{names[sensor]} at {times[row]}" for row, sensor in np.argwhere(wild)[:4]], 3, int(wild.sum())
        )
        yield f"The best estimates leave out {counted(int(wild.sum()), 'wild reading')}: {places}."
    if (fits and search.disturbances) or disturbances:
        places = listed([times[row] for row in sorted({*search.disturbances, *disturbances})], 3)
        yield f"At {places} the readings jump as if the plant was disturbed. The estimates lag behind there."
    for each in search.discrepancies if fits else ():
        size, others = each.value or 0, listed([names[other] for other in each.rivals])
        yield (
            f"From {times[each.start]} the sensors disagree as if {names[each.sensor]} read about {abs(size):.3g} too "
            f"{'high' if size > 0 else 'low'}{f', or one of {others} was off' * bool(others)}. That is under the limit "
            "for a fault, and the plant may have changed."
        )
    if fits and search.unfit:
        places = listed([times[window.start] for window in search.unfit], 3)
        yield f"In the rows from {places}, too much departs from the model to look for a bias."
    if len(worst := indices(misfit > (_FITTED_MISFIT if record.fitted else _MISFIT))):
        yield (
            f"The readings of {listed(pick(names, worst))} stray up to {misfit.max():,.1f} × as far as the model "
            "expects, so the standard deviations are too small. Check the model, its noise and the units."
        )
    elif not fits and len({each.sensor for each in search.episodes}) > 1:
        yield "Most sensors look faulty. More likely the model is off, or lacks its operating point or an input."
    if len(outside := indices(np.mean(signals.excess(record) > 1, axis=0) > 0.1)):
        yield f"The readings of {listed(pick(names, outside))} are far from their usual range, so bands may be narrow."
