"""The cutting-plane loop that every exact search here shares, and its time limit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.covering.problem import meets
from reobserve.analytics.covering.programme import Programme, Relaxed
from reobserve.analytics.execution import Execution

# The rest of a time limit is for checking the plan and wiring it.
_SEARCHING = 0.75


@dataclass(frozen=True)
class Clock:
    """A time limit in seconds, from now."""

    limit: float
    execution: Execution
    started: float = field(default_factory=monotonic)

    @property
    def deadline(self) -> float:
        """When searching must end, by `monotonic`."""
        return self.started + _SEARCHING * self.limit

    @property
    def left(self) -> float:
        """The seconds until then."""
        return self.deadline - monotonic()

    def report(self) -> None:
        """Say how much of the time is used, which lets the caller cancel."""
        used = (monotonic() - self.started) / (_SEARCHING * self.limit)
        self.execution.progress(min(used, 1.0), "Searching for a better plan")


def cutting_planes(
    programme: Programme,
    best: IntArray | None,
    bound: float,
    examine: Callable[[Relaxed], IntArray | None],
    clock: Clock,
) -> tuple[IntArray | None, float]:
    """Improve a plan and a lower bound on `Problem.objective`, until they meet or the time is up.

    Each round solves the programme. `examine` turns that answer into a sound plan if it can, and adds the cuts that the
    answer violates. An answer that violates none ends the search.
    """
    objective = programme.problem.objective
    while not meets(least := objective(best), bound) and clock.left > 0:
        clock.report()
        relaxed, proven = programme.solve(clock.left, clock.report)
        bound, cuts = max(bound, proven), programme.cuts
        plan = examine(relaxed) if relaxed else None
        best = plan if objective(plan) < least else best
        if programme.cuts == cuts:
            break
    return best, bound
