"""What `place` proposes: the plan, its coverage and bounds, and a sentence on it."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from reobserve.analytics.arrays import NO_STATES, IntArray
from reobserve.analytics.covering.curve import CurvePoint, curve
from reobserve.analytics.covering.loss import KindKeys, Loss
from reobserve.analytics.covering.problem import Problem
from reobserve.analytics.model.delays import within
from reobserve.analytics.model.names import counted, locate, percent, plural
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.for_accuracy import AccuracyPoint
from reobserve.analytics.repair.plan import Plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUT_OF_TIME = "The time ran out before a plan was found or ruled out."


@dataclass(frozen=True)
class CoverageGain:
    """The coverage with the sensors that work now, and after the plan: the same where there is no plan."""

    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Placement(KindKeys):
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
        full = self.plan and self._problem.whole and now.scenarios == 1
        return CoverageGain(now.share, 1.0 if full else now.share_with(self._states))

    @cached_property
    def curve(self) -> tuple[CurvePoint, ...]:
        """Coverage against cost as the plan's sensors are added, the most useful first, and on to twice a budget."""
        return self._by_accuracy or curve(self._problem, self._states)

    @cached_property
    def _states(self) -> IntArray:
        return locate(self.system.states, self.plan.add, "state") if self.plan else NO_STATES

    @property
    def verdict(self) -> str:
        """What follows the name: `add 3 sensors (cost 3) to survive any one failure. No plan is cheaper.`"""
        plan, (before, after) = self.plan, (self.coverage.before, self.coverage.after)
        words = nouns(self.system)
        added = plan and f"add {words.sensors(len(plan.sensors))} (cost {plan.cost:,g})"
        if plan and isinstance(last := self.curve[-1] if self.objective == "accuracy" else None, AccuracyPoint):
            if not plan.sensors:
                return f"a budget of {self.budget:,g} buys no accuracy."
            bounded = self._by_accuracy[0].unbounded - last.unbounded
            gains = [f"bound the error of {counted(bounded, 'state')}"] * bool(bounded)
            gains += [f"lower the typical state's standard deviation by {percent(1 - last.deviation)}"] * (
                last.deviation < 1
            )
            proof = "No plan within the budget gains more." if self.proven_best else "It is not proven best."
            return f"{added} to {' and '.join(gains) or 'see more of the hidden modes'}. {proof}"
        if plan and self.budget is not None:
            near, bound = within(self.system), percent(self.upper_bound or 0, after)
            if not plan.sensors:
                return f"coverage{near} is {percent(before)}, and a budget of {self.budget:,g} adds nothing to it."
            proof = (
                "No plan within the budget covers more."
                if self.proven_best
                else f"It is not proven best, but no plan covers more than {bound}."
            )
            return f"{added} to raise coverage{near} from {percent(before, after)} to {percent(after, before)}. {proof}"
        aim = self._aim
        if plan is None:
            if OUT_OF_TIME in self.warnings:
                return f"no plan was found in time that lets it {aim}."
            return f"no {plural(words.sensor)} on the allowed {words.states} let it {aim}."
        if not plan.sensors:
            return f"it needs no more {plural(words.sensor)} to {aim}."
        bound = f"It is not proven minimal, but no plan costs less than {self.lower_bound:,g}."
        return f"{added} to {aim}. {'No plan is cheaper.' if self.proven_minimal else bound}"

    @property
    def _aim(self) -> str:
        system = self.system
        if self.cover in (None, 1) and system.within is None and system.attributes.priority.all():
            return "survive any one failure" if self.robust else "be observable"
        share = "fully" if self.cover in (None, 1) else f"{100 * (self.cover or 0):g}%"
        aim = f"{'stay' if self.robust else 'be'} {share} covered"
        if share == "fully" and self._problem.now.scenarios > 1:
            aim = "have no blind spot"
        return aim + within(system) + " after any one failure" * self.robust

    def plot(self) -> "Figure":
        """A figure of the curve."""
        from reobserve.analytics.figures.results import draw_placement, shown

        return shown(draw_placement, self.to_dict(), self.verdict)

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
            **self._kind_keys,
        }

    @cached_property
    def _kind_keys(self) -> dict[str, Any]:
        return self._problem.now.keys("place", Loss.of(self._problem.now))
