"""The cheapest sensors with which a system survives any one failure, as an integer programme.

Let x[s] ≤ 2 count the new sensors on state s. Every parent SCC needs two readers, and every set of columns that A
leaves short needs one reader more than its shortfall (Hall's theorem). There are exponentially many such sets, so each
round solves for those known, completes the answer to a robust plan, and learns the sets that this had to mend. The
programme's value is a lower bound, and the plan is proven minimal once it meets that bound.
"""

from dataclasses import dataclass
from time import monotonic

import numpy as np

from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.covering.problem import ROUNDING
from reobserve.analytics.covering.search import Found
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.repair.cheapest import cheapest_states, restoring_states
from reobserve.analytics.repair.choice import MOST_REFINED, Chooser


@dataclass(frozen=True, eq=False)
class _Demand:
    """These allowed states must hold at least `count` new sensors."""

    states: IntArray
    count: int


def robust_states(chooser: Chooser, time_limit: float) -> Found:
    """The best robust plan that the time allows, if the allowed states hold one."""
    started, cost = monotonic(), chooser.prices.cost
    deadline = started + time_limit
    demands = _first_demands(chooser)
    if any(2 * len(demand.states) < demand.count for demand in demands):
        return Found(None, True, np.inf)
    # These sets are disjoint within a kind, so filling the SCCs' alone is a bound that needs no solver.
    start = _filled(chooser, _reach_demands(chooser))
    bound, best = float(cost[start].sum()), None
    while True:
        solved = _solved(chooser, demands, deadline)
        if solved is not None:
            start, bound = solved[0], max(bound, solved[1])
        completed = _completed(chooser, start, demands, deadline)
        if completed is None:
            return Found(None, True, np.inf)
        best = completed if best is None or cost[completed].sum() < cost[best].sum() else best
        proven = bool(cost[best].sum() <= bound * (1 + ROUNDING))
        if proven or solved is None or monotonic() > deadline:
            best = _least_error(chooser, np.sort(best)) if chooser.numerical else best
            return Found(np.sort(best), proven, float(cost[best].sum()) if proven else bound)
        used = (monotonic() - started) / time_limit
        chooser.execution.progress(used, f"Best plan costs {cost[best].sum():g}; none costs less than {bound:g}")


def _reach_demands(chooser: Chooser) -> list[_Demand]:
    cover, components = chooser.cover, chooser.cover.parts.components
    readers = np.bincount(cover.stack.scc[cover.working[cover.stack.reader]], minlength=len(components.exits))
    return _demands(chooser, components.parent_states, components.of, (2 - readers).astype(np.int32))


def _first_demands(chooser: Chooser) -> list[_Demand]:
    core, H = chooser.cover.parts.core, chooser.system.H[indices(chooser.cover.working)].tocoo()
    size = len(core.states) + len(core.rows)
    shortfall = np.bincount(core.label[core.unmatched_states()], minlength=size)
    pairs = np.unique(np.stack([H.row, core.label[H.col]]), axis=1)
    readers = np.bincount(pairs[1][pairs[1] >= 0], minlength=size)
    return _reach_demands(chooser) + _demands(chooser, core.states, core.label, shortfall + 1 - readers)


def _demands(chooser: Chooser, states: IntArray, group: IntArray, wanted: IntArray) -> list[_Demand]:
    states = states[wanted[group[states]] > 0]
    states = states[np.argsort(group[states], kind="stable")]
    sets = np.split(states, indices(np.diff(group[states]) != 0) + 1) if len(states) else []
    return [_Demand(members[chooser.prices.allowed[members]], int(wanted[group[members[0]]])) for members in sets]


def _filled(chooser: Chooser, demands: list[_Demand]) -> IntArray:
    cheapest = [demand.states[np.argmin(chooser.prices.cost[demand.states])] for demand in demands]
    return np.repeat(np.array(cheapest, dtype=np.int32), [demand.count for demand in demands])


def _solved(chooser: Chooser, demands: list[_Demand], deadline: float) -> tuple[IntArray, float] | None:
    from scipy.optimize import Bounds, LinearConstraint, milp

    if not demands or monotonic() >= deadline:
        return None
    states, column = np.unique(np.concatenate([demand.states for demand in demands]), return_inverse=True)
    row = np.repeat(np.arange(len(demands)), [len(demand.states) for demand in demands])
    holds = sparse_matrix(row, column, 1.0, (len(demands), len(states)))
    cost = chooser.prices.cost[states]
    # The solver's tolerances are absolute, so costs are scaled. A free state costs a trifle, or all would be read.
    scale = cost[cost > 0].min() if cost.any() else 1.0
    result = milp(
        np.where(cost > 0, cost / scale, 1e-5 / len(states)),
        integrality=np.ones(len(states)),
        bounds=Bounds(0, 2),
        constraints=LinearConstraint(holds, [demand.count for demand in demands]),
        options={"time_limit": max(deadline - monotonic(), 0.01), "mip_rel_gap": 0},
    )
    if result.x is None:
        return None
    chosen = np.repeat(states, np.round(result.x).astype(int))
    exact = result.status == 0
    return chosen, float(chooser.prices.cost[chosen].sum() if exact else (result.mip_dual_bound - 2e-5) * scale)


def _completed(chooser: Chooser, states: IntArray, demands: list[_Demand], deadline: float) -> IntArray | None:
    # `states` gives every parent SCC two readers. What is missing is rank, now or after one failure.
    missing = cheapest_states(chooser.loss.now.with_sensors(states).cover, chooser.prices)
    if missing is None:
        return None
    states = np.concatenate([states, missing])
    cover = chooser.loss.now.with_sensors(states).cover
    core, graph, prices = cover.parts.core, cover.stack.graph, chooser.prices
    held = np.bincount(states, minlength=len(core.column))
    guarded = np.zeros(len(core.column), dtype=bool)
    for sensor in indices(cover.rank_critical):
        column = cover.mate[cover.stack.first_sensor + sensor, None]
        if monotonic() > deadline and prices.allowed[core.states[column[0]]] and len(graph) > 10_000:
            guarded[core.states[column]] = True
            continue
        # What this sensor's failure would leave rank-deficient. One more sensor on any of it guards against that.
        exposed = np.sort(core.states[graph.reach(cover.mate, column)])
        exposed = exposed[prices.allowed[exposed]]
        if not len(exposed):
            return None
        demands.append(_Demand(exposed, int(held[exposed].sum()) + 1))
        if not guarded[exposed].any():
            guarded[exposed[np.argmin(prices.cost[exposed])]] = True
    return np.concatenate([states, indices(guarded)])


def _least_error(chooser: Chooser, states: IntArray) -> IntArray:
    """Move sensors, where that costs nothing and keeps the plan robust, to the states that leave the least error."""
    if len(states) + np.count_nonzero(chooser.cover.working) > 2 * MOST_REFINED:
        return states
    for slot in range(len(states)):
        others = np.delete(states, slot)
        rest = chooser.loss.now.with_sensors(others)
        cover = rest.cover
        # The moved sensor has to stand in for each sensor that is critical without it, so rank it without one of those.
        candidates = indices(chooser.prices.cost == chooser.prices.cost[states[slot]])
        installed = len(chooser.cover.working)
        critical = indices(cover.critical)
        for sensor in critical:
            candidates = np.intersect1d(candidates, restoring_states(rest.without(rest.device[sensor]).cover))
        if len(candidates) > 1 and cover.observable:
            beside = np.delete(others, critical[critical >= installed][:1] - installed)
            states = np.insert(others, slot, chooser.ranked(candidates, beside).states[0])
    return states
