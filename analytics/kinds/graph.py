"""A graph, or a dynamic model: a state is covered when it can be estimated and, with `within`, is near a sensor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.coverage import Coverage, Observer
from reobserve.analytics.covering.diagnosis import Diagnosis
from reobserve.analytics.covering.problem import Found, Problem
from reobserve.analytics.execution import Execution
from reobserve.analytics.kinds.assignment import LeastCostAssignment
from reobserve.analytics.kinds.graph_diagnosis import GraphDiagnosis
from reobserve.analytics.kinds.redundancy import redundant_states
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.components import condensation
from reobserve.analytics.structure.estimability import EXACT_STATES
from reobserve.analytics.structure.kernels import FREE
from reobserve.analytics.structure.nearness import Nearness, by_paths, nearness, sites_of
from reobserve.analytics.structure.observability import Observability, observability

# What-ifs × (states + edges) that may go into finding the essential devices, and into ordering them.
_ESSENTIAL_STEPS, _ORDERING_STEPS = 10**8, 10**6
_SEARCH_STEPS, _MOST_PAIRS = 5 * 10**7, 10**7
# Where rank matters, a robust plan is checked by a what-if for each sensor.
_ROBUST_RANK_STATES = 5_000


@dataclass(frozen=True, eq=False)
class GraphCoverage(Coverage):
    """Answers by a maximum matching, the SCCs and shortest delays. A subclass may give `nearness` several scenarios."""

    dynamic: ClassVar[bool] = True

    @classmethod
    def takes(cls, system: System) -> bool:
        return True

    @cached_property
    def structure(self) -> Observability:
        """The reach and rank conditions for the working sensors."""
        return observability(self.system)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return GraphDiagnosis(self, self.structure)

    @property
    def nearness(self) -> Nearness:
        return nearness(self.system)

    @property
    def scenarios(self) -> int:
        return 1 if self.system.within is None else self.nearness.scenarios

    @cached_property
    def plain(self) -> bool:
        return self.system.within is None and bool(self.priority.all())

    @cached_property
    def site(self) -> IntArray:
        return sites_of(self.system)

    @property
    def twins(self) -> IntArray:
        if self.system.within is None:
            return self.structure.parts.components.of
        return self.nearness.twins if self.scenarios == 1 else super().twins

    def covered_with(self, added: IntArray) -> BoolArray:
        return self.mostly(self.seen_with(added))

    def seen_with(self, added: IntArray) -> BoolArray:
        estimable = ~self.structure.lost_with(added)[0]
        if self.system.within is None:
            return estimable
        return np.tile(estimable, self.scenarios) & self.nearness.near(np.append(self.sites, added))

    @cached_property
    def gaps(self) -> IntArray:
        return self.structure.lost if self.plain else super().gaps

    @cached_property
    def share(self) -> float:
        return 1.0 if self.plain and self.structure.observable else super().share

    # What a new sensor wins

    def nearness_decides(self, failures: bool = False) -> bool:
        return not (self._rank_could_matter if failures else self._rank_matters)

    def useful_sites(self, targets: IntArray, failures: bool = False) -> BoolArray:
        near = self.nearness.sites_near
        if self.nearness_decides(failures):
            return ~self.covered if self.plain and not failures and len(targets) == len(self.gaps) else near(targets)
        # A sensor on a state that can be estimated adds no rank.
        return ~self.covered | failures | (self.system.within is not None and near(targets))

    def gains(self, sites: IntArray, weights: FloatArray) -> FloatArray:
        if self._rank_matters:
            return super().gains(sites, weights)
        if self.scenarios > 1:
            return self._gains_by_scenario(sites, weights)
        # One search for each group of twins, those furthest downstream first, since they have the most behind them.
        _, first, member = np.unique(-self.twins[sites], return_index=True, return_inverse=True)
        gains = np.zeros((len(first), len(weights)))
        for column, weight in enumerate(np.where(self.covered, self.nearness.settled, weights)):
            found = self.nearness.sums(sites[first], weight, _SEARCH_STEPS)
            gains[: len(found), column] = found
        return gains[member]

    def _gains_by_scenario(self, sites: IntArray, weights: FloatArray) -> FloatArray:
        count, wanted = len(self.priority), np.tile(weights.any(axis=0) & ~self.covered, self.scenarios)
        pairs = self.nearness.members(sites, (wanted & ~self.seen).astype(float), _MOST_PAIRS)
        if pairs is None:
            return super().gains(sites, weights)
        site = np.repeat(np.arange(len(sites)), np.diff(pairs.indptr))
        pair, more = np.unique(site * count + pairs.indices % count, return_counts=True)
        seen = self.seen.reshape(-1, count).sum(axis=0)[pair % count] + more
        site, state = np.divmod(pair[2 * seen >= self.scenarios], count)
        return np.column_stack([np.bincount(site, weight[state], len(sites)) for weight in weights]).astype(float)

    def basis(self, added: IntArray, sites: IntArray) -> IntArray:
        return self.structure.rank_basis(added, sites)

    @property
    def observer(self) -> Observer:
        return LeastCostAssignment(self.structure)

    def shortcut(self, problem: Problem, time_limit: float, execution: Execution) -> Found | None:
        singly = self.devices == len(self.device)
        if self.plain and singly and problem.whole and problem.robust and not problem.distinct:
            return redundant_states(problem, time_limit, execution)
        return None

    def too_large(self, robust: bool) -> str | None:
        count, most = len(self.priority), _ROBUST_RANK_STATES if robust else EXACT_STATES
        if count <= most or self.nearness_decides(robust):
            return None
        return (
            f"{self.system.name} has {count:,} states, and some may be reached and yet not estimated. Such a "
            f"plan can be checked on up to {most:,}. Plan a part, or give each state its self-loop if it has one."
        )

    @cached_property
    def _rank_matters(self) -> bool:
        """Whether a state can be near a sensor and yet not be estimated, with these sensors or more."""
        return self._coupled(self.structure.deficient_columns)

    @cached_property
    def _rank_could_matter(self) -> bool:
        """Whether that can happen with some other set of sensors, as after a failure."""
        return self._coupled(np.arange(self.structure.stack.graph.columns, dtype=np.int32))

    def _coupled(self, columns: IntArray) -> bool:
        # A state with no edge and no sensor, such as a pipe's end where no water moves, is short of rank all by itself.
        stack, indptr = self.structure.stack, self.system.A.indptr
        states = stack.parts.core.states[columns]
        return bool(np.diff(stack.graph.start)[columns].any() or (indptr[states + 1] > indptr[states]).any())

    # What a device's failure loses

    @cached_property
    def guards(self) -> tuple[IntArray, IntArray]:
        if self.system.within is not None:
            return super().guards
        read, scc = self.system.H[indices(self.working)].tocoo(), self.twins
        # There are often far fewer SCCs than states.
        between = by_paths(condensation(self.system.A, scc))
        first, second = between.guards(scc[read.col], self.device[self.working][read.row])
        return first[scc], second[scc]

    @cached_property
    def suspects(self) -> IntArray:
        if self._rank_matters or not self._rank_could_matter:
            return super().suspects
        several = np.bincount(self.device[self.working], minlength=self.devices)[self.device] > 1
        return np.unique(self.device[self.structure.rank_critical | (several & self._matched)])

    @cached_property
    def essential(self) -> BoolArray:
        if self.plain and self.structure.observable:
            return self._structurally_critical
        if self.scenarios > 1:
            return super().essential
        essential = self.guarded(self.priority) > 0
        doubtful = self.suspects[~essential[self.suspects]]
        if len(doubtful) * (self.system.A.nnz + len(self.priority)) > _ESSENTIAL_STEPS:
            return essential | self.devices_of(self.structure.rank_critical)
        essential[doubtful] = [len(self.loss(device)) > 0 for device in doubtful.tolist()]
        return essential

    @cached_property
    def critical(self) -> BoolArray:
        if self.plain and self.priority.min() == self.priority.max():
            return np.asarray(self._structurally_critical[self.device] & self.working)
        return super().critical

    @cached_property
    def stakes(self) -> FloatArray:
        if len(self.suspects) * (self.system.A.nnz + len(self.priority)) <= _ORDERING_STEPS:
            return super().stakes
        # What a device guards by rank is estimated. These searches can be quadratic in all, so each stops at its share.
        structure, stakes = self.structure, self.guarded(self.priority)
        stack, sensors = structure.stack, indices(structure.rank_critical)
        most = max(2 * _SEARCH_STEPS // max(len(sensors), 1), 100)
        for sensor, device in zip(sensors.tolist(), self.device[sensors].tolist(), strict=True):
            columns = stack.graph.reach(structure.mate, structure.mate[stack.first_sensor + sensor, None], most)
            states = structure.parts.core.states[columns]
            stakes[device] += self.priority[states[self.sole_guard[states] != device]].sum()
        return stakes

    @cached_property
    def irreplaceable(self) -> BoolArray:
        """Mark the devices that alone read a parent SCC which is one state, of some priority."""
        components, (first, second) = self.structure.parts.components, self.guards
        ends = components.parent_states[np.bincount(components.of)[components.of[components.parent_states]] == 1]
        ends = ends[(first[ends] >= 0) & (second[ends] < 0) & (self.priority[ends] > 0)]
        return marked(self.devices, first[ends] if self.scenarios == 1 else NO_STATES)

    @property
    def _matched(self) -> BoolArray:
        return np.asarray(self.structure.mate[self.structure.stack.first_sensor :] != FREE)

    @cached_property
    def _structurally_critical(self) -> BoolArray:
        """Mark the devices whose failure alone raises the rank deficit or leaves a parent SCC unread."""
        critical = marked(self.devices, self.device[self.structure.critical])
        if self.devices < len(self.device):
            critical[list(self._critical_together(critical))] = True
        return critical

    def _critical_together(self, known: BoolArray) -> Iterator[int]:
        """The devices whose sensors are critical as a group, though none is alone."""
        stack = self.structure.stack
        live = self.working[stack.reader] & stack.parts.components.is_parent[stack.scc]
        scc, device = np.unique(np.stack([stack.scc[live], self.device[stack.reader[live]]]), axis=1)
        yield from device[np.bincount(scc)[scc] == 1].tolist()
        matched = self.device[self._matched]
        for each in np.unique(matched[~known[matched] & (np.bincount(self.device)[matched] > 1)]).tolist():
            if self.without(each).structure.deficit > self.structure.deficit:
                yield each
