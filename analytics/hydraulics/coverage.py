"""The hydraulic kind of model: a junction is covered when a leak of the size `leak` there would show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.covering.cutting import Clock
from reobserve.analytics.covering.diagnosis import Diagnosis
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.problem import Found, Problem
from reobserve.analytics.execution import Execution
from reobserve.analytics.hydraulics import uncertainty
from reobserve.analytics.hydraulics.detection import BURST, DEVIATIONS, Detector, smallest_leaks
from reobserve.analytics.hydraulics.leaks import NOTICEABLE, LeakReport, leak_assumed, why_hidden
from reobserve.analytics.hydraulics.loggers import search_loggers
from reobserve.analytics.hydraulics.response import DOMAIN, FLOW, LEVEL, PRESSURE, Response
from reobserve.analytics.hydraulics.trials import MOST_PAIRS, Trials
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.system import System

_SITES = {"pressure": (PRESSURE, LEVEL), "flow": (FLOW,)}


class _Estimable(Diagnosis):
    """With demands known roughly, every state can be estimated. The question is only how well."""

    @cached_property
    def lost(self) -> IntArray:
        return NO_STATES


@dataclass(frozen=True, eq=False)
class LeakCoverage(Coverage):
    """A junction stands as its pressure. The other states are always covered, and have no priority."""

    provable: ClassVar[bool] = False
    graded: ClassVar[bool] = True

    @classmethod
    def takes(cls, system: System) -> bool:
        return system.static and system.domain == DOMAIN

    @cached_property
    def detector(self) -> Detector:
        """What the working sensors can tell. A plan's gauge beside another is a spare: see `allowed`."""
        system = self.system
        sensors, read, _ = uncertainty.plain_sensors(system)
        gauges = indices(self.working[sensors] & (Response.of(system).quantity[read] != FLOW))
        gauges = gauges[np.argsort(system.sensors.added[sensors[gauges]], kind="stable")]
        seconds = np.delete(sensors[gauges], np.unique(read[gauges], return_index=True)[1])
        working = indices(self.working & ~(marked(len(self.working), seconds) & system.sensors.added))
        noise = uncertainty.sensor_noises(system)[working]
        return Detector(Response.of(system), uncertainty.priors(system), system.H[working], noise)

    @property
    def junctions(self) -> IntArray:
        """The pressure states."""
        return Response.of(self.system).junctions

    @cached_property
    def leak(self) -> float:
        """The leak that must show, in L/s."""
        return uncertainty.leak_size(self.system)

    @cached_property
    def leaks(self) -> FloatArray:
        """The smallest leak that shows at each junction. Infinity stands for one too large for a linear model."""
        largest = max(uncertainty.total_demand(self.system), self.leak, BURST)
        return smallest_leaks(self.detector.information, largest)

    @cached_property
    def priority(self) -> FloatArray:
        given = super().priority
        return given * marked(len(given), self.junctions)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return _Estimable(self)

    @property
    def plain(self) -> bool:
        return False

    def covered_with(self, added: IntArray) -> BoolArray:
        leaks = self.with_sensors(added).leaks if len(added) else self.leaks
        return ~marked(len(self.priority), self.junctions[leaks > self.leak])

    @cached_property
    def allowed(self) -> BoolArray:
        """The sites of the types in `meters`, and those of the sensors that are down, which can be mended.

        A second gauge beside a working one would share its error, which is mostly the model's, and so add nothing.
        """
        system = self.system
        types = [quantity for word in (system.meters or "pressure").split(",") for quantity in _SITES.get(word, ())]
        down = marked(len(self.priority), system.H[indices(~self.working)].indices)
        of_type = np.isin(Response.of(system).quantity, types)
        return np.asarray(system.attributes.allowed & ((of_type & ~self.gauged) | down))

    @cached_property
    def gauged(self) -> BoolArray:
        """Mark the states that a working sensor reads, apart from flows."""
        return np.asarray(marked(len(self.priority), self.sites) & (Response.of(self.system).quantity != FLOW))

    def new_noise(self, states: IntArray) -> FloatArray:
        """The usual noise, but a sensor where one is installed is as good as that one."""
        system = self.system
        _, read, stated = uncertainty.plain_sensors(system)
        own = np.full(len(self.priority), np.nan)
        np.fmin.at(own, read, stated)
        usual = uncertainty.usual_noise(system, states, system.sensor_noise)
        return np.where(np.isnan(own[states]), usual, own[states])

    def with_sensors(self, added: IntArray) -> Self:
        """The new sensors are marked as a plan's, so that their noise does not count towards the usual one."""
        more = super().with_sensors(added)
        sensors = replace(more.system.sensors, added=np.append(self.system.sensors.added, np.ones(len(added), bool)))
        return replace(more, system=replace(more.system, sensors=sensors))

    def trials(self, sites: IntArray, junctions: IntArray) -> Trials:
        """New sensors on these sites, for leaks at these positions among `junctions`."""
        return Trials(self.detector, sites, self.new_noise(sites), junctions, (DEVIATIONS / self.leak) ** 2)

    def gains(self, sites: IntArray, weights: FloatArray) -> FloatArray:
        weights = weights[:, self.junctions]
        wanted = indices(weights.any(axis=0) & ~self.covered[self.junctions])
        parts = (each.scores([], weights[:, wanted].T) for each in self._in_parts(sites, wanted))
        return np.concatenate([np.empty((0, len(weights))), *parts]) * ~self.gauged[sites, None]

    def benefits(self, sites: IntArray, before: Coverage) -> FloatArray:
        """The share of the lost information that each site wins back, summed over the junctions that lost most."""
        assert isinstance(before, LeakCoverage)
        had, has = (each.detector.information for each in (before, self))
        loss = self.priority[self.junctions] * (1 - np.divide(has, had, out=np.ones(len(had)), where=had > 0))
        hit = np.argsort(-loss, kind="stable")[:200].astype(np.int32)
        hit = hit[(loss[hit] > 0) & (had[hit] > has[hit] * (1 + NOTICEABLE) ** 2)]
        parts = (np.minimum(each.added() / (had - has)[hit], 1) @ loss[hit] for each in self._in_parts(sites, hit))
        return np.concatenate([np.empty(0), *parts]) * ~self.gauged[sites]

    def _in_parts(self, sites: IntArray, junctions: IntArray) -> Iterator[Trials]:
        size = MOST_PAIRS // max(len(junctions), 1)
        return (self.trials(sites[start : start + size], junctions) for start in range(0, len(sites), size))

    def shortcut(self, problem: Problem, time_limit: float, execution: Execution) -> Found | None:
        return None if problem.robust else search_loggers(self, problem, Clock(time_limit, execution))

    def no_accuracy(self) -> str | None:
        return None

    @cached_property
    def deviations(self) -> FloatArray:
        deviations = np.sqrt(self.detector.variances(np.arange(len(self.priority), dtype=np.int32)))
        # What a valve holds is known exactly, but for rounding.
        return np.where(deviations < 1e-9, 0.0, deviations)

    def reasons(self, states: IntArray) -> tuple[str, ...]:
        return (why_hidden(self, states),)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return (*self.system.assumptions, leak_assumed(self), *uncertainty.assumed(self.system))

    def harm(self, loss: Loss, added: IntArray = NO_STATES, remedy: str = "") -> tuple[str, ...]:
        return LeakReport(loss).sentences(added, remedy)

    def advice(self, loss: Loss) -> tuple[str, ...]:
        if len(loss.newly_lost) or not (count := len(LeakReport(loss).worst)):
            return ()
        return (f"Coverage needs none, but larger leaks than before can hide at {counted(count, 'junction')}.",)

    def keys(self, command: str, loss: Loss) -> dict[str, Any]:
        report = LeakReport(loss)
        if command == "accuracy":
            rows = report.rows(np.arange(len(self.junctions), dtype=np.int32))
        elif command == "recover":
            rows = report.rows(np.searchsorted(self.junctions, loss.newly_lost).astype(np.int32))
        else:
            return {"leak": self.leak}
        return {"leak": self.leak, "leaks": rows, "stand_ins": report.stand_ins}
