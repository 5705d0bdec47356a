"""Spend a budget on accuracy: the plan, and the curve of what each of its sensors gains."""

from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.accuracy.benefits import Aim, comparable_noise
from reobserve.analytics.accuracy.selection import Selection, select
from reobserve.analytics.accuracy.solution import not_computable, solve
from reobserve.analytics.arrays import indices, marked
from reobserve.analytics.covering.curve import CurvePoint
from reobserve.analytics.errors import InputError
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.problem import Repair


@dataclass(frozen=True)
class AccuracyPoint(CurvePoint):
    """`deviation` is the typical state's standard deviation as a multiple of what it is now.

    That is the geometric mean by priority, over the states whose error is bounded now. `unbounded` counts the others
    that matter and are still so.
    """

    deviation: float
    unbounded: int


@dataclass(frozen=True, eq=False)
class AccuracyPlan:
    """The search's choice as a plan and a curve."""

    selection: Selection
    plan: Plan
    curve: tuple[AccuracyPoint, ...]


def plan_for_accuracy(repair: Repair, budget: float, distinct: bool) -> AccuracyPlan:
    """The sensors, one to a state, that lower Σ priority × log variance most. `distinct` avoids those now read."""
    system, prices, now, execution = repair.loss.now.system, repair.prices, repair.loss.now, repair.execution
    if reason := not_computable(system) if now.dynamic else "A plan for accuracy needs a model with dynamics.":
        raise InputError(f"{reason} Place for coverage instead.")
    known = solve(system, execution.part(0, 0.2))
    noise = comparable_noise(system, known)
    taken = marked(len(noise), system.H[indices(system.sensors.working)].indices) & distinct
    found = select(
        system, indices(prices.allowed & ~taken), prices.cost, budget, noise, repair.time_limit, execution.part(0.2, 1)
    )
    states = np.sort(found.states)
    plan = repair.plan(states)
    sensors = (replace(sensor, noise=float(noise[state])) for sensor, state in zip(plan.sensors, states, strict=True))
    weight = Aim(system, known, noise).stakes * np.isfinite(found.deviations[0])
    spent = np.append(0, np.cumsum(prices.cost[found.states]))
    logs = np.log(found.deviations[:, weight > 0] / found.deviations[0, weight > 0])
    typical = np.exp(logs @ weight[weight > 0] / (weight.sum() or 1.0))
    curve = (
        AccuracyPoint(
            count,
            float(spent[count]),
            now.share_with(found.states[:count]),
            system.states[found.states[count - 1]] if count else None,
            float(typical[count]),
            int(np.count_nonzero(np.isinf(found.deviations[count]) & (now.priority > 0))),
        )
        for count in range(len(states) + 1)
    )
    return AccuracyPlan(found, replace(plan, sensors=tuple(sensors)), tuple(curve))
