"""The states chosen for a repair: their plan, the steady error that they leave, and what to beware of."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from reobserve.analytics.accuracy.comparison import SteadyError, compares_unasked, steady_error
from reobserve.analytics.arrays import NO_STATES, IntArray
from reobserve.analytics.covering.prices import Prices
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.repair.hidden_modes import drift_warning
from reobserve.analytics.repair.options import ratio
from reobserve.analytics.repair.plan import Plan, with_plan
from reobserve.analytics.repair.problem import Repair

_UNPROVEN = "This repair is checked, but not proven the cheapest."


@dataclass(frozen=True)
class Errors:
    """Steady centralised errors before the failure, now and after the plan. None is unbounded.

    `drifting` names the states whose error grows without bound even after the plan.
    """

    before: float | None
    now: float | None
    after: float | None
    drifting: tuple[str, ...]

    @property
    def now_ratio(self) -> float | None:
        """`now` over `before`."""
        return ratio(self.now, self.before)

    @property
    def after_ratio(self) -> float | None:
        """`after` over `before`."""
        return ratio(self.after, self.before)

    def to_dict(self) -> dict[str, Any]:
        """The `errors` object in JSON."""
        keys = ("before", "now", "after", "now_ratio", "after_ratio")
        return {**{key: getattr(self, key) for key in keys}, "drifting": list(self.drifting)}


@dataclass(frozen=True, eq=False)
class Choice:
    """The best states for a repair, or those that the user has `chosen`."""

    repair: Repair
    chosen: IntArray | None = None

    @property
    def states(self) -> IntArray | None:
        """The states to read, or None when no allowed ones will do."""
        return self.repair.best if self.chosen is None else self.chosen

    @cached_property
    def plan(self) -> Plan | None:
        """The states with their wiring."""
        repair, states = self.repair, self.states
        if states is not None and self.chosen is None and not repair.everything:
            assert repair.loss.now.covered_with(states)[repair.targets].all()
        return None if states is None else repair.plan(states)

    @property
    def proven(self) -> bool:
        """Whether no plan comes before this one by the ordering rules, or there is surely none."""
        return self.chosen is None and self.repair.found.proven

    @cached_property
    def errors(self) -> Errors | None:
        """None where there is no Kalman filter, or the system is too large for it to be solved unasked."""
        if (after := self._error_after) is None:
            return None
        loss = self.repair.loss
        return Errors(steady_error(loss.before).error, steady_error(loss.now).error, after.error, after.drifting)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The model's, and those that `errors` needs."""
        return self._error_after.assumptions if self._error_after else self.repair.loss.now.assumptions

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What to beware of."""
        return tuple(self._warnings())

    @cached_property
    def _error_after(self) -> SteadyError | None:
        now, plan = self.repair.loss.now, self.plan
        if not (now.weighted and compares_unasked(now)):
            return None
        return steady_error(coverage(with_plan(now.system, plan)) if plan and plan.sensors else now)

    def _warnings(self) -> Iterator[str]:
        repair, states, now = self.repair, self.states, self.repair.loss.now
        observable = repair.everything and now.diagnosis.observable
        if self.chosen is None and not self.proven and not now.provable:
            yield "No repair was found, but one may exist." if states is None else _UNPROVEN
        elif self.chosen is None and not self.proven:
            yield f"This repair is checked, but {repair.time_limit:g} s were too few to prove it the cheapest."
        if states is not None and len(drifting := pick(now.system.states, repair.modes(states).drifting)):
            after = None if observable else "plan" if repair.everything else "repair"
            yield drift_warning(drifting, after, observable=repair.everything)
        if repair.everything and now.weighted and not (repair.by_accuracy or observable):
            yield "At this size, options are not ranked by the accuracy that they leave."
        if repair.everything and states is None:
            # The cheapest repair when only forbidden states cost anything names the fewest that stand in the way.
            allowed = repair.prices.allowed
            prices = Prices((~allowed).astype(float), np.ones_like(allowed), NO_STATES, True)
            if (needed := Repair(repair.loss, prices, True, time_limit=repair.time_limit).found.states) is not None:
                names = pick(now.system.states, needed[~allowed[needed]])
                yield f"A repair exists if a sensor is allowed on {listed(names)}."
