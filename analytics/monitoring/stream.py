"""Stand-ins for readings that come row by row, with faults left out from their onset once they are found.

The latest rows are kept and searched. A second filter takes each row as it leaves them, so when a search changes which
readings to trust, only the kept rows are filtered again, and nothing older is forgotten.
"""

import copy
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from reobserve.analytics.arrays import BoolArray, indices
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.readings import Readings, StandIn
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.monitoring.findings import DEAD
from reobserve.analytics.monitoring.memory import Remembered, diagnose_after
from reobserve.analytics.monitoring.record import columns_for, record_of
from reobserve.analytics.monitoring.stand_in import Best, StandIns
from reobserve.analytics.numerics.plant import plant_of

# With fewer rows, a sensor that is only slow would pass for dead.
FEWEST_ROWS, KEPT_ROWS = 20, 1_000


def stand_ins_of(system: System, time: str | int, best: Best, trusted: BoolArray) -> tuple[StandIn, ...]:
    """Every sensor's stand-in at the last row of `best`."""
    values, deviations = (
        [x if math.isfinite(x) else None for x in each[-1].tolist()] for each in (best.readings, best.readings_sd)
    )
    return tuple(
        map(StandIn, system.sensors.names, repeat(time), values, deviations, trusted.tolist(), system.sensors.unit)
    )


@dataclass
class Row:
    """The readings and inputs of one of the model's steps. `time` is a date, or else the step."""

    step: int
    time: str | int
    values: Mapping[str, float]
    distrusted: frozenset[str] = frozenset()


class Stream:
    """The latest rows of a system with weights, their stand-ins, and the `faults` that are known so far."""

    def __init__(self, system: System, faults: Sequence[Remembered] = ()) -> None:
        self.system, self.faults, self.columns = system, tuple(faults), columns_for(system)
        self.rows: deque[Row] = deque()
        self._tail = StandIns(system.with_status(system.sensors.names, Status.WORKING))
        self._left: Row | None = None
        self._head = self._copy()
        self._best: Best | None = None

    @property
    def awaited(self) -> set[str]:
        """The sensors that are expected to read, and the inputs that did in the last row."""
        sensors, last = self.system.sensors, self.rows[-1].values if self.rows else self.columns
        dead = {fault.sensor for fault in self.faults if fault.kind == DEAD and fault.until is None} - {*last}
        if len(self.rows) >= FEWEST_ROWS:
            dead |= {*sensors.names}.difference(*(self.rows[-back].values for back in range(1, FEWEST_ROWS + 1)))
        return {*pick(sensors.names, indices(sensors.working)), *({*last} - {*sensors.names})} - dead

    def take(self, row: Row) -> None:
        """Filter the next row. It must be of a later step than the last."""
        sensors = self.system.sensors
        faulty = {fault.sensor for fault in self.faults if fault.kind != DEAD and fault.until is None}
        down = faulty.intersection(sensors.names).union(pick(sensors.names, indices(~sensors.working)))
        row = Row(
            row.step, row.time, {key: row.values[key] for key in self.columns if key in row.values}, frozenset(down)
        )
        self._best = _filter(self._head, row, self.rows[-1] if self.rows else None)
        self.rows.append(row)
        if len(self.rows) > KEPT_ROWS:
            left = self.rows.popleft()
            _filter(self._tail, left, self._left)
            self._left = left

    def latest(self) -> tuple[StandIn, ...]:
        """Every sensor's stand-in at the last row."""
        if self._best is None:
            return ()
        row = self.rows[-1]
        trusted = np.array([name in row.values and name not in row.distrusted for name in self.system.sensors.names])
        return stand_ins_of(self.system, row.time, self._best, trusted)

    def readings(self) -> Readings | None:
        """The kept rows as a record, once there are enough to search."""
        if len(self.rows) < FEWEST_ROWS:
            return None
        values = np.array([[row.values.get(name, np.nan) for name in self.columns] for row in self.rows])
        steps, dt = np.array([row.step - self.rows[0].step for row in self.rows], dtype=float), self.system.dt
        return Readings(tuple(str(row.time) for row in self.rows), steps * dt if dt else None, self.columns, values)

    def search(self) -> None:
        """Look for faults in the kept rows, and filter them again if that changes which readings to trust."""
        sensors, readings = self.system.sensors, self.readings()
        if readings is None or np.isnan(readings.values[:, indices(sensors.working)]).all():
            return
        record = record_of(self.system, readings)
        diagnosis, faults = diagnose_after(self.faults, record, plant_of(record.system))
        self.adopt(diagnosis.distrusted, faults)

    def adopt(self, faulty: BoolArray, faults: Sequence[Remembered]) -> None:
        """Take over the result of a search of `readings()`: which of them are `faulty`, and the `faults` to keep."""
        sensors, self.faults = self.system.sensors, tuple(faults)
        down, changed = frozenset(pick(sensors.names, indices(~sensors.working))), False
        for row, marks in zip(self.rows, faulty, strict=True):
            distrusted = (row.distrusted & down).union(pick(sensors.names, indices(marks)))
            changed |= any(name in row.values for name in distrusted ^ row.distrusted)
            row.distrusted = distrusted
        if changed:
            self._head, before = self._copy(), self._left
            for row in self.rows:
                self._best, before = _filter(self._head, row, before), row

    def _copy(self) -> StandIns:
        """A filter that goes on from the rows which have left. It shares the model with the other."""
        tail = self._tail
        return copy.deepcopy(tail, {id(tail.system): tail.system, id(tail.plant): tail.plant})


def _filter(filter_: StandIns, row: Row, before: Row | None) -> Best:
    return filter_.step(row.values, row.step - before.step if before else 1, row.distrusted)
