"""The cheapest sensors with which a graph stays observable after any one failure, as an integer programme.

Every parent SCC needs two readers, and every set of columns that A leaves short needs one reader more than its
shortfall (Hall's theorem). There are exponentially many such sets. So each round solves for those known, completes the
answer to a robust plan, and adds as cuts the sets that this had to mend.
"""

import numpy as np

from reobserve.analytics.arrays import NO_STATES, IntArray, indices
from reobserve.analytics.covering.cutting import Clock, cutting_planes
from reobserve.analytics.covering.prices import Prices
from reobserve.analytics.covering.problem import Found, Problem
from reobserve.analytics.covering.programme import Programme
from reobserve.analytics.execution import Execution
from reobserve.analytics.kinds.assignment import LeastCostAssignment
from reobserve.analytics.structure.observability import observability

# Some allowed states, and how many new sensors they must hold.
Demand = tuple[IntArray, int]


def redundant_states(problem: Problem, time_limit: float, execution: Execution) -> Found:
    """The best robust plan that the time allows, if the allowed states hold one. Each sensor fails by itself."""
    price, clock = problem.price, Clock(time_limit, execution)
    reach, rank = _first_demands(problem)
    if any(2 * len(states) < count for states, count in reach + rank):
        return Found(None, True, np.inf)
    programme = Programme(problem, indices(np.isfinite(price)))
    for demand in reach + rank:
        programme.demand(*demand)
    # The parent SCCs are disjoint, so their cheapest states give a bound that needs no solver.
    cheapest = np.array([states[np.argmin(price[states])] for states, _ in reach], dtype=np.int32)
    start = np.repeat(cheapest, [count for _, count in reach])

    def completed(states: IntArray) -> IntArray | None:
        return _completed(problem, states, programme, clock)

    best, bound = cutting_planes(programme, None, problem.cost(start), lambda found: completed(found.states), clock)
    best = completed(start) if best is None else best
    return Found(None, True, np.inf) if best is None else problem.found(best, bound)


def _first_demands(problem: Problem) -> tuple[list[Demand], list[Demand]]:
    """Those of the parent SCCs, and those of the connected components of A's underdetermined part."""
    now = problem.now
    stack, H = observability(now.system).stack, now.system.H[indices(now.working)].tocoo()
    components, core = stack.parts.components, stack.parts.core
    readers = np.bincount(stack.scc[now.working[stack.reader]], minlength=len(components.exits))
    reach = _demands(problem, components.parent_states, components.of, (2 - readers).astype(np.int32))
    size = len(core.states) + len(core.rows)
    shortfall = np.bincount(core.label[core.unmatched_states()], minlength=size)
    pairs = np.unique(np.stack([H.row, core.label[H.col]]), axis=1)
    readers = np.bincount(pairs[1][pairs[1] >= 0], minlength=size)
    return reach, _demands(problem, core.states, core.label, shortfall + 1 - readers)


def _demands(problem: Problem, states: IntArray, group: IntArray, wanted: IntArray) -> list[Demand]:
    states = states[wanted[group[states]] > 0]
    states = states[np.argsort(group[states], kind="stable")]
    sets = np.split(states, indices(np.diff(group[states]) != 0) + 1) if len(states) else []
    return [(members[np.isfinite(problem.price[members])], int(wanted[group[members[0]]])) for members in sets]


def _completed(problem: Problem, states: IntArray, programme: Programme, clock: Clock) -> IntArray | None:
    # `states` gives every parent SCC two readers. What is missing is rank, now or after one failure.
    price, allowed = problem.price, np.isfinite(problem.price)
    structure = observability(problem.now.with_sensors(states).system)
    missing = LeastCostAssignment(structure).cheapest(Prices(np.where(allowed, price, 0), allowed, NO_STATES, True))
    if missing is None:
        return None
    states = np.concatenate([states, missing])
    structure = observability(problem.now.with_sensors(states).system)
    core, graph = structure.parts.core, structure.stack.graph
    held, guarded = np.bincount(states, minlength=len(price)), np.zeros(len(price), dtype=bool)
    for sensor in indices(structure.rank_critical):
        column = structure.mate[structure.stack.first_sensor + sensor, None]
        if clock.left <= 0 and allowed[core.states[column[0]]] and len(graph) > 10_000:
            guarded[core.states[column]] = True
            continue
        # What this sensor's failure would leave rank-deficient. One more sensor on any of it guards against that.
        exposed = np.sort(core.states[graph.reach(structure.mate, column)])
        if not len(exposed := exposed[allowed[exposed]]):
            return None
        programme.demand(exposed, int(held[exposed].sum()) + 1)
        if not guarded[exposed].any():
            guarded[exposed[np.argmin(price[exposed])]] = True
    return np.concatenate([states, indices(guarded)])
