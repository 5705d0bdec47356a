"""Where to add sensors: to cover everything or a share, to survive any one failure, or to make the most of a budget."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from reobserve.analytics.accuracy.comparison import compares_unasked
from reobserve.analytics.accuracy.solution import is_quick
from reobserve.analytics.arrays import NO_STATES, IntArray, indices
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.prices import prices_of
from reobserve.analytics.covering.problem import ROUNDING, Found, Problem
from reobserve.analytics.covering.search import TIME_LIMIT, check_time_limit, search
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import listed, percent, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.choice import Choice
from reobserve.analytics.repair.for_accuracy import plan_for_accuracy
from reobserve.analytics.repair.hidden_modes import drift_warning, fragile_devices, fragile_warning, made_detectable
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.problem import MOST_REFINED, Repair
from reobserve.analytics.repair.proposal import OUT_OF_TIME
from reobserve.analytics.repair.proposal import Placement as Placement
from reobserve.analytics.repair.wiring import with_sturdy_network
from reobserve.analytics.structure.network import with_network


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

    Parameters
    ----------
    system
        The system. It is not changed.
    budget, cover
        Ask instead for the most that this cost can buy, or for this share of all priority, from 0 to 1.
    robust
        The aim must still be met when any one device fails.
    distinct
        Allow one sensor to a site.
    objective
        `coverage`, or `accuracy` to spend a budget on making the standard deviations small.
    costs, forbidden
        As in `recover`.
    time_limit
        These problems are NP-hard. After so many seconds, the best plan found is returned with a bound.

    Returns
    -------
    Placement
        The `plan`, or None; the `coverage` and its `curve`; whether it is `proven_minimal` or `proven_best`.

    Examples
    --------
    >>> place(System.from_matrices([[0, 0], [1, 0]]), robust=True).plan.add
    ('x2', 'x2')
    >>> place(System.from_matrices([[1, 0, 0], [1, 1, 0], [0, 0, 1]]), budget=1).plan.add
    ('x2',)
    """
    _check(budget, cover, robust, objective)
    check_time_limit(time_limit)
    system = with_network(system)
    now = coverage(system)
    prices = prices_of(now, costs, forbidden, reuse_sites=True)
    problem = Problem(now, now.priority, prices.or_infinite, 1.0 if cover is None else cover, budget, robust, distinct)
    everything = now.plain and problem.whole and not distinct
    repair = Repair(Loss.of(now), prices, everything, compares_unasked(now) or is_quick(system), time_limit, execution)
    if budget is not None and objective == "accuracy":
        best = plan_for_accuracy(repair, budget, distinct)
        chosen = best.selection
        late = [f"After {time_limit:g} s the sensors were chosen by a rough estimate. Their curve is exact."]
        said = (*_warnings(problem, chosen.states, best.plan), *late * chosen.hurried)
        return Placement(
            system, False, best.plan, False, None, said, budget, None, chosen.proven, None, problem, best.curve
        )
    if everything and not robust and now.observer:
        plan, bound, warnings = _observable(Choice(repair))
    else:
        found = now.shortcut(problem, time_limit, execution) or _searched(problem, repair)
        plan, bound = None, found.bound
        if (states := found.states) is not None:
            states = _most_accurate(repair, problem, states) if everything and robust else states
            states = made_detectable(problem, states) if now.weighted else states
            plan = repair.plan(states)
            plan = with_sturdy_network(system, plan) if robust and now.dynamic else plan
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


def _observable(choice: Choice) -> tuple[Plan | None, float, tuple[str, ...]]:
    """The plan, its lower bound and its warnings. Only a choice made for detectability can cost more than the bound."""
    repair, states = choice.repair, choice.states
    if states is None:
        return None, np.inf, (*choice.warnings, "With --budget or --cover, a plan covers what the allowed states can.")
    unchecked = repair.modes(states).unchecked if repair.loss.now.weighted else None
    return choice.plan, repair.found.bound, (*choice.warnings, *filter(None, [unchecked]))


def _searched(problem: Problem, repair: Repair) -> Found:
    now = problem.now
    if reason := now.too_large(problem.robust):
        raise InputError(reason)
    hint = None
    if now.observer and not (problem.by_nearness or problem.distinct) and problem.budget is None:
        hint = now.observer.cheapest(repair.prices)
    return search(problem, repair.time_limit, [] if hint is None else [hint], repair.execution)


def _most_accurate(repair: Repair, problem: Problem, states: IntArray) -> IntArray:
    """Move the sensors of a small robust plan, where that costs nothing and keeps it robust, to the best sites."""
    now, price = problem.now, problem.price
    if not (compares_unasked(now) and now.observer) or len(states) + np.count_nonzero(now.working) > 2 * MOST_REFINED:
        return states
    for slot in range(len(states)):
        others = np.delete(states, slot)
        rest, sites = now.with_sensors(others), indices(price == price[states[slot]])
        # The moved sensor has to stand in for each device that is critical without it, so rank it without one of those.
        critical = indices(rest.essential)
        for observer in filter(None, (rest.without(device).observer for device in critical.tolist())):
            sites = np.intersect1d(sites, observer.completing(NO_STATES))
        if len(sites) > 1 and rest.diagnosis.observable:
            beside = np.delete(others, critical[critical >= now.devices][:1] - now.devices)
            states = np.insert(others, slot, repair.ranked(sites, beside)[0])
    return np.sort(states)


def _obstacles(problem: Problem, found: Found) -> Iterator[str]:
    now, allowed = problem.now, indices(np.isfinite(problem.price))
    if not problem.enough(problem.reached(allowed)):
        beyond = listed(pick(now.system.states, indices(~now.covered_with(allowed) & (problem.weight > 0))))
        yield f"Sensors on all allowed states would cover {percent(now.share_with(allowed))}, and leave out {beyond}."
    elif not found.proven:
        yield OUT_OF_TIME
    elif problem.distinct:
        yield "Some state has too few allowed sites near it. Two sensors on one site may do, without --distinct."


def _warnings(problem: Problem, states: IntArray, plan: Plan | None) -> Iterator[str]:
    assert plan is not None
    after, system = problem.now.with_sensors(states), problem.now.system
    if not problem.now.diagnosis.complete(states):
        yield "Finding the confounded states took too long, so the coverage may be less than this."
    if after.modes.detectable is False:
        yield drift_warning(pick(system.states, after.modes.drifting), after="plan")
    elif after.weighted:
        names = (*system.sensors.devices, *(sensor.name for sensor in plan.sensors))
        yield from fragile_warning(after, pick(names, indices(fragile_devices(after))) if problem.robust else ())
