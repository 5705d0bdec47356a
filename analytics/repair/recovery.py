"""After sensors fail: what is lost, every state that would restore it, and the best plan."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from reobserve.analytics.accuracy import ranking
from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import listed, locate, pick
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.repair.cheapest import NO_STATES, cheapest_states
from reobserve.analytics.repair.choice import Chooser, Ranked
from reobserve.analytics.repair.options import Option, explained, ratio
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.prices import Prices, prices_of
from reobserve.analytics.repair.wiring import unreplaced
from reobserve.analytics.structure.analysis import Verdict
from reobserve.analytics.structure.network import network_health, with_network
from reobserve.analytics.structure.observability import observability

_IMPROVEMENTS = 5


@dataclass(frozen=True)
class Errors:
    """Steady centralised errors before the failure, now and after the plan. None is unbounded.

    `drifting` names the states whose error grows without bound even after the plan.
    """

    before: float | None
    now: float | None
    after: float | None
    drifting: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The `errors` object in JSON."""
        return {
            "before": self.before,
            "now": self.now,
            "after": self.after,
            "now_ratio": ratio(self.now, self.before),
            "after_ratio": ratio(self.after, self.before),
            "drifting": list(self.drifting),
        }


@dataclass(frozen=True, eq=False)
class Recovery(Verdict):
    """The verdict with the failures marked, and the way back. `plan` is None when no allowed states restore it.

    `errors` is None without weights, or past the size up to which options are ranked by error. `improvements` are the
    best places for a sensor when structure needs none but accuracy was lost.
    """

    plan: Plan | None
    errors: Errors | None
    improvements: tuple[Option, ...]
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    _chooser: Chooser = field(repr=False)

    @cached_property
    def options(self) -> tuple[Option, ...]:
        """Every allowed state on which one new sensor restores structural observability, best first."""
        return self.best_options(None)

    @property
    def option_count(self) -> int:
        """How many options there are."""
        return len(self._chooser.options.states)

    def best_options(self, most: int | None) -> tuple[Option, ...]:
        """The first few options. A large system can have hundreds of thousands."""
        return explained(self._chooser, self._chooser.options, self.errors.before if self.errors else None, most)

    @property
    def no_equivalent(self) -> tuple[str, ...]:
        """The sensors that can only be mended where they stand."""
        chooser = self._chooser
        if self.plan is None or self.observable or chooser.prices.reuse_sites:
            return ()
        if len(self.plan.sensors) == 1 and not chooser.prices.is_site(chooser.options.states).all():
            return ()
        return tuple(sensor.replaces for sensor in self.plan.sensors if sensor.same_site and sensor.replaces)

    def plan_with(self, state: str) -> Plan:
        """The plan that adds one sensor on this state: an option, or any allowed state if nothing is lost."""
        chooser, chosen = self._chooser, locate(self.system.states, state, "state")
        if not chooser.prices.allowed[chosen[0]]:
            raise InputError(f"state {state!r} is forbidden.")
        if not self.observable and chosen[0] not in chooser.options.states:
            best = listed(pick(self.system.states, chooser.options.states[:3]))
            way_out = f"The best options are {best}." if best else "No single sensor does."
            raise InputError(f"one sensor on {state!r} does not restore observability. {way_out}")
        return chooser.plan(chosen)

    def choosing(self, state: str) -> Recovery:
        """This recovery with `plan_with(state)` as its plan, and that plan's error and warnings."""
        self.plan_with(state)
        return _recovery(self._chooser, locate(self.system.states, state, "state"))

    def to_dict(self) -> dict[str, Any]:
        """What `recover --json` prints."""
        return {
            **super().to_dict(),
            "options": [option.to_dict() for option in self.options],
            "plan": self.plan and self.plan.to_dict(),
            "no_equivalent": list(self.no_equivalent),
            "errors": self.errors and self.errors.to_dict(),
            "improvements": [option.to_dict() for option in self.improvements],
            "warnings": list(self.warnings),
            "assumptions": list(self.assumptions),
        }


def recover(
    system: System,
    failed: Iterable[str] = (),
    *,
    offline: Iterable[str] = (),
    costs: Mapping[str, float] | None = None,
    forbidden: Iterable[str] = (),
    reuse_sites: bool = False,
    execution: Execution = LOCAL,
) -> Recovery:
    """Mark sensors as failed or offline, beside any that already are, and find the best repair.

    Mending a sensor where it stands needs no tool, so the plan uses such a site only where no equivalent state will
    do, unless `reuse_sites`.

    >>> system = System.from_matrices([[0, 1], [1, 0]], [[1, 0]])
    >>> recover(system, failed=["y1"]).plan.add
    ('x2',)
    """
    system = with_network(system)
    system = system.with_status(failed, Status.FAILED).with_status(offline, Status.OFFLINE)
    return repair(system, prices_of(system, costs, forbidden, reuse_sites), ranking.rankable(system), execution)


def chooser_for(system: System, prices: Prices, numerical: bool, execution: Execution = LOCAL) -> Chooser:
    """The repair problem of a system that has its network."""
    cover = observability(system)
    return Chooser(system, cover, network_health(system, cover), prices, numerical, execution)


def repair(system: System, prices: Prices, numerical: bool, execution: Execution = LOCAL) -> Recovery:
    """Solve the repair problem of a system that has its network."""
    chooser = chooser_for(system, prices, numerical, execution)
    return _recovery(chooser, chooser.best_states())


def _recovery(chooser: Chooser, states: IntArray | None) -> Recovery:
    system, cover = chooser.system, chooser.cover
    errors, improvements, warnings, assumptions = None, tuple[Option, ...](), [], system.assumptions
    if chooser.numerical:
        missing = pick(system.sensors.names, indices(unreplaced(system)))
        now = chooser.accuracy()
        before = ranking.accuracy(system.with_status(missing, Status.WORKING)) if missing else now
        after = chooser.accuracy(states) if states is not None and len(states) else now
        errors, assumptions = Errors(before.error, now.error, after.error, after.drifting), after.assumptions
        if cover.observable and (missing or now.drifting):
            improvements = explained(chooser, _by_error(chooser), before.error, _IMPROVEMENTS)
        if after.drifting and states is not None:
            subject = "The system is" if cover.observable else "After this plan the system is"
            warnings.append(
                f"{subject} structurally observable but not detectable: with these weights, "
                f"the error in {listed(after.drifting)} grows without bound."
            )
    elif not cover.observable and system.has_weights:
        warnings.append(
            f"Past {ranking.MAX_STATES:,} states the order is by structure and cost alone, "
            "and detectability is not checked."
        )
    if states is None:
        warnings.append(f"A repair exists if a sensor is allowed on {listed(_to_allow(chooser))}.")
    plan = None if states is None else chooser.plan(states)
    problems = chooser.health.problems
    return Recovery(
        system, cover.observable, problems, cover, plan, errors, improvements, tuple(warnings), assumptions, chooser
    )


def _to_allow(chooser: Chooser) -> tuple[str, ...]:
    """The fewest forbidden states that stand in the way."""
    allowed = chooser.prices.allowed
    states = cheapest_states(chooser.cover, Prices((~allowed).astype(float), np.ones_like(allowed), NO_STATES, True))
    assert states is not None
    return pick(chooser.system.states, states[~allowed[states]])


def _by_error(chooser: Chooser) -> Ranked:
    # Nothing has to be bought here, so the question is accuracy alone.
    free = Prices(np.zeros(len(chooser.system.states)), chooser.prices.allowed, chooser.prices.sites, True)
    everywhere = np.arange(len(free.cost), dtype=np.int32)
    return chooser_for(chooser.system, free, True, chooser.execution).ranked(everywhere)
