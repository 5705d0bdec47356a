"""Every single failure at once: what each working device's loss would cost, and its cheapest repair."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from reobserve.analytics.accuracy.comparison import compares_unasked
from reobserve.analytics.accuracy.deviations import Accuracy, Deviation
from reobserve.analytics.accuracy.solution import NotComputed, Solution, is_wanted, solve, updated, with_sensors
from reobserve.analytics.arrays import NO_STATES, IntArray, indices, marked
from reobserve.analytics.covering.loss import KindKeys, Loss
from reobserve.analytics.covering.prices import prices_of
from reobserve.analytics.covering.search import TIME_LIMIT
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import locate, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.plant import DEFAULT_NOISE, filled_in
from reobserve.analytics.repair.hidden_modes import fragile_devices, fragile_warning
from reobserve.analytics.repair.plan import reading_noise
from reobserve.analytics.repair.problem import Repair
from reobserve.analytics.repair.restoration import Substitute, substitutes
from reobserve.analytics.structure.connectivity import WeakPoints, weak_points
from reobserve.analytics.structure.network import hubs_and_weights, with_network

DETAILS = 500
_NAMED_STATES = 20
_BATCH = 25
# Ranking one failure's options by accuracy takes about n³ steps. This is the allowance for the whole table.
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
class FailureTable(KindKeys):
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
        now = coverage(self.system)
        try:
            known = solve(self.system, execution.part(0, 0.4)) if now.dynamic else None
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
            key=lambda row: (
                *_by_loss(self.coverage, row),
                not row.hides_mode,
                -round(row.worst.ratio, 5) if row.worst else 0,
            ),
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
            **self._kind_keys,
        }

    @cached_property
    def _kind_keys(self) -> dict[str, Any]:
        now = coverage(self.system)
        return now.keys("failures", Loss.of(now))


def single_failures(
    system: System, *, details: int = DETAILS, accuracy: bool | None = None, execution: Execution = LOCAL
) -> FailureTable:
    """Fail each working device of `system` in turn. A sensor with no device is one by itself.

    Parameters
    ----------
    system
        The system, with any sensors that are down already.
    details
        Every device gets its critical flag. The rest takes a what-if, so only this many get it: those that guard the
        most priority.
    accuracy
        Whether to give each failure's worst hit state. By default it is there where that is quick.

    Returns
    -------
    FailureTable
        A row of `failures` for each device, the greatest loss first, and the weak points of the `network`.

    Examples
    --------
    >>> single_failures(System.from_matrices([[0, 1], [1, 0]], [[1, 0]])).failures[0].repair
    ('x2',)
    """
    if details < 0:
        raise InputError(f"details is {details}. It counts sensors, so it must be 0 or more.")
    system = with_network(system)
    now, names = coverage(system), system.sensors.devices
    critical, fragile = now.devices_of(now.critical), fragile_devices(now)
    harmful = critical | now.essential
    # A device may also cost a state some of its hours, and leave it covered.
    harmful_at_times = harmful | (now.scenarios > 1 and now.stakes > 0)
    notable = indices(harmful_at_times | now.devices_of(hubs_and_weights(system)[0] & now.dynamic))
    notable = notable[np.lexsort((-now.stakes[notable], ~harmful[notable]))][:details]
    affordable = min(now.devices, details) * max(len(system.states), 100) ** 2 <= _ACCURACY_STEPS
    measured = is_wanted(system, accuracy) and (affordable or bool(accuracy))
    structural, execution = execution.part(0, 0.5 if measured else 1), execution.part(0.5, 1)
    by_accuracy = measured or (compares_unasked(now) and len(notable) * len(system.states) ** 3 <= _RANKING_STEPS)
    batch = 1 if by_accuracy else _BATCH
    batches = [notable[start : start + batch] for start in range(0, len(notable), batch)]
    work = partial(_detailed, system, by_accuracy, TIME_LIMIT / max(len(notable), 1))
    done = (row for rows in structural.each(work, batches, "Failing each sensor in turn") for row in rows)
    rows = dict(zip(notable.tolist(), done, strict=True))
    for device in indices(now.devices_of(now.working) & ~marked(now.devices, notable)).tolist():
        unknown = Failure("", False, None, equivalent=False if now.irreplaceable[device] else None, cost=None)
        rows[device] = unknown if harmful_at_times[device] else Failure("", False, coverage=now.share)
    failures = [
        replace(row, sensor=names[device], critical=bool(critical[device]), hides_mode=bool(fragile[device]))
        for device, row in rows.items()
    ]
    warnings = fragile_warning(now, pick(names, indices(fragile & ~harmful)))
    failures.sort(key=partial(_by_loss, now.share))
    network = weak_points(system) if now.dynamic else WeakPoints((), ())
    table = FailureTable(system, now.diagnosis.observable, tuple(failures), network, warnings, now.share)
    return table.with_accuracy(details, execution) if measured else table


def _by_loss(coverage: float, row: Failure) -> tuple[float, ...]:
    left = coverage if row.coverage is None else row.coverage
    return left, row.lost == 0, row.lost is None, not row.critical, row.equivalent is not False


def _with_worst(system: System, known: Solution | None, row: Failure) -> Failure:
    """Add the worst hit state. The filter `known` comes along, so that a worker need not solve the model again."""
    now, sensors = coverage(system), system.sensors
    device, states = sensors.devices.index(row.sensor), locate(system.states, row.repair, "state")
    failed = now.without(device)
    if known is None:
        before, during, after = now.deviations, failed.deviations, failed.with_sensors(states).deviations
    else:
        given, own = filled_in(system), indices(now.working & ~failed.working)[0]
        noise = reading_noise(system, own)
        noises = np.full(len(states), DEFAULT_NOISE if np.isnan(noise) else noise or np.sqrt(given.r[own]))
        try:
            rest = updated(system, known, given.H[failed.working], given.r[failed.working])
            before, during, after = (
                each.deviations for each in (known, rest, with_sensors(system, rest, states, noises))
            )
        except NotComputed:
            return row
    hit = Accuracy(system, (), before, during, ()).worst_with(after if len(states) else None, 1)
    return replace(row, worst=hit[0] if hit else None)


def _detailed(system: System, by_accuracy: bool, time_limit: float, devices: IntArray) -> list[Failure]:
    # Each loss is measured against now, so that one which is already there is not charged to every device.
    now, rows = coverage(system), []
    for device in devices.tolist():
        loss = Loss(now.without(device), now.working & (now.device == device))
        repair = Repair(loss, prices_of(loss.now), loss.whole, by_accuracy, time_limit)
        states, lost = repair.best, loss.newly_lost
        site = np.append(system.H[indices(loss.missing)].indices, repair.prices.beside)
        elsewhere = states is not None and not np.isin(states, site).any()
        others = () if elsewhere else substitutes(repair)
        plan = repair.plan(NO_STATES if states is None else states)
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
                coverage=loss.now.share,
                substitute=next((each for each in others if not each.same_site), None),
            )
        )
    return rows
