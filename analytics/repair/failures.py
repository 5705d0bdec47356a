"""Every single failure at once: what each working device's loss would cost, and its cheapest repair."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from reobserve.analytics.accuracy.deviations import Accuracy, Deviation
from reobserve.analytics.accuracy.solution import NotComputed, Solution, is_wanted, solve, updated, with_sensors
from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.search import TIME_LIMIT
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import locate, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.modes import check_modes
from reobserve.analytics.numerics.plant import DEFAULT_NOISE, filled_in
from reobserve.analytics.repair.choice import chooser_for
from reobserve.analytics.repair.hidden_modes import fragile_devices, fragile_warning
from reobserve.analytics.repair.plan import reading_noise
from reobserve.analytics.repair.prices import prices_of
from reobserve.analytics.repair.restoration import Restoration, Substitute, restorer_for
from reobserve.analytics.structure.connectivity import WeakPoints, weak_points
from reobserve.analytics.structure.coverage import Coverage, Loss, coverage
from reobserve.analytics.structure.network import parts_of, with_network
from reobserve.analytics.structure.observability import NO_STATES

DETAILS = 500
_NAMED_STATES = 20
_BATCH = 25
_SEARCH_STEPS, _WHAT_IF_STEPS = 10**8, 10**6
# Ranking one failure's options by error takes about n³ steps. This is the allowance for the whole table.
_RANKING_STEPS = 10**8
# Devices × states² up to which each failure's accuracy is worked out unasked.
_ACCURACY_STEPS = 10**7


@dataclass(frozen=True)
class Failure:
    """What the failure of one device, which `sensor` names, would newly lose, and the `coverage` that it would leave.

    `lost_states` names the first few of `lost`. `repair` and `cost` give the plan that wins them back (no states when
    no allowed ones do), and `equivalent` says that it keeps off the device's own site. Where it does not, `substitute`
    is the other site that wins back most. `promote` names sensors that must become hubs. `hides_mode` says that the
    failure costs detectability. `lost` is None past the limit on details, and `equivalent` too unless it is plain.
    `worst` is the state whose standard deviation would grow most, with what the repair leaves there.
    """

    sensor: str
    critical: bool
    lost: int | None = 0
    lost_states: tuple[str, ...] = ()
    equivalent: bool | None = None
    repair: tuple[str, ...] = ()
    cost: float | None = 0.0
    promote: tuple[str, ...] = ()
    coverage: float | None = None
    substitute: Substitute | None = None
    hides_mode: bool = False
    worst: Deviation | None = None

    def to_dict(self) -> dict[str, Any]:
        """A row of `failures` in JSON."""
        row = {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self).items()}
        return row | {"worst": self.worst and self.worst.to_dict()}


@dataclass(frozen=True, eq=False)
class FailureTable:
    """One row for each working device, the greatest loss first, and the weak points of the network.

    `coverage` is that of now. `warnings` name the devices that only the weights make indispensable. `measured`
    says that the rows have their `worst` state.
    """

    system: System
    observable: bool
    failures: tuple[Failure, ...]
    network: WeakPoints
    warnings: tuple[str, ...]
    coverage: float
    measured: bool = False

    def with_accuracy(self, details: int = DETAILS, execution: Execution = LOCAL) -> FailureTable:
        """The same table, with `worst` for the first `details` rows if that is possible."""
        if self.measured or not is_wanted(self.system, True):
            return self
        try:
            known = solve(self.system, execution.part(0, 0.4))
        except NotComputed:
            return self
        work, first = partial(_with_worst, self.system, known), self.failures[:details]
        rows = [*execution.part(0.4, 1).each(work, first, "Failing each sensor in turn"), *self.failures[details:]]
        return replace(self, failures=tuple(rows), measured=True)

    @property
    def worst_first(self) -> list[Failure]:
        """The rows for people to read: among equal losses, a hidden mode first, and then by the accuracy lost."""
        return sorted(
            self.failures,
            key=lambda row: (*_by_loss(row), not row.hides_mode, -round(row.worst.ratio, 5) if row.worst else 0),
        )

    @property
    def no_equivalent(self) -> tuple[str, ...]:
        """The devices that can only be mended where they stand."""
        return tuple(failure.sensor for failure in self.failures if failure.equivalent is False)

    def to_dict(self) -> dict[str, Any]:
        """What `failures --json` prints."""
        return {
            "system": self.system.name,
            "observable": self.observable,
            "coverage": self.coverage,
            "failures": [failure.to_dict() for failure in self.failures],
            "measured": self.measured,
            "no_equivalent": list(self.no_equivalent),
            "network": self.network.to_dict(),
            "warnings": list(self.warnings),
        }


def single_failures(
    system: System, *, details: int = DETAILS, accuracy: bool | None = None, execution: Execution = LOCAL
) -> FailureTable:
    """Fail each working device of `system` in turn. A sensor with no device is one by itself.

    The critical flags take linear time. Each row's details take a what-if, so only the `details` devices that guard the
    most priority get them. `accuracy` asks for each failure's worst hit state, or against it: by default, it is there
    where that is quick.

    >>> single_failures(System.from_matrices([[0, 1], [1, 0]], [[1, 0]])).failures[0].repair
    ('x2',)
    """
    if details < 0:
        raise InputError(f"details is {details}. It counts sensors, so it must be 0 or more.")
    system = with_network(system)
    now, names, modes = coverage(system), system.sensors.devices, check_modes(system)

    def devices(sensors: BoolArray) -> BoolArray:
        return marked(now.devices, now.device[sensors & now.cover.working])

    critical, dead_end, fragile, stakes = (
        devices(now.critical),
        _reads_a_dead_end(now),
        fragile_devices(now, modes),
        _stakes(now),
    )
    harmful = critical | now.essential
    notable = indices(harmful | devices(parts_of(system)[0]))
    notable = notable[np.lexsort((-stakes[notable], ~harmful[notable]))][:details]
    numerical = len(notable) * len(system.states) ** 3 <= _RANKING_STEPS
    affordable = min(now.devices, details) * max(len(system.states), 100) ** 2 <= _ACCURACY_STEPS
    measured = is_wanted(system, accuracy) and (affordable or bool(accuracy))
    structural, execution = execution.part(0, 0.5 if measured else 1), execution.part(0.5, 1)
    batch = 1 if numerical and system.has_weights else _BATCH
    batches = [notable[start : start + batch] for start in range(0, len(notable), batch)]
    work = partial(_detailed, system, numerical, measured, TIME_LIMIT / max(len(notable), 1))
    done = (row for rows in structural.each(work, batches, "Failing each sensor in turn") for row in rows)
    rows = dict(zip(notable.tolist(), done, strict=True))
    for device in indices(devices(now.cover.working) & ~marked(now.devices, notable)).tolist():
        unknown = Failure("", False, None, equivalent=False if dead_end[device] else None, cost=None)
        rows[device] = unknown if harmful[device] else Failure("", False, coverage=now.share)
    failures = [
        replace(row, sensor=names[device], critical=bool(critical[device]), hides_mode=bool(fragile[device]))
        for device, row in rows.items()
    ]
    warnings = fragile_warning(now, modes, pick(names, indices(fragile & ~harmful)))
    failures.sort(key=_by_loss)
    table = FailureTable(system, now.cover.observable, tuple(failures), weak_points(system), warnings, now.share)
    return table.with_accuracy(details, execution) if measured else table


def _by_loss(row: Failure) -> tuple[float, ...]:
    return row.lost == 0, row.lost is None, row.coverage or 0, not row.critical, row.equivalent is not False


def _with_worst(system: System, known: Solution, row: Failure) -> Failure:
    given, sensors = filled_in(system), system.sensors
    own = indices(sensors.working & (sensors.device_of == sensors.devices.index(row.sensor)))
    rest, noise = sensors.working & ~marked(len(sensors), own), reading_noise(system, own[0])
    states = locate(system.states, row.repair, "state")
    noises = np.full(len(states), DEFAULT_NOISE if np.isnan(noise) else noise or np.sqrt(given.r[own[0]]))
    try:
        failed = updated(system, known, given.H[rest], given.r[rest])
        after = with_sensors(system, failed, states, noises).deviations if len(states) else None
    except NotComputed:
        return row
    hit = Accuracy(system, (), known.deviations, failed.deviations, ()).worst_with(after, 1)
    return replace(row, worst=hit[0] if hit else None)


def _detailed(system: System, numerical: bool, measured: bool, time_limit: float, devices: IntArray) -> list[Failure]:
    # Each loss is measured against now, so that one which is already there is not charged to every device.
    now, rows = coverage(system), []
    for device in devices.tolist():
        own = now.cover.working & (now.device == device)
        failed = now.without(device)
        chooser = chooser_for(failed.system, prices_of(failed.system), accuracy=measured)
        chooser = replace(chooser, loss=Loss(failed, own), numerical=chooser.numerical and numerical)
        restoration, lost = Restoration(restorer_for(chooser, time_limit)), chooser.loss.newly_lost
        states = restoration.states
        site = np.append(system.H[indices(own)].indices, chooser.prices.beside)
        elsewhere = states is not None and not np.isin(states, site).any()
        others = () if elsewhere else restoration.restorer.substitutes
        plan = restoration.plan or chooser.plan(NO_STATES)
        rows.append(
            Failure(
                sensor="",
                critical=False,
                lost=len(lost),
                lost_states=pick(system.states, lost[:_NAMED_STATES]),
                equivalent=elsewhere if len(lost) else None,
                repair=plan.add,
                cost=None if states is None else plan.cost,
                promote=plan.promote,
                coverage=failed.share,
                substitute=next((each for each in others if not each.same_site), None),
            )
        )
    return rows


def _reads_a_dead_end(now: Coverage) -> BoolArray:
    """Mark the devices that alone read a parent SCC of one state, which matters."""
    components, (first, second) = now.cover.parts.components, now.guards
    ends = components.parent_states[np.bincount(components.of)[components.of[components.parent_states]] == 1]
    ends = ends[(first[ends] >= 0) & (second[ends] < 0) & (now.priority[ends] > 0)]
    return marked(now.devices, first[ends])


def _stakes(now: Coverage) -> FloatArray:
    """The priority that each device guards. On a large system, that which it guards by rank is only estimated."""
    cover, stakes, suspects = now.cover, now.guarded(now.priority), now.rank_suspects
    if len(suspects) * (now.system.A.nnz + len(now.priority)) <= _WHAT_IF_STEPS:
        stakes[suspects] = [now.priority[now.loss(device)].sum() for device in suspects.tolist()]
        return stakes
    # The sum of these searches can be quadratic, so each stops at a share of it.
    stack, sensors = cover.stack, indices(cover.rank_critical)
    most = max(_SEARCH_STEPS // max(len(sensors), 1), 100)
    for sensor, device in zip(sensors.tolist(), now.device[sensors].tolist(), strict=True):
        states = cover.parts.core.states[
            stack.graph.reach(cover.mate, cover.mate[stack.first_sensor + sensor, None], most)
        ]
        stakes[device] += now.priority[states[now.sole_guard[states] != device]].sum()
    return stakes
