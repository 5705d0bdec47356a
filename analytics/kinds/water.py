"""Water quality with a time limit: a node is seen from a starting hour if its water reaches an analyser in time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.problem import Found, Problem
from reobserve.analytics.covering.scenarios import cheapest_cover
from reobserve.analytics.execution import Execution
from reobserve.analytics.kinds.graph import GraphCoverage
from reobserve.analytics.kinds.sampling import hand_samples
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.inflows import timed_delays
from reobserve.analytics.model.names import duration, listed, percent, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.arrival import DAY, HOUR, Arrivals
from reobserve.analytics.structure.nearness import Nearness

# The time limit, and the shorter ones of hand samples.
_LIMITS_KEPT = 4


@dataclass(frozen=True, eq=False)
class WaterCoverage(GraphCoverage):
    """Follows the flows of each moment. A run of an hour or less has one starting hour, and goes by its mean flows.

    Being seen in time is enough. Rank plays no part: an analyser sees a change in either of two sources that it could
    not tell apart.
    """

    _rank_matters = _rank_could_matter = False

    @classmethod
    def takes(cls, system: System) -> bool:
        return system.domain == "water quality" and system.within is not None

    @cached_property
    def nearness(self) -> Nearness:
        system, within, cycle = self.system, self.system.within or 0.0, self.system.cycle
        if not cycle or cycle <= HOUR:
            return super().nearness
        key = system.attributes.inflow_delays, cycle
        limits = kept(
            system.graph, "arrivals", lambda: [Arrivals.of(system.A, timed_delays(system), cycle, within)], key
        )
        found = next((each for each in limits if each.within == within), None) or replace(limits[0], within=within)
        limits[:] = [found, *(each for each in limits if each is not found)][:_LIMITS_KEPT]
        return found

    def seen_with(self, added: IntArray) -> BoolArray:
        return self.nearness.near(np.append(self.sites, added))

    def shortcut(self, problem: Problem, time_limit: float, execution: Execution) -> Found | None:
        return cheapest_cover(problem, time_limit, execution) if self.scenarios > 1 else None

    @cached_property
    def hourly(self) -> FloatArray:
        """The coverage from each starting hour."""
        return np.array([self.share_of(seen) for seen in self.seen.reshape(self.scenarios, -1)])

    def reasons(self, states: IntArray) -> tuple[str, ...]:
        names, limit = listed(pick(self.system.states, states)), duration(self.system.within or 0)
        mostly = ", at most starting hours" * bool(self.seen_share[states].any())
        return (f"Water from {names} reaches no working analyser within {limit}{mostly}.",)

    def remarks(self) -> tuple[str, ...]:
        if self.scenarios == 1:
            return (
                "The file is one snapshot, so no pump stops and no flow turns. Give it a Duration of a day or more.",
            )
        if np.ptp(self.hourly) == 0:
            return ()
        worst, best = self.hourly.min(), self.hourly.max()
        return (
            f"Coverage is worst for a change that starts at {self._when(int(self.hourly.argmin()))}: "
            f"{percent(worst, best)}, against {percent(best, worst)} at best.",
        )

    def advice(self, loss: Loss) -> tuple[str, ...]:
        if not len(loss.newly_lost) and loss.before.share > self.share:
            return (f"Mend what is down, to bring coverage back to {percent(loss.before.share, self.share)}.",)
        return (samples.describe(self.system),) if (samples := hand_samples(loss)) else ()

    def keys(self, command: str, loss: Loss) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        if command == "recover":
            keys["hand_samples"] = (samples := hand_samples(loss)) and samples.to_dict()
        if command in ("analyze", "recover") and self.scenarios > 1:
            worst = int(self.hourly.argmin())
            keys["worst_hour"] = {"start": self._when(worst), "coverage": float(self.hourly[worst])}
            keys["seen_share"] = dict(zip(self.system.states, self.seen_share.tolist(), strict=True))
        return keys

    def _when(self, scenario: int) -> str:
        """`02:00`, or `02:00 on day 3` of a longer run."""
        near = self.nearness
        assert isinstance(near, Arrivals)
        day, time = divmod(round(near.starts[scenario] + (self.system.start_clock or 0)), DAY)
        return f"{time // HOUR:02}:{time % HOUR // 60:02}" + f" on day {day + 1}" * (near.timetable.cycle > DAY)
