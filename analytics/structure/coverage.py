"""Coverage: the share of all priority that can be estimated and, if `within` is set, is near a working sensor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.model.matrices import sparse_matrix, stacked
from reobserve.analytics.model.names import numbered, pick
from reobserve.analytics.model.system import Network, Sensors, Status, System
from reobserve.analytics.structure.kernels import FREE
from reobserve.analytics.structure.nearness import NOBODY, Nearness, between_sccs, nearness
from reobserve.analytics.structure.observability import NO_STATES, Observability, observability

# What-ifs × (states + edges) that may be spent on asking which devices are essential to the rank.
_WHAT_IF_STEPS = 10**8


@dataclass(frozen=True, eq=False)
class Coverage:
    """What one set of working sensors covers. `device` numbers each sensor's device."""

    system: System
    cover: Observability
    device: IntArray

    @property
    def nearness(self) -> Nearness:
        """The searches by delay."""
        return nearness(self.system)

    @property
    def twins(self) -> IntArray:
        """Number the groups of states that cover the same. With no bound on the delay, they are the SCCs."""
        return self.cover.parts.components.of if self.system.within is None else self.nearness.twins

    @property
    def settled(self) -> float:
        """The weight for a covered state in a search. With no bound all behind it is covered, so NaN stops there."""
        return np.nan if self.system.within is None else 0.0

    @property
    def priority(self) -> FloatArray:
        """How much each state matters."""
        return self.system.attributes.priority

    @cached_property
    def plain(self) -> bool:
        """Whether every state matters and any distance will do, so that full coverage is observability."""
        return self.system.within is None and bool(self.priority.all())

    @cached_property
    def sites(self) -> IntArray:
        """The states that working sensors read."""
        return np.unique(self.system.H[indices(self.cover.working)].indices).astype(np.int32)

    @cached_property
    def covered(self) -> BoolArray:
        """Mark the covered states."""
        return self.covered_with(NO_STATES)

    @cached_property
    def gaps(self) -> IntArray:
        """The states that matter and are not covered."""
        return self.cover.lost if self.plain else indices(~self.covered & (self.priority > 0))

    @cached_property
    def share(self) -> float:
        """The coverage, from 0 to 1."""
        return 1.0 if self.plain and self.cover.observable else self.share_of(self.covered)

    def share_of(self, covered: BoolArray) -> float:
        """The share of all priority that the marked states hold. Where nothing matters, nothing is missed."""
        total = self.priority.sum()
        return float(np.where(covered, self.priority, 0).sum() / total) if self.priority[~covered].any() else 1.0

    def covered_with(self, added: IntArray) -> BoolArray:
        """Mark the states that are covered with new sensors on the states `added`."""
        estimable = ~self.cover.lost_with(added)[0]
        return estimable if self.system.within is None else estimable & self.nearness.near(np.append(self.sites, added))

    def heard_by(self, working: BoolArray) -> Coverage:
        """The same system with other sensors working."""
        sensors = self.system.sensors
        status = np.where(working, Status.WORKING, np.where(sensors.working, Status.FAILED, sensors.status))
        system = replace(self.system, sensors=replace(sensors, status=status))
        return Coverage(system, observability(system), self.device)

    def without(self, device: int) -> Coverage:
        """The same once a device has failed."""
        return self.heard_by(self.cover.working & (self.device != device))

    def with_sensors(self, added: IntArray) -> Coverage:
        """The same with new sensors after the installed ones, each a device of its own. Their names mean nothing."""
        count, rows = len(self.device) + len(added), np.arange(len(added))
        H = stacked(self.system.H, sparse_matrix(rows, added, 1.0, (len(added), len(self.priority))))
        status = np.append(self.system.sensors.status, np.full(len(added), Status.WORKING.value))
        sensors = Sensors(numbered("y", count), H, status=status)
        system = replace(self.system, sensors=sensors, network=Network(hubs=np.ones(count, dtype=bool)))
        device = np.append(self.device, self.devices + np.arange(len(added))).astype(np.int32)
        return Coverage(system, observability(system), device)

    @property
    def devices(self) -> int:
        """How many devices there are."""
        return int(self.device.max(initial=-1)) + 1

    @cached_property
    def guards(self) -> tuple[IntArray, IntArray]:
        """For each state, two working devices that it is near, or `NOBODY` in place of one or both."""
        working = indices(self.cover.working)
        read = self.system.H[working].tocoo()
        owners = self.device[working][read.row]
        if self.system.within is not None:
            return self.nearness.guards(read.col, owners)
        scc = self.cover.parts.components.of
        first, second = between_sccs(self.system.A, scc).guards(scc[read.col], owners)
        return first[scc], second[scc]

    @cached_property
    def sole_guard(self) -> IntArray:
        """For each covered state, the device that alone is near it, or `NOBODY`."""
        first, second = self.guards
        return np.where(self.covered & (second == NOBODY), first, np.int32(NOBODY))

    @cached_property
    def rank_matters(self) -> bool:
        """Whether a state can be near a sensor and yet not be estimated, with these sensors or more."""
        return self._entangled(self.cover.deficient_columns)

    @cached_property
    def rank_could_matter(self) -> bool:
        """The same for any sensors."""
        return self._entangled(np.arange(self.cover.stack.graph.columns, dtype=np.int32))

    @cached_property
    def rank_suspects(self) -> IntArray:
        """The devices whose failure may lose more than the states that they alone are near."""
        cover = self.cover
        if not self.rank_could_matter:
            return NO_STATES
        if self.rank_matters:
            return np.unique(self.device[cover.working])
        several = np.bincount(self.device[cover.working], minlength=self.devices)[self.device] > 1
        matched = cover.mate[cover.stack.first_sensor :] != FREE
        return np.unique(self.device[cover.rank_critical | (several & matched)])

    def loss(self, device: int) -> IntArray:
        """The states that matter and that a device's failure would uncover."""
        if device in self.rank_suspects:
            return indices(self.covered & ~self.without(device).covered & (self.priority > 0))
        return indices((self.sole_guard == device) & (self.priority > 0))

    def guarded(self, weight: FloatArray) -> FloatArray:
        """For each device, the weight of the covered states that it alone is near."""
        return np.bincount(self.sole_guard + 1, weight, self.devices + 1)[1:].astype(float)

    @cached_property
    def essential(self) -> BoolArray:
        """Mark the devices whose failure alone uncovers a state that matters."""
        cover = self.cover
        if self.plain and cover.observable:
            return self.structurally_critical
        essential = self.guarded(self.priority) > 0
        doubtful = self.rank_suspects[~essential[self.rank_suspects]]
        if len(doubtful) * (self.system.A.nnz + len(self.priority)) > _WHAT_IF_STEPS:
            return essential | marked(self.devices, self.device[cover.rank_critical])
        essential[doubtful] = [len(self.loss(device)) > 0 for device in doubtful.tolist()]
        return essential

    @cached_property
    def structurally_critical(self) -> BoolArray:
        """Mark the devices whose failure alone raises the rank deficit or leaves a parent SCC unread."""
        critical = marked(self.devices, self.device[self.cover.critical])
        if self.devices < len(self.device):
            critical[list(self._critical_together(critical))] = True
        return critical

    @cached_property
    def critical(self) -> BoolArray:
        """Mark the working sensors of the critical devices: by structure, or by coverage where that differs from it."""
        even = self.plain and self.priority.min() == self.priority.max()
        return np.asarray((self.structurally_critical if even else self.essential)[self.device] & self.cover.working)

    def _critical_together(self, known: BoolArray) -> Iterator[int]:
        cover, stack = self.cover, self.cover.stack
        live = cover.working[stack.reader] & cover.parts.components.is_parent[stack.scc]
        scc, device = np.unique(np.stack([stack.scc[live], self.device[stack.reader[live]]]), axis=1)
        yield from device[np.bincount(scc)[scc] == 1].tolist()
        matched = self.device[cover.mate[stack.first_sensor :] != FREE]
        for each in np.unique(matched[~known[matched] & (np.bincount(self.device)[matched] > 1)]).tolist():
            if self.without(each).cover.deficit > cover.deficit:
                yield each

    def _entangled(self, columns: IntArray) -> bool:
        # A state with no edge and no sensor, such as a pipe's end where no water moves, is short of rank all by itself.
        stack, indptr = self.cover.stack, self.system.A.indptr
        states = stack.parts.core.states[columns]
        return bool(np.diff(stack.graph.start)[columns].any() or (indptr[states + 1] > indptr[states]).any())


def coverage(system: System) -> Coverage:
    """What a system's working sensors cover."""
    return Coverage(system, observability(system), system.sensors.device_of)


def unreplaced(system: System) -> BoolArray:
    """Mark the sensors that are down and that no later sensor stands in for."""
    sensors = system.sensors
    down = ~sensors.working
    replaced = set(filter(None, sensors.replaces)) if down.any() else set()
    down[down] = [name not in replaced for name in pick(sensors.names, indices(down))]
    return down


@dataclass(frozen=True, eq=False)
class Loss:
    """Coverage now, against what it was before: with the `missing` sensors working."""

    now: Coverage
    missing: BoolArray

    @classmethod
    def of(cls, now: Coverage) -> Loss:
        """What the unreplaced down sensors have cost."""
        return cls(now, unreplaced(now.system))

    @cached_property
    def before(self) -> Coverage:
        """What was covered."""
        return self.now.heard_by(self.now.cover.working | self.missing) if self.missing.any() else self.now

    @cached_property
    def newly_lost(self) -> IntArray:
        """The states that matter, were covered and are not now."""
        gaps = self.now.gaps
        return gaps[self.before.covered[gaps]] if len(gaps) and self.missing.any() else NO_STATES

    @cached_property
    def blind_spots(self) -> IntArray:
        """The states that matter, and were not covered before either."""
        return self.before.gaps if len(self.now.gaps) else NO_STATES

    @cached_property
    def whole(self) -> bool:
        """Whether winning back the loss is the same as making the system observable."""
        return self.now.plain and (self.now.cover.observable or self.before.cover.observable)
