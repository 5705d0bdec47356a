"""Where to add sensors: to cover everything or a share, to survive any one failure, or to make the most of a budget."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.covering.curve import CurvePoint, curve
from reobserve.analytics.covering.problem import ROUNDING, Problem
from reobserve.analytics.covering.search import TIME_LIMIT, Found, check_time_limit, search
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import listed, locate, percent, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.modes import check_modes
from reobserve.analytics.repair.choice import Chooser, chooser_for
from reobserve.analytics.repair.hidden_modes import drift_warning, fragile_devices, fragile_warning, made_detectable
from reobserve.analytics.repair.outlook import outlook
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.prices import prices_of
from reobserve.analytics.repair.restoration import restorer_for
from reobserve.analytics.repair.robust import robust_states
from reobserve.analytics.repair.sharpening import AccuracyPoint, sharpen
from reobserve.analytics.repair.wiring import with_sturdy_network
from reobserve.analytics.structure.estimability import EXACT_STATES
from reobserve.analytics.structure.network import with_network
from reobserve.analytics.structure.observability import NO_STATES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Where rank has a say, a robust cover is checked by a what-if for each sensor.
_ROBUST_RANK_STATES = 5_000
OUT_OF_TIME = "The time ran out before a plan was found or ruled out."


@dataclass(frozen=True)
class CoverageGain:
    """The coverage with the sensors that work now, and after the plan: the same where there is no plan."""

    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Placement:
    """`plan` is None when no allowed states will do.

    Without a budget, no plan costs less than `lower_bound`. With one, no plan has more coverage than `upper_bound`,
    which is None where the objective is accuracy.
    """

    system: System
    robust: bool
    plan: Plan | None
    proven_minimal: bool
    lower_bound: float | None
    warnings: tuple[str, ...]
    budget: float | None
    cover: float | None
    proven_best: bool | None
    upper_bound: float | None
    _problem: Problem = field(repr=False)
    _by_accuracy: tuple[AccuracyPoint, ...] = field(default=(), repr=False)

    @property
    def objective(self) -> str:
        """`coverage` or `accuracy`."""
        return "accuracy" if self._by_accuracy else "coverage"

    @cached_property
    def coverage(self) -> CoverageGain:
        """The covered share of all priority, from 0 to 1."""
        now = self._problem.now
        return CoverageGain(
            now.share, 1.0 if self.plan and self._problem.whole else now.share_of(now.covered_with(self._states))
        )

    @cached_property
    def curve(self) -> tuple[CurvePoint, ...]:
        """Coverage against cost as the plan's sensors are added, the most useful first, and on to twice a budget."""
        return self._by_accuracy or curve(self._problem, self._states)

    @cached_property
    def _states(self) -> IntArray:
        return locate(self.system.states, self.plan.add, "state") if self.plan else NO_STATES

    def plot(self) -> "Figure":
        """A figure of the curve."""
        from reobserve.analytics.explanation.figures import draw_placement, shown
        from reobserve.analytics.explanation.planning import placement_headline

        return shown(draw_placement, self.to_dict(), placement_headline(self))

    def to_dict(self) -> dict[str, Any]:
        """What `place --json` prints."""
        keys = ("objective", "proven_minimal", "lower_bound", "budget", "cover", "proven_best", "upper_bound")
        return {
            "system": self.system.name,
            "robust": self.robust,
            "plan": self.plan and self.plan.to_dict(),
            **{key: getattr(self, key) for key in keys},
            "coverage": asdict(self.coverage),
            "curve": [point.to_dict() for point in self.curve],
            "warnings": list(self.warnings),
        }


def place(
    system: System,
    *,
    budget: float | None = None,
    cover: float | None = None,
    robust: bool = False,
    distinct: bool = False,
    objective: str = "coverage",
    costs: Mapping[str, float] | None = None,
    forbidden: Iterable[str] = (),
    time_limit: float = TIME_LIMIT,
    execution: Execution = LOCAL,
) -> Placement:
    """Add to the working sensors of `system` the cheapest set that covers every state of some priority.

    `cover` asks for that share of all priority instead, and `budget` for the most that this cost can buy. With `robust`
    the aim must still be met when any one device fails. `distinct` allows one sensor to a site. `costs` and `forbidden`
    are as in `recover`. These problems are NP-hard, so after `time_limit` seconds the best plan found is returned with
    a bound. With the `objective` "accuracy", the budget goes to making the states' standard deviations small.

    >>> place(System.from_matrices([[0, 0], [1, 0]]), robust=True).plan.add
    ('x2', 'x2')
    >>> place(System.from_matrices([[1, 0, 0], [1, 1, 0], [0, 0, 1]]), budget=1).plan.add
    ('x2',)
    """
    _check(budget, cover, robust, objective)
    check_time_limit(time_limit)
    system = with_network(system)
    prices = prices_of(system, costs, forbidden, reuse_sites=True)
    chooser = chooser_for(system, prices, execution=execution)
    now, price = (
        chooser.loss.now,
        prices.cost if prices.allowed.all() else np.where(prices.allowed, prices.cost, np.inf),
    )
    problem = Problem(now, now.priority, price, 1.0 if cover is None else cover, budget, robust, distinct)
    if budget is not None and objective == "accuracy":
        sharp = sharpen(restorer_for(chooser, time_limit), budget, distinct, time_limit)
        chosen = sharp.selection
        late = [f"After {time_limit:g} s the sensors were chosen by a rough estimate. Their curve is exact."]
        said = (*_warnings(problem, chosen.states, sharp.plan), *late * chosen.hurried)
        return Placement(
            system, False, sharp.plan, False, None, said, budget, None, chosen.proven, None, problem, sharp.curve
        )
    # Observability, and its survival when sensors fail singly, have algorithms of their own that take any size.
    observing = now.plain and problem.whole and not distinct and not (robust and now.devices < len(now.device))
    if observing and not robust:
        plan, bound, warnings = _observable(chooser)
    else:
        found = robust_states(chooser, time_limit) if observing else _searched(problem, chooser, time_limit)
        plan, bound = None, found.bound
        if (states := found.states) is not None:
            states = made_detectable(problem, states) if chooser.modal else states
            plan = (chooser if observing else restorer_for(chooser, time_limit)).plan(states)
            plan = with_sturdy_network(system, plan) if robust else plan
        warnings = tuple(_obstacles(problem, found) if states is None else _warnings(problem, states, plan))
    placement = Placement(system, robust, plan, False, None, warnings, budget, cover, None, None, problem)
    if plan is None:
        return placement
    if budget is None:
        return replace(placement, proven_minimal=bool(plan.cost <= bound * (1 + ROUNDING)), lower_bound=float(bound))
    share = min(bound / total, 1.0) if (total := float(now.priority.sum())) else 1.0
    proven = placement.coverage.after >= share * (1 - ROUNDING)
    return replace(placement, proven_best=proven, upper_bound=placement.coverage.after if proven else share)


def _check(budget: float | None, cover: float | None, robust: bool, objective: str) -> None:
    if objective not in ("coverage", "accuracy"):
        raise InputError(f"the objective is {objective!r}, but must be coverage or accuracy.")
    if objective == "accuracy" and budget is None:
        raise InputError("every sensor adds some accuracy, so that objective needs a budget. Give one.")
    if budget is not None and not (isinstance(budget, Real) and 0 <= budget < np.inf):
        raise InputError(f"the budget is {budget!r}. It is a cost: a finite number, 0 or more.")
    if cover is not None and not (isinstance(cover, Real) and 0 <= cover <= 1):
        raise InputError(f"the share to cover is {cover!r}. It lies between 0 and 1, so 90% is 0.9.")
    if budget is not None and cover is not None:
        raise InputError("a budget and a share to cover were both given. Choose one: the curve shows the other.")
    if budget is not None and robust:
        raise InputError(
            "a robust plan takes a share to cover, not a budget. Ask for a share that the budget may reach."
        )


def _observable(chooser: Chooser) -> tuple[Plan | None, float, tuple[str, ...]]:
    states = chooser.best_states()
    warnings = outlook(chooser, states).warnings
    if states is None:
        return None, np.inf, (*warnings, "With --budget or --cover, a plan covers what the allowed states can.")
    plan = chooser.plan(states)
    # Only a choice made for detectability can cost more than structure asks for.
    least = chooser.cheapest() if chooser.modal else None
    bound = plan.cost if least is None else float(chooser.prices.cost[least].sum())
    unchecked = chooser.modes(states).unchecked if chooser.modal else None
    return plan, bound, (*warnings, *filter(None, [unchecked]))


def _searched(problem: Problem, chooser: Chooser, time_limit: float) -> Found:
    system, most = chooser.system, _ROBUST_RANK_STATES if problem.robust else EXACT_STATES
    if problem.rank_matters and len(system.states) > most:
        raise InputError(
            f"{system.name} has {len(system.states):,} states, and some may be reached and yet not estimated. Such a "
            f"plan can be checked on up to {most:,}. Plan a part, or give each state its self-loop if it has one."
        )
    observing = chooser.cheapest() if problem.rank_matters and problem.budget is None and not problem.distinct else None
    return search(problem, time_limit, [] if observing is None else [observing], chooser.execution)


def _obstacles(problem: Problem, found: Found) -> Iterator[str]:
    now = problem.now
    covered = now.covered_with(indices(np.isfinite(problem.price)))
    if not problem.enough(covered):
        beyond = listed(pick(now.system.states, indices(~covered & (problem.weight > 0))))
        yield f"Sensors on all allowed states would cover {percent(now.share_of(covered))}, and leave out {beyond}."
    elif not found.proven:
        yield OUT_OF_TIME
    elif problem.distinct:
        yield "Some state has too few allowed sites near it. Two sensors on one site may do, without --distinct."


def _warnings(problem: Problem, states: IntArray, plan: Plan | None) -> Iterator[str]:
    assert plan is not None
    after, system = problem.now.with_sensors(states), problem.now.system
    check = check_modes(after.system)
    if not problem.now.cover.lost_with(states)[1]:
        yield "Finding the confounded states took too long, so the coverage may be less than this."
    if check.detectable is False:
        yield drift_warning(pick(system.states, check.drifting), after="plan")
    elif system.has_weights:
        names = (*system.sensors.devices, *(sensor.name for sensor in plan.sensors))
        fragile = pick(names, indices(fragile_devices(after, check))) if problem.robust else ()
        yield from fragile_warning(after, check, fragile)
