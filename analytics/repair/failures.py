"""Every single failure at once: what each working sensor's loss would cost, and its cheapest repair."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from reobserve.analytics.accuracy import ranking
from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.repair.cheapest import NO_STATES
from reobserve.analytics.repair.plan import apply_plan
from reobserve.analytics.repair.prices import prices_of
from reobserve.analytics.repair.recovery import chooser_for
from reobserve.analytics.structure.connectivity import WeakPoints, weak_points
from reobserve.analytics.structure.network import parts_of, with_network
from reobserve.analytics.structure.observability import Observability, observability

DETAILS = 500
_NAMED_STATES = 20
_BATCH = 25
_SEARCH_STEPS = 10**8
# Ranking one failure's options by error takes about n³ steps. This is the allowance for the whole table.
_RANKING_STEPS = 10**8
_DETECTING_STEPS = 10**9


@dataclass(frozen=True)
class Failure:
    """What one sensor's failure adds to the loss.

    `lost_states` names the first few of `lost`. `equivalent` says whether a sensor elsewhere can stand in, `repair` and
    `cost` give the best one (no states when no allowed state does), and `promote` names sensors that must become hubs.
    `lost` is None past the limit on details, and `equivalent` too unless it is plain without them.
    """

    sensor: str
    critical: bool
    lost: int | None = 0
    lost_states: tuple[str, ...] = ()
    equivalent: bool | None = None
    repair: tuple[str, ...] = ()
    cost: float | None = 0.0
    promote: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """A row of `failures` in JSON."""
        return {key: list(value) if isinstance(value, tuple) else value for key, value in vars(self).items()}


@dataclass(frozen=True, eq=False)
class FailureTable:
    """One row for each working sensor, worst first, and the weak points of the network.

    The rows are structural. `warnings` name the sensors that only the weights make indispensable.
    """

    system: System
    observable: bool
    failures: tuple[Failure, ...]
    network: WeakPoints
    warnings: tuple[str, ...]

    @property
    def no_equivalent(self) -> tuple[str, ...]:
        """The critical sensors that can only be mended where they stand."""
        return tuple(failure.sensor for failure in self.failures if failure.equivalent is False)

    def to_dict(self) -> dict[str, Any]:
        """What `failures --json` prints."""
        return {
            "system": self.system.name,
            "observable": self.observable,
            "failures": [failure.to_dict() for failure in self.failures],
            "no_equivalent": list(self.no_equivalent),
            "network": self.network.to_dict(),
            "warnings": list(self.warnings),
        }


def single_failures(system: System, *, details: int = DETAILS, execution: Execution = LOCAL) -> FailureTable:
    """Fail each working sensor in turn.

    The critical flags take linear time. Each row's details take a what-if, so only the `details` sensors that guard the
    most states get them.
    """
    if details < 0:
        raise InputError(f"details is {details}. It counts sensors, so it must be 0 or more.")
    system = with_network(system)
    cover, names = observability(system), system.sensors.names
    critical, dead_end = cover.critical, _reads_a_dead_end(system, cover)
    notable = indices(critical | (parts_of(system)[0] & cover.working))
    notable = notable[np.lexsort((-_stakes(system, cover)[notable], ~critical[notable]))][:details]
    numerical = ranking.rankable(system) and len(notable) * len(system.states) ** 3 <= _RANKING_STEPS
    batch = 1 if numerical else _BATCH
    batches = [notable[start : start + batch] for start in range(0, len(notable), batch)]
    work = partial(_detailed, system, _repaired(system), numerical)
    rows = [row for done in execution.each(work, batches, "Failing each sensor in turn") for row in done]
    rows += [
        Failure(names[sensor], True, None, equivalent=False if dead_end[sensor] else None, cost=None)
        if critical[sensor]
        else Failure(names[sensor], False)
        for sensor in indices(cover.working & ~marked(len(names), notable))
    ]
    rows.sort(key=lambda row: (not row.critical, row.lost is None, -(row.lost or 0), row.equivalent is not False))
    return FailureTable(system, cover.observable, tuple(rows), weak_points(system), _warnings(system, cover))


def _warnings(system: System, cover: Observability) -> tuple[str, ...]:
    others = indices(cover.working & ~cover.critical)
    if not (system.has_weights and cover.observable and len(others)):
        return ()
    if not ranking.rankable(system) or len(others) * len(system.states) ** 3 > _DETECTING_STEPS:
        return ("At this size the table is by structure alone, and detectability is not checked.",)
    return ranking.fragile_warning(system, others)


def _repaired(system: System) -> System:
    chooser = chooser_for(system, prices_of(system), False)
    states = chooser.best_states()
    return system if states is None or chooser.plan(states).empty else apply_plan(system, chooser.plan(states))


def _detailed(system: System, repaired: System, numerical: bool, sensors: IntArray) -> list[Failure]:
    # Repairs start from `repaired`, so that a loss which is already there is not charged to every sensor.
    before, names = observability(system), pick(system.sensors.names, sensors)
    losses = [observability(system.with_status(name, Status.FAILED)).lost for name in names]
    rows = []
    for sensor, name, lost, critical in zip(sensors, names, losses, before.critical[sensors].tolist(), strict=True):
        lost = np.setdiff1d(lost, before.lost, assume_unique=True)
        failed = repaired.with_status(name, Status.FAILED)
        chooser = chooser_for(failed, prices_of(failed), numerical)
        states = chooser.best_states() if critical else NO_STATES
        elsewhere = states is not None and not np.isin(states, system.sensors.reads(sensor)).any()
        plan = chooser.plan(NO_STATES if states is None else states)
        named, cost = pick(system.states, lost[:_NAMED_STATES]), None if states is None else plan.cost
        rows.append(
            Failure(name, critical, len(lost), named, elsewhere if critical else None, plan.add, cost, plan.promote)
        )
    return rows


def _reads_a_dead_end(system: System, cover: Observability) -> BoolArray:
    """Mark the sensors that alone read a parent SCC of one state."""
    components, stack = cover.parts.components, cover.stack
    live = cover.working[stack.reader]
    size, readers = np.bincount(components.of), np.bincount(stack.scc[live], minlength=len(components.exits))
    dead_end = components.is_parent & (size == 1) & (readers == 1)
    return marked(len(system.sensors), stack.reader[live & dead_end[stack.scc]])


def _stakes(system: System, cover: Observability) -> IntArray:
    """How many states each critical sensor guards. The sum can be quadratic, so each count stops at a share of it."""
    components, stack, critical = cover.parts.components, cover.stack, indices(cover.critical)
    most = max(_SEARCH_STEPS // max(len(critical), 1), 100)
    readers = np.bincount(stack.scc[cover.working[stack.reader]], minlength=len(components.exits))
    read, stakes = cover.read.copy(), np.zeros(len(system.sensors), dtype=np.int32)
    for sensor in critical.tolist():
        alone = system.sensors.reads(sensor)
        alone = alone[readers[components.of[alone]] == 1]
        read[components.of[alone]] = False
        lost = components.cut_off(system.A, read, alone[components.is_parent[components.of[alone]]], most)
        read[components.of[alone]] = True
        if cover.rank_critical[sensor]:
            columns = stack.graph.reach(cover.mate, cover.mate[stack.first_sensor + sensor, None], most)
            lost = np.union1d(lost, cover.parts.core.states[columns])
        stakes[sensor] = len(lost)
    return stakes
