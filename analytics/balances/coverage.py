"""The static model as a kind: a state is covered when the balances and the working meters determine it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.balances import sentences
from reobserve.analytics.balances.planning import cheapest, needed_sites
from reobserve.analytics.balances.rank import Rank
from reobserve.analytics.balances.topology import Topology
from reobserve.analytics.balances.weighing import Weighing, information, typical_noise
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.covering.cutting import Clock
from reobserve.analytics.covering.diagnosis import Diagnosis
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.problem import Found, Problem
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.matrices import entry_rows, sparse_matrix
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.system import System

# Pairs of a PMU and an unknown state that are tested one by one. Past that, a PMU is credited only with the classes
# of the states that it reads.
_MOST_PAIRS = 300_000
_FORECAST_SECONDS, _PROVABLE_LACK = 1.0, 8


@dataclass(frozen=True, eq=False)
class BalanceCoverage(Coverage):
    """A grid's DC model, a flowsheet, or any other balances."""

    @classmethod
    def takes(cls, system: System) -> bool:
        return system.static

    @cached_property
    def rank(self) -> Rank:
        """The balances and the working meters."""
        return Rank.of(self.system, self.working)

    @cached_property
    def topology(self) -> Topology:
        """The buses and branches, or the balances and their streams."""
        return Topology.of(self.system)

    def covered_with(self, added: IntArray) -> BoolArray:
        return self.rank.reading(self.readings(added)[1]).known

    @cached_property
    def diagnosis(self) -> BalanceDiagnosis:
        return BalanceDiagnosis(self)

    @cached_property
    def allowed(self) -> BoolArray:
        grid, types = self.topology, self._types
        of_type = grid.is_flow * ("flow" in types) | grid.is_injection * ("injection" in types)
        return self.system.attributes.allowed & (of_type | grid.is_angle * ("pmu" in types) | (not len(grid.angles)))

    def readings(self, added: IntArray) -> tuple[IntArray, IntArray]:
        owner, read = super().readings(added)
        if "pmu" not in self._types or not len(added) or not len(self.topology.angles):
            return owner, read
        flows = self.topology.flows_at[added]
        return np.append(owner, entry_rows(flows)), np.append(read, flows.indices).astype(np.int32)

    def new_noise(self, states: IntArray) -> FloatArray:
        return typical_noise(self.system)[states] if len(self.topology.angles) else super().new_noise(states)

    def useful_sites(self, targets: IntArray, failures: bool = False) -> BoolArray:
        owner, read = self.readings(np.arange(len(self.priority), dtype=np.int32))
        return marked(len(self.priority), owner[~self.covered[read] | failures])

    @property
    def twins(self) -> IntArray:
        classes = self.rank.equivalent
        alone = (classes < 0) | self.topology.is_angle
        return np.where(alone, len(classes) + np.arange(len(classes)), classes).astype(np.int32)

    def gains(self, sites: IntArray, weights: FloatArray) -> FloatArray:
        classes, (owner, read) = self.rank.equivalent, self.readings(sites)
        owner, read = owner[classes[read] >= 0], read[classes[read] >= 0]
        wanted, count = indices(weights.any(axis=0) & ~self.covered), classes.max() + 1
        members = sparse_matrix(classes[wanted], np.arange(len(wanted)), 1.0, (count, len(wanted)))
        reached = sparse_matrix(owner, classes[read], 1.0, (len(sites), count)).sign()
        gains: FloatArray = reached @ (members @ weights[:, wanted].T)
        several = np.diff(reached.indptr) > 1
        if 0 < np.count_nonzero(several) * len(wanted) <= _MOST_PAIRS:
            group = (np.cumsum(several) - 1)[owner[several[owner]]]
            gains[several] = self.rank.spanned(group, read[several[owner]], wanted) @ weights[:, wanted].T
        return gains

    def shortcut(self, problem: Problem, time_limit: float, execution: Execution) -> Found | None:
        return cheapest(self, problem, Clock(time_limit, execution)) if problem.whole else None

    def needed_sites(self, added: IntArray, targets: IntArray) -> list[IntArray] | None:
        return needed_sites(self, added, targets)

    @property
    def provable(self) -> bool:  # type: ignore[override]
        """The best part of a matroid is beyond the integer programme, unless little is missing. PMUs cover locally."""
        return self._types == ["pmu"] or self.diagnosis.shortfall[0] <= _PROVABLE_LACK

    @cached_property
    def device_losses(self) -> csr_array:
        """A row for each device, marking the states that its failure would lose."""
        return self.rank.losses(self.device[self.working], self.devices)

    @cached_property
    def stakes(self) -> FloatArray:
        return np.asarray(self.device_losses @ self.priority)

    def loss(self, device: int) -> IntArray:
        lost = np.sort(self.device_losses[[device]].indices).astype(np.int32)
        return lost[self.priority[lost] > 0]

    @cached_property
    def critical(self) -> BoolArray:
        """Mark the meters whose failure alone loses a state of some priority."""
        meters = indices(self.working)
        # A meter that nothing checks loses the state that it reads. Where that is of no account, it may lose others.
        unchecked, H = self.rank.dependence < 0, self.system.H[meters]
        plain = unchecked & (np.diff(H.indptr) == 1) & (H.astype(bool) @ (self.priority > 0))
        if (rest := unchecked & ~plain).any():
            group = np.where(rest, np.arange(len(meters)), -1).astype(np.int32)
            plain |= self.rank.losses(group, len(meters)) @ (self.priority > 0)
        return marked(len(self.working), meters[plain])

    def no_accuracy(self) -> str | None:
        H = self.system.H
        for sensor in entry_rows(H)[np.isnan(H.data) & (np.diff(H.indptr) > 1)[entry_rows(H)]][:1]:
            return (
                f"Accuracy was not computed: {self.system.sensors.names[sensor]} reads several states, with no gains."
            )
        return None

    @cached_property
    def weighing(self) -> Weighing:
        """The least-squares problem of the working meters."""
        return Weighing.of(self.system, self.working, self.rank)

    @cached_property
    def deviations(self) -> FloatArray:
        return self.weighing.deviations

    def benefits(self, sites: IntArray, before: Coverage) -> FloatArray:
        missing, (owner, read) = indices(before.working & ~self.working[: len(before.working)]), self.readings(sites)
        return np.bincount(owner, information(self.weighing, missing)[read], len(sites)).astype(float)

    def reasons(self, states: IntArray) -> tuple[str, ...]:
        return sentences.reasons(self, states)

    def summary(self) -> dict[str, tuple[str, ...]]:
        return sentences.summary(self)

    def advice(self, loss: Loss) -> tuple[str, ...]:
        return sentences.advice(self, loss, self.forecasts(loss))

    def keys(self, command: str, loss: Loss) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if command in ("analyze", "recover"):
            found["islands"] = _grouped(self.topology.places, self.islands)
        if command in ("analyze", "failures"):
            found["critical_sets"] = _grouped(self.system.sensors.names, self.diagnosis.critical_set)
        if command == "recover":
            found["pseudo_measurements"] = list(pick(self.system.states, self.forecasts(loss)))
            found["equivalent"] = _grouped(self.system.states, self.diagnosis.classes_of(loss.newly_lost))
        return found

    @cached_property
    def islands(self) -> IntArray:
        """Number the observable island of each bus or balance, the largest first."""
        return self.topology.islands(self.covered)

    def forecasts(self, loss: Loss) -> IntArray:
        """The fewest injections whose forecasts win back the newly lost. Loads come before generators' schedules."""
        lost, is_load = loss.newly_lost, self.system.attributes.demand > 0
        if (key := lost.tobytes()) not in self._forecasts:
            price = np.where(self.topology.is_injection, np.where(is_load, 1, 1 + 1 / len(is_load)), np.inf)
            problem = Problem(self, marked(len(price), lost).astype(float), price)
            found = self.shortcut(problem, _FORECAST_SECONDS, LOCAL)
            self._forecasts[key] = lost[:0] if found is None or found.states is None else found.states
        return self._forecasts[key]

    @cached_property
    def _forecasts(self) -> dict[bytes, IntArray]:
        return {}

    @property
    def _types(self) -> list[str]:
        return (self.system.meters or "flow,injection").split(",")


@dataclass(frozen=True, eq=False)
class BalanceDiagnosis(Diagnosis):
    """The classes of observational equivalence take the place of contractions."""

    now: BalanceCoverage

    @cached_property
    def lost(self) -> IntArray:
        """Shifting all of a grid's angles changes nothing, so one counts as lost only if it has a priority."""
        now = self.now
        return indices(~now.covered & ~(now.topology.is_angle & (now.priority == 0)))

    @cached_property
    def shortfall(self) -> tuple[int, int]:
        return self.lack(self.now.gaps), 0

    @property
    def minimum_sensors(self) -> int:
        return self.now.heard_by(np.zeros_like(self.now.working)).diagnosis.shortfall[0]

    @cached_property
    def contraction(self) -> IntArray:
        return np.where(marked(len(self.now.priority), self.lost), self.now.rank.equivalent, np.int32(-1))

    @cached_property
    def island(self) -> IntArray:
        return self.now.topology.islands_of_states(self.now.islands)

    @cached_property
    def critical_set(self) -> IntArray:
        found, dependence = np.full(len(self.now.working), -1, dtype=np.int32), self.now.rank.dependence
        found[self.now.working] = np.where(np.bincount(dependence + 1)[dependence + 1] > 1, dependence, -1)
        return found

    def lack(self, states: IntArray) -> int:
        """How many independent readings these states lack."""
        return self.now.rank.reading(states).factors.rank - self.now.rank.factors.rank

    def classes_of(self, states: IntArray) -> IntArray:
        """`contraction`, for only the classes that hold one of these states."""
        return np.where(np.isin(self.contraction, self.contraction[states]), self.contraction, np.int32(-1))


def _grouped(names: tuple[str, ...], group: IntArray) -> list[list[str]]:
    """The names in each group but −1, by its number."""
    members = indices(group >= 0)
    members = members[np.argsort(group[members], kind="stable")]
    ends, ordered = [0, *(np.flatnonzero(np.diff(group[members])) + 1).tolist(), len(members)], pick(names, members)
    return [list(ordered[start:end]) for start, end in pairwise(ends) if end > start]
