"""The cheapest sensors to add, so that a system is observable or stays so after any one failure."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from reobserve.analytics.accuracy import ranking
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.prices import prices_of
from reobserve.analytics.repair.recovery import chooser_for, repair
from reobserve.analytics.repair.robust import robust_states
from reobserve.analytics.structure.network import with_network


@dataclass(frozen=True, eq=False)
class Placement:
    """`plan` is None when no allowed states will do. No plan costs less than `lower_bound`."""

    system: System
    robust: bool
    plan: Plan | None
    proven_minimal: bool
    lower_bound: float | None
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `place --json` prints."""
        return {
            "system": self.system.name,
            "robust": self.robust,
            "plan": self.plan and self.plan.to_dict(),
            "proven_minimal": self.proven_minimal,
            "lower_bound": self.lower_bound,
            "warnings": list(self.warnings),
        }


def place(
    system: System,
    *,
    robust: bool = False,
    costs: Mapping[str, float] | None = None,
    forbidden: Iterable[str] = (),
    time_limit: float = 30.0,
    execution: Execution = LOCAL,
) -> Placement:
    """Add to the working sensors the cheapest set that makes the system observable.

    With `robust` it must also survive any one failure. That problem is NP-hard, so after `time_limit` seconds the best
    plan found is returned with a lower bound.

    >>> place(System.from_matrices([[0, 0], [1, 0]]), robust=True).plan.add
    ('x2', 'x2')
    """
    if not time_limit >= 0:
        raise InputError(f"the time limit is {time_limit}. It must be 0 seconds or more.")
    system = with_network(system)
    prices = prices_of(system, costs, forbidden, reuse_sites=True)
    numerical = ranking.rankable(system)
    chooser = chooser_for(system, prices, numerical, execution)
    if robust:
        found = robust_states(chooser, time_limit)
        if found is None:
            return Placement(system, True, None, False, None, ())
        return Placement(system, True, chooser.plan(found.states), found.proven, found.lower_bound, found.warnings)
    recovery = repair(system, prices, numerical, execution)
    if recovery.plan is None:
        return Placement(system, False, None, False, None, ())
    # Only a choice made for detectability can cost more than structure asks for.
    least = repair(system, prices, False).plan if numerical else recovery.plan
    assert least is not None
    proven = recovery.plan.cost <= least.cost * (1 + 1e-9)
    return Placement(system, False, recovery.plan, proven, least.cost, recovery.warnings)
