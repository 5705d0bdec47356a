"""Structural observability: the reach and rank conditions, and the states that are lost where they fail.

The system is structurally observable exactly when every parent SCC has a state that a working sensor reads (reach),
and a matching of the rows of [A; H] covers every column (rank).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import NO_STATES, BoolArray, IntArray, indices, marked
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.names import alphabetical_order, pick
from reobserve.analytics.model.system import Digraph, System
from reobserve.analytics.structure.decomposition import Decomposition, decompose
from reobserve.analytics.structure.estimability import EXACT_STATES, Assignment
from reobserve.analytics.structure.kernels import FREE
from reobserve.analytics.structure.matching import Pattern


class Stack:
    """[A; H] with every installed sensor. Statuses only switch its rows on and off, so what-ifs share it."""

    def __init__(self, parts: Decomposition, A: csr_array, H: csr_array) -> None:
        self.parts, self.A, self.H = parts, A, H
        self.graph, self._warm_start = parts.core.stacked(Pattern(H.indptr, H.indices))
        self.first_sensor = np.int32(len(self.graph) - H.shape[0])
        sensor = np.repeat(np.arange(H.shape[0]), np.diff(H.indptr))
        count = len(parts.components.exits)
        # Each pair of a sensor and an SCC that it reads, once.
        self.reader, self.scc = np.divmod(np.unique(sensor * count + parts.components.of[H.indices]), count)

    @cached_property
    def assignment(self) -> Assignment:
        """The whole of [A; H], which only a rank deficit calls for."""
        return Assignment(self.A, self.H)

    def matching(self, sensors: BoolArray) -> IntArray:
        """A maximum matching of A and the marked sensors, grown from the largest one found so far."""
        mate = self._warm_start.copy()
        dropped = self.first_sensor + indices(~sensors & (mate[self.first_sensor :] != FREE))
        mate[mate[dropped]] = FREE
        mate[dropped] = FREE
        if np.any(sensors & (mate[self.first_sensor :] == FREE)):
            usable = np.concatenate([np.ones(self.first_sensor, dtype=bool), sensors])
            self.graph.augment(mate, self.graph.free_columns(mate), usable)
        self.remember(mate)
        return mate

    def take(self, mate: IntArray, sensors: IntArray, deficient: IntArray) -> IntArray:
        """Add to a matching, in place and in the order given, the sensors that raise its size, and return them."""
        return sensors[self.graph.take(mate, self.first_sensor + sensors, deficient)]

    def remember(self, mate: IntArray) -> None:
        """Start later searches from this matching of A and installed sensors, if it is the largest so far."""
        size, largest = (np.count_nonzero(each[self.first_sensor :] != FREE) for each in (mate, self._warm_start))
        if size > largest:
            self._warm_start = mate.copy()

    def touching(self, columns: IntArray) -> BoolArray:
        """Mark the sensors that read any of the given columns."""
        start = self.graph.start[self.first_sensor :]
        hits = np.cumsum(np.append(0, marked(self.graph.columns, columns)[self.graph.neighbours[start[0] :]]))
        return np.asarray(np.diff(hits[start - start[0]]) > 0)


@dataclass(frozen=True, eq=False)
class Observability:
    """The verdict on one set of working sensors. Only `mate` and `hub_mate` depend on the choice of a matching.

    `hub_mate` matches A and the working hubs, and leaves the columns `hub_deficient` deficient. `promotable` is the
    first set of other working sensors, by name, that brings this up to the rank of them all, which `mate` has.
    """

    stack: Stack
    graph: Digraph
    working: BoolArray
    hub_mate: IntArray
    hub_deficient: IntArray
    promotable: IntArray
    mate: IntArray

    @property
    def parts(self) -> Decomposition:
        """The digraph's SCCs and underdetermined part."""
        return self.stack.parts

    @cached_property
    def deficit(self) -> int:
        """How far [A; H] falls short of full structural rank."""
        return int(np.count_nonzero(self.mate[self.hub_deficient] == FREE))

    @cached_property
    def deficient_columns(self) -> IntArray:
        """The rank-deficient states, as columns of the stack."""
        return self.stack.graph.deficient(self.mate) if len(self.promotable) else self.hub_deficient

    @cached_property
    def deficient(self) -> IntArray:
        """The states that an alternating path leads to from an unmatched column of [A; H]."""
        return self.parts.core.states[self.deficient_columns]

    @cached_property
    def read(self) -> BoolArray:
        """Mark the SCCs that a working sensor reads."""
        return marked(len(self.parts.components.exits), self.stack.scc[self.working[self.stack.reader]])

    @cached_property
    def unread(self) -> BoolArray:
        """Mark the parent SCCs that no working sensor reads."""
        return self.parts.components.is_parent & ~self.read

    @cached_property
    def unreached(self) -> IntArray:
        """The states with no path to a working sensor."""
        return self.parts.components.unreached(self.graph.A, self.read)

    @cached_property
    def _loss(self) -> tuple[BoolArray, bool]:
        return self._lost_given(self.unreached, NO_STATES)

    @cached_property
    def lost(self) -> IntArray:
        """The states that cannot be estimated. On a very large graph, the confounded ones are left out."""
        return indices(self._loss[0])

    @cached_property
    def confounded(self) -> IntArray:
        """The lost states that are neither unreached nor rank-deficient: their effect reaches sensors only mixed."""
        others = self._loss[0].copy()
        others[self.unreached] = others[self.deficient] = False
        return indices(others)

    def lost_with(self, added: IntArray) -> tuple[BoolArray, bool]:
        """Mark the states that stay lost with new sensors on the states `added`, and say whether that is exact."""
        if not len(added):
            return self._loss
        key, components = np.unique(added).astype(np.int32).tobytes(), self.parts.components
        if (found := self._last_trial.get(key)) is None:
            read = self.read | marked(len(self.read), components.of[added])
            found = self._lost_given(components.unreached(self.graph.A, read), added)
            self._last_trial.clear()
            self._last_trial[key] = found
        return found

    @cached_property
    def _last_trial(self) -> dict[bytes, tuple[BoolArray, bool]]:
        return {}

    def mate_with(self, added: IntArray) -> IntArray:
        """A maximum matching once the states `added` have new sensors."""
        mate, columns = self.mate.copy(), self.parts.core.column[added]
        self.stack.graph.take(mate, columns[columns >= 0], self.deficient_columns)
        return mate

    def rank_basis(self, added: IntArray, candidates: IntArray) -> IntArray:
        """The first candidates whose sensors raise the rank of [A; H] as far as all of them would, given `added`."""
        candidates = candidates[self.parts.core.column[candidates] >= 0]
        columns = self.parts.core.column[candidates]
        return candidates[self.stack.graph.take(self.mate_with(added), columns, self.deficient_columns)]

    def _lost_given(self, unreached: IntArray, added: IntArray) -> tuple[BoolArray, bool]:
        """Mark the lost states, given the unreached ones and new sensors on `added`. Say whether none is missing."""
        # With full rank the unreached states use up their own rows, so the reached part has full rank too.
        lost = marked(len(self.graph.states), unreached)
        if not self.deficit or len(unreached) == len(lost):
            return lost, True
        hidden = self.stack.assignment.hidden(~lost, self.working, added) if len(lost) <= EXACT_STATES else None
        if hidden is not None:
            return lost | hidden, True
        columns = self.stack.graph.deficient(self.mate_with(added)) if len(added) else self.deficient_columns
        lost[self.parts.core.states[columns]] = True
        return lost, not len(columns)

    @property
    def observable(self) -> bool:
        """Whether both conditions hold."""
        return self.deficit == 0 and not self.unread.any()

    @cached_property
    def beta(self) -> BoolArray:
        """Mark the sensors, working or not, that read a state of a parent SCC."""
        return marked(len(self.working), self.stack.reader[self.parts.components.is_parent[self.stack.scc]])

    @cached_property
    def rank_critical(self) -> BoolArray:
        """Mark the sensors whose row is in every maximum matching: no alternating path from a free row leads there."""
        first = self.stack.first_sensor
        matched = self.mate[first:] != FREE
        replaceable = self.stack.graph.reach(self.mate, first + indices(self.working & ~matched))
        return np.asarray(matched & ~marked(len(matched), replaceable[replaceable >= first] - first))

    @cached_property
    def reach_critical(self) -> BoolArray:
        """Mark the sensors that alone read some parent SCC."""
        live = self.working[self.stack.reader] & self.parts.components.is_parent[self.stack.scc]
        _, scc, readers = np.unique(self.stack.scc[live], return_inverse=True, return_counts=True)
        return marked(len(self.working), self.stack.reader[live][readers[scc] == 1])

    @property
    def critical(self) -> BoolArray:
        """Mark the sensors whose loss alone raises the rank deficit or leaves a parent SCC unread. Linear time."""
        return self.rank_critical | self.reach_critical


def observability(system: System) -> Observability:
    """Judge the working sensors, reusing what earlier calls found for the same digraph and H."""
    return kept(system, "observability", lambda: _judged(system))


def _judged(system: System) -> Observability:
    # The stack holds its H, so no other matrix can come to have that id.
    stack = kept(system.graph, "stack", lambda: Stack(decompose(system.graph), system.A, system.H), id(system.H))
    working = system.sensors.working
    hubs = np.zeros_like(working) if system.network.hubs is None else system.network.hubs & working
    hub_mate = stack.matching(hubs)
    deficient = stack.graph.deficient(hub_mate)
    mate = hub_mate.copy()
    promotable = stack.take(mate, alphabetical(system, working & ~hubs & stack.touching(deficient)), deficient)
    stack.remember(mate)
    return Observability(stack, system.graph, working, hub_mate, deficient, promotable, mate)


def alphabetical(system: System, sensors: BoolArray) -> IntArray:
    """The marked sensors in alphabetical order, which breaks ties between hubs."""
    positions = indices(sensors)
    return positions[alphabetical_order(pick(system.sensors.names, positions))]
