"""The grid behind a DC model's balances: which states are flows, injections and angles, and which buses they join."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, IntArray, indices
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.matrices import entry_rows, sparse_matrix
from reobserve.analytics.model.system import Balances, System, balances_of


@dataclass(frozen=True, eq=False)
class Topology:
    """`places` are a grid's buses or, in any other model, the balances. `touches` has a row of them for each state.

    On a grid the states' names say what they are, and `angles` has that of each bus.
    """

    places: tuple[str, ...]
    touches: csr_array
    is_flow: BoolArray
    is_injection: BoolArray
    angles: IntArray

    @classmethod
    def of(cls, system: System) -> Topology:
        """That of a static system."""
        return kept(system.balances, "topology", lambda: _topology(system, balances_of(system)))

    @cached_property
    def is_angle(self) -> BoolArray:
        """Mark the angles."""
        return np.bincount(self.angles, minlength=len(self.is_flow)) > 0

    @cached_property
    def flows_at(self) -> csr_array:
        """A row for each angle, with the flows at its bus. Other states have empty rows."""
        count, state = len(self.is_flow), entry_rows(self.touches)
        flow = self.is_flow[state]
        return sparse_matrix(self.angles[self.touches.indices[flow]], state[flow], 1.0, (count, count))

    def islands(self, known: BoolArray) -> IntArray:
        """Number each place's observable island, the largest first: the places that known states join."""
        from scipy.sparse.csgraph import connected_components

        state, count = entry_rows(self.touches), len(self.places)
        joins = known[state]
        ends = self.touches.indices[joins], self.touches.indices[self.touches.indptr[state[joins]]]
        island = connected_components(csr_array((np.ones(len(ends[0])), ends), shape=(count, count)), False)[1]
        return np.asarray(np.argsort(np.argsort(-np.bincount(island), kind="stable"))[island], dtype=np.int32)

    def islands_of_states(self, island: IntArray) -> IntArray:
        """The island that holds each state, or −1 for one that lies between islands."""
        touches, found = self.touches, np.full(len(self.is_flow), -1, dtype=np.int32)
        state, of_entry = entry_rows(touches), island[touches.indices]
        found[state] = of_entry
        found[state[found[state] != of_entry]] = -1
        return found


def _topology(system: System, balances: Balances) -> Topology:
    M, states = balances.M, system.states
    prefix = np.array(states if system.domain == "grid" else [""] * len(states), dtype="U5")
    is_flow, is_injection, is_angle = prefix == "flow_", prefix == "injec", prefix == "angle"
    angles = indices(is_angle)
    if not len(angles):
        return Topology(balances.names, M.T.tocsr(), is_angle, is_angle, angles)
    row, column, bus = entry_rows(M), M.indices, np.cumsum(is_angle) - 1
    # A branch's balance holds its flow and the angles at its ends.
    flow_of = np.full(len(balances), -1)
    flow_of[row[is_flow[column]]] = column[is_flow[column]]
    ends = is_angle[column] & (flow_of[row] >= 0)
    own = dict(zip((states[state][len("angle_") :] for state in angles.tolist()), range(len(angles)), strict=True))
    # A bus's balance is named after it, and holds the injections of all the buses that are tied to it.
    fed = is_injection[column]
    at = np.array([own.get(balances.names[each][len("bus_") :], -1) for each in row[fed].tolist()], dtype=np.int32)
    places = (
        np.concatenate([flow_of[row[ends]], angles, column[fed][at >= 0]]),
        np.concatenate([bus[column[ends]], bus[angles], at[at >= 0]]),
    )
    return Topology(tuple(own), sparse_matrix(*places, 1.0, (len(states), len(angles))), is_flow, is_injection, angles)
