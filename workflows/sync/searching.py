"""One search of a system's readings for faulty sensors, and what it leaves for the next."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.arrays import BoolArray, indices
from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.execution import LOCAL
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.readings import Readings, StandIn
from reobserve.analytics.model.system import Status, System
from reobserve.store.jobs.syncing import SyncState
from reobserve.store.write.statuses import SAME_MOMENT, StatusLog
from reobserve.workflows.sync.config import ReadingsSource
from reobserve.workflows.sync.following import with_statuses

if TYPE_CHECKING:
    from reobserve.analytics.monitoring.findings import Finding
    from reobserve.analytics.monitoring.memory import Remembered


@dataclass(frozen=True)
class SearchMemory:
    """What a search leaves for the next. It is stored on the :System as JSON, under these names.

    `digest` is a hash of the search's input, `read` names the sensors that the source has ever had a value of, and
    `fits` says whether the model fitted the readings. `faults` are the findings that the next search must know of, and
    `entered` says when each of their sensors was last given a status, if ever.

    A fault sets its sensor's status only once, when it begins. `acted` has each sensor whose fault is past that point,
    with the time at which it was marked as failed, or None if it was not.
    """

    digest: str = ""
    read: list[str] = field(default_factory=list)
    fits: bool = True
    acted: dict[str, float | None] = field(default_factory=dict)
    faults: list[dict[str, Any]] = field(default_factory=list)
    entered: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, state: SyncState | None) -> SearchMemory:
        """The one that is stored on a :System."""
        return cls(**json.loads(state.properties.get("readings_detail", "{}"))) if state else cls()

    def open_faults(self, log: StatusLog) -> list[Remembered]:
        """The `faults`, except those of sensors that an operator has since marked as working."""
        from reobserve.analytics.monitoring.memory import Remembered

        newer = log.entered_at > np.array([self.entered.get(name, 0.0) for name in log.names]) + SAME_MOMENT
        overruled = pick(log.names, indices(newer & (log.status == Status.WORKING.value)))
        return [Remembered(**fault) for fault in self.faults if fault["sensor"] not in overruled]

    def failed_by_readings(self, log: StatusLog) -> BoolArray:
        """Mark the sensors that a search set to failed, and whose status no operator has given since."""
        entered = np.array([self.acted.get(name) for name in log.names], dtype=float)
        return np.asarray((np.abs(entered - log.entered_at) < SAME_MOMENT) & (log.status == Status.FAILED.value))


@dataclass(frozen=True, eq=False)
class Search:
    """`ongoing` are the faults that last to the last row, and `distrusted` marks the faulty readings by row and sensor.

    `faults` and `memory` are for the next search. `stand_ins` works out those of the last row, which takes a filter.
    """

    ongoing: list[Finding]
    distrusted: BoolArray
    faults: tuple[Remembered, ...]
    memory: SearchMemory
    stand_ins: Callable[[], tuple[StandIn, ...]]


def search(
    system: System, source: ReadingsSource, read_before: list[str], known: list[Remembered], readings: Readings
) -> Search:
    """Look for faults, given the sensors that the source had values of before and the faults that are `known`."""
    from reobserve.analytics.monitoring.findings import suspects_in
    from reobserve.analytics.monitoring.memory import Remembered, diagnose_after
    from reobserve.analytics.monitoring.record import record_of
    from reobserve.analytics.monitoring.snapshots import reconciled
    from reobserve.analytics.monitoring.stand_in import best_of
    from reobserve.analytics.monitoring.stream import stand_ins_of
    from reobserve.analytics.numerics.plant import plant_of

    sensors = system.sensors
    present = set(pick(readings.sensors, indices(np.isfinite(readings.values).sum(axis=0) > 0)))
    expected = set(read_before) & set(pick(sensors.names, indices(sensors.working)))
    if source.shrank(len(expected), len(expected & present)):
        raise ReobserveError(
            f"only {len(expected & present):,} of the {len(expected):,} sensors that it had before have values. "
            "If that is right, raise max_shrink."
        )
    # A sensor that this source has never had a value of is not dead: it is logged elsewhere, or not at all.
    read = np.array([name in present or name in expected for name in sensors.names], dtype=bool)
    record = record_of(with_statuses(system, np.where(read | ~sensors.working, sensors.status, "failed")), readings)
    best, faults = None, tuple[Remembered, ...]()
    if system.static:
        diagnosis, best = reconciled(record)
    else:
        plant = plant_of(record.system)
        diagnosis, faults = diagnose_after(known, record, plant)

    def stand_ins() -> tuple[StandIn, ...]:
        trusted = ~np.isnan(record.readings[-1]) & ~diagnosis.distrusted[-1]
        estimates = best or best_of(record, plant, diagnosis.distrusted, LOCAL)
        return stand_ins_of(system, record.times[-1], estimates, trusted)

    ongoing = [suspect.latest for suspect in suspects_in(diagnosis.findings) if suspect.ongoing]
    ever_read = sorted({*read_before, *present} & {*sensors.names})
    memory = SearchMemory(read=ever_read, fits=diagnosis.fits, faults=list(map(asdict, faults)))
    return Search(ongoing, diagnosis.distrusted, faults, memory, stand_ins)
