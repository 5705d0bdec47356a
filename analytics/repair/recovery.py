"""After sensors fail: what is lost, every state that would restore it, and the best plan."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

from reobserve.analytics.accuracy import deviations
from reobserve.analytics.accuracy.comparison import compares_unasked, deviations_of
from reobserve.analytics.accuracy.deviations import Accuracy, Deviation
from reobserve.analytics.accuracy.solution import NotComputed, is_wanted
from reobserve.analytics.analysis import Verdict, network_problems
from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.prices import prices_of
from reobserve.analytics.covering.search import TIME_LIMIT, check_time_limit
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import listed, locate, pick
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.repair.choice import Choice, Errors
from reobserve.analytics.repair.options import Option, explained, improvements
from reobserve.analytics.repair.plan import Plan, with_plan
from reobserve.analytics.repair.problem import Repair
from reobserve.analytics.repair.restoration import Substitute, substitutes
from reobserve.analytics.structure.network import with_network


@dataclass(frozen=True)
class CoverageChange:
    """The coverage before the failure, now, and after `restore`: the same as now where there is no such plan."""

    before: float
    now: float
    after: float


class _Lazy:
    """A field that comes from the plan's `Choice` when it is read, unless it was given. Most answers never need it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, recovery: Recovery | None, owner: type) -> Any:
        if recovery is None:
            return self
        given = vars(recovery)[self.name]
        return getattr(recovery._plan, self.name) if given is self else given

    def __set__(self, recovery: Recovery, value: object) -> None:
        vars(recovery)[self.name] = value


_LAZY: dict[str, Any] = {name: _Lazy() for name in ("plan", "errors", "warnings", "assumptions")}


@dataclass(frozen=True, eq=False)
class Recovery(Verdict):
    """The verdict with the failures marked, and two ways back.

    `restore` and `substitutes` win back what is newly lost. `plan` and `options` make the whole system observable, old
    blind spots too. A plan is None when no allowed states will do. `errors` is for `plan`, and None without weights or
    past the size up to which errors are given. `improvements` are the best places for a sensor when nothing
    is newly lost but accuracy or detectability is.
    """

    plan: Plan | None = field(default=_LAZY["plan"], kw_only=True, repr=False)
    errors: Errors | None = field(default=_LAZY["errors"], kw_only=True, repr=False)
    improvements: tuple[Option, ...]
    warnings: tuple[str, ...] = field(default=_LAZY["warnings"], kw_only=True, repr=False)
    assumptions: tuple[str, ...] = field(default=_LAZY["assumptions"], kw_only=True, repr=False)
    _measured: bool = field(repr=False)
    _plan: Choice = field(repr=False)
    _restore: Choice = field(repr=False)
    # The problem of winning back the loss. On a system that was observable, it is that of `plan`.
    _restoring: Repair = field(repr=False)

    @property
    def restore(self) -> Plan | None:
        """The cheapest plan that wins back the newly lost states. On a system that was observable, it is `plan`."""
        return self._restore.plan

    @property
    def proven_minimal(self) -> bool:
        """Whether `restore` is proven the best. Not so for one that was chosen, or where the time ran out."""
        return self._restore.proven

    @cached_property
    def substitutes(self) -> tuple[Substitute, ...]:
        """The allowed states on which one sensor wins back some or all of the newly lost, best first."""
        return substitutes(self._restoring)

    @cached_property
    def remainder(self) -> Recovery | None:
        """The recovery that counts what is `still_lost` as newly lost too, or None if nothing is."""
        if not self.still_lost:
            return None
        local = Execution(self._restoring.execution.progress)
        return _recovery(replace(self._restoring, loss=self._loss.reopened, execution=local), measured=False)

    @property
    def was_observable(self) -> bool:
        """Whether `restore` and `plan` have the same aim."""
        return self._loss.whole

    @cached_property
    def coverage(self) -> CoverageChange:
        """The covered share of all priority, from 0 to 1."""
        now, states = self._loss.now, self._restore.states
        return CoverageChange(
            self._loss.before.share, now.share, now.share if states is None else now.share_with(states)
        )

    @property
    def measured(self) -> bool:
        """Whether accuracy is computed state by state, which `worst` needs."""
        return self._measured and (self._accuracy is None or self._accuracy.exact)

    @cached_property
    def worst(self) -> tuple[Deviation, ...]:
        """The ten states whose standard deviation grew most, and what `restore` leaves. Empty unless `measured`."""
        return self.worst_after(self.restore)

    def worst_after(self, plan: Plan | None) -> tuple[Deviation, ...]:
        """`worst`, with what another plan leaves."""
        if self._accuracy is None:
            return ()
        after = None
        if plan and plan.sensors and self._accuracy.worst:
            with suppress(NotComputed):
                after = deviations_of(coverage(with_plan(self.system, plan)))
        return self._accuracy.worst_with(after)

    def with_accuracy(self, execution: Execution = LOCAL) -> Recovery:
        """The same plans and sites, `measured` if that is possible. It takes a solve on a large system."""
        found = replace(self, **_LAZY, _measured=is_wanted(self.system, True))
        if found._measured and self._loss.missing.any():
            found.__dict__["_accuracy"] = deviations.accuracy(self.system, execution=execution)
        return found

    @cached_property
    def _accuracy(self) -> Accuracy | None:
        return deviations.accuracy(self.system) if self._measured and self._loss.missing.any() else None

    @cached_property
    def _kind_keys(self) -> dict[str, Any]:
        return self._loss.now.keys("recover", self._loss)

    @property
    def restore_warnings(self) -> tuple[str, ...]:
        """What to beware of in `restore`, as `warnings` does for `plan`."""
        if self.restore and not self.restore.sensors:
            return ()
        # Where a part was chosen because nothing allowed restores all, the reason for that bears on it too.
        partial = self.was_observable and self._restore is not self._plan and self.plan is None
        return (*self._restore.warnings, *(self.warnings if partial else ()))

    @cached_property
    def options(self) -> tuple[Option, ...]:
        """Every allowed state on which one new sensor restores structural observability, best first."""
        return self.best_options(None)

    @property
    def option_count(self) -> int:
        """How many options there are."""
        return len(self._plan.repair.options)

    def best_options(self, most: int | None) -> tuple[Option, ...]:
        """The first few options. A large system can have hundreds of thousands."""
        return explained(self._plan.repair, self._plan.repair.options[:most])

    @property
    def no_equivalent(self) -> tuple[str, ...]:
        """The sensors that can only be mended where they stand."""
        repair = self._plan.repair
        if self.plan is None or self.observable or repair.prices.reuse_sites:
            return ()
        if len(self.plan.sensors) == 1 and not repair.prices.is_site(repair.options).all():
            return ()
        return tuple(sensor.replaces for sensor in self.plan.sensors if sensor.same_site and sensor.replaces)

    def plan_with(self, state: str) -> Plan:
        """The plan that adds one sensor on this state: an option, or any allowed state if nothing is lost."""
        return self._plan.repair.plan(self._option(state))

    def choosing(self, state: str) -> Recovery:
        """This recovery with `plan_with(state)` as its plan, and that plan's error and warnings."""
        choice = Choice(self._plan.repair, self._option(state))
        return replace(self, **_LAZY, _plan=choice, _restore=choice if self.was_observable else Choice(self._restoring))

    def substituting(self, state: str) -> Recovery:
        """This recovery with one sensor as `restore`: on a substitute, or on any allowed state if nothing is lost."""
        chosen, lost = self._allowed(state), self._loss.newly_lost
        if self.was_observable and (self.observable or chosen[0] in self._restoring.options):
            return self.choosing(state)
        if len(lost) and not self._loss.now.covered_with(chosen)[lost].any():
            best = listed([site.state for site in self.substitutes[:3]])
            way_out = f"The best substitutes are {best}." if best else "No single sensor does."
            raise InputError(f"one sensor on {state!r} wins back none of the newly lost states. {way_out}")
        return replace(self, **_LAZY, _restore=Choice(replace(self._restoring, everything=False), chosen))

    def _option(self, state: str) -> IntArray:
        chosen, options = self._allowed(state), self._plan.repair.options
        if not self.observable and chosen[0] not in options:
            best = listed(pick(self.system.states, options[:3]))
            way_out = f"The best options are {best}." if best else "No single sensor does."
            if any(site.state == state for site in self.substitutes):
                way_out += " It does win back newly lost states: choose it with --restore."
            raise InputError(f"one sensor on {state!r} does not restore observability. {way_out}")
        return chosen

    def _allowed(self, state: str) -> IntArray:
        chosen = locate(self.system.states, state, "state")
        if not self._restoring.prices.allowed[chosen[0]]:
            raise InputError(f"state {state!r} is forbidden.")
        return chosen

    def to_dict(self) -> dict[str, Any]:
        """What `recover --json` prints."""
        rest = self.remainder
        return {
            **super().to_dict(),
            "coverage": asdict(self.coverage),
            "restore": self.restore and self.restore.to_dict(),
            "proven_minimal": self.proven_minimal,
            "restore_warnings": list(self.restore_warnings),
            "substitutes": [asdict(site) for site in self.substitutes],
            "remainder": rest
            and {
                "restore": rest.restore and rest.restore.to_dict(),
                "substitutes": list(map(asdict, rest.substitutes)),
            },
            "worst": [change.to_dict() for change in self.worst] if self.measured else None,
            "options": [option.to_dict() for option in self.options],
            "plan": self.plan and self.plan.to_dict(),
            "no_equivalent": list(self.no_equivalent),
            "errors": self.errors and self.errors.to_dict(),
            "improvements": [option.to_dict() for option in self.improvements],
            "warnings": list(self.warnings),
            "assumptions": list(self.assumptions),
            **self._kind_keys,
        }


def recover(
    system: System,
    failed: Iterable[str] = (),
    *,
    offline: Iterable[str] = (),
    costs: Mapping[str, float] | None = None,
    forbidden: Iterable[str] = (),
    reuse_sites: bool = False,
    time_limit: float = TIME_LIMIT,
    accuracy: bool | None = None,
    execution: Execution = LOCAL,
    still_lost: bool = False,
) -> Recovery:
    """Mark sensors as failed or offline, beside any that already are, and find the best repair.

    Parameters
    ----------
    system
        The system. It is not changed.
    failed, offline
        Names of sensors or devices that are down, beside any that already are. A failed sensor's node still relays.
    costs, forbidden
        A new sensor's cost by state, on top of the system's own, and the states where none may go.
    reuse_sites
        Let the site of a sensor that is down compete with the others. Otherwise it is the last resort.
    time_limit
        The seconds that the search for `restore` may take.
    accuracy
        Whether to give the worst hit states' deviations. By default they are there on up to 500 states.
    still_lost
        Count what a partial substitute left as newly lost, so that the repair aims at it too.

    Returns
    -------
    Recovery
        `newly_lost`, with `restore` and `substitutes` that win it back; `plan` and `options` for the whole system.

    Examples
    --------
    >>> system = System.from_matrices([[0, 1], [1, 0]], [[1, 0]])
    >>> recover(system, failed=["y1"]).plan.add
    ('x2',)
    """
    check_time_limit(time_limit)
    system = with_network(system)
    gone = pick(system.sensors.names, indices(~system.sensors.online))
    system = system.with_status(failed, Status.FAILED).with_status(gone, Status.OFFLINE)
    system = system.with_status(offline, Status.OFFLINE)
    now, measured = coverage(system), is_wanted(system, accuracy)
    prices = prices_of(now, costs, forbidden, reuse_sites)
    loss = replace(Loss.of(now), allowed=prices.allowed)
    loss, by_accuracy = loss.reopened if still_lost else loss, measured or compares_unasked(now)
    return _recovery(Repair(loss, prices, False, by_accuracy, time_limit, execution), measured)


def _recovery(repair: Repair, measured: bool) -> Recovery:
    loss, now = repair.loss, repair.loss.now
    repair = replace(repair, everything=loss.whole)
    # All else is worked out when it is asked for, by which time the cluster behind `execution` may be gone.
    _ = repair.options if loss.whole else None
    restore = Choice(repair if loss.whole else replace(repair, execution=Execution(repair.execution.progress)))
    plan = restore if loss.whole else Choice(replace(restore.repair, everything=True))
    verdict = now.system, now.diagnosis.observable, network_problems(now), loss
    return Recovery(*verdict, improvements(plan.repair, measured), measured, plan, restore, restore.repair)
