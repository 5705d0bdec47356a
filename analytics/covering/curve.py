"""Coverage against cost: a plan's sensors in the order of what they add, and the sites that would come next."""

from dataclasses import asdict, dataclass, replace
from time import monotonic
from typing import Any

import numpy as np

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.covering.greedy import greedy_order
from reobserve.analytics.covering.problem import Problem

# Points × (states + edges) that a curve may take, where nearness decides and where rank has a say.
_STEPS, _RANK_STEPS = 3 * 10**7, 10**6
_MOST_POINTS, _MOST_REORDERED = 200, 30
# How long a kind with no nearness may take to order the sites.
_SECONDS = 5.0


@dataclass(frozen=True)
class CurvePoint:
    """The coverage with the first so many new `sensors`, of which the last reads `state`."""

    sensors: int
    cost: float
    coverage: float
    state: str | None

    def to_dict(self) -> dict[str, Any]:
        """An entry of `curve` in JSON."""
        return asdict(self)


def curve(problem: Problem, states: IntArray) -> tuple[CurvePoint, ...]:
    """From no new sensor to the plan, and on to twice a budget. Each point is a real plan, if not the best."""
    now, system = problem.now, problem.now.system
    size = (system.A.nnz + len(system.states)) * now.scenarios
    points = int(np.clip((_STEPS if now.nearness_decides() else _RANK_STEPS) // size, 1, _MOST_POINTS))
    order, deadline = states, np.inf if now.nearness else monotonic() + _SECONDS
    if points > 2:
        plain = Problem(now, problem.weight, problem.price, budget=np.inf)
        first = greedy_order(plain, np.unique(states), deadline)
        rest = np.delete(states, np.searchsorted(states, first))
        order = np.append(first, _most_missed_first(now, first, rest, deadline) if now.graded else rest)
        if problem.budget is not None:
            left = 2 * problem.budget - problem.cost(states)
            further = replace(problem, now=now.with_sensors(states), budget=left)
            order = np.append(order, greedy_order(further, further.candidates, deadline))
    # A long curve keeps its start whole, where it bends most.
    counts = np.unique(
        [
            0,
            len(states),
            len(order),
            *np.geomspace(1, max(len(order), 1), (points - 1) * (points > 2)).round().astype(int),
        ]
    )
    counts = np.arange(len(order) + 1) if len(order) <= points else counts
    spent = np.append(0, np.cumsum(problem.price[order]))
    return tuple(
        CurvePoint(
            count,
            float(spent[count]),
            now.share_with(order[:count]),
            system.states[order[count - 1]] if count else None,
        )
        for count in counts.tolist()
    )


def _most_missed_first(now: Coverage, first: IntArray, rest: IntArray, deadline: float) -> IntArray:
    """Order sites that gain only together, by backward elimination: the one that would be missed least goes last."""
    for count in range(len(rest) * (len(rest) <= _MOST_REORDERED), 1, -1):
        if monotonic() < deadline:
            least = np.argmax([now.share_with(np.append(first, np.delete(rest[:count], at))) for at in range(count)])
            rest = np.insert(np.delete(rest, least), count - 1, rest[least])
    return rest
