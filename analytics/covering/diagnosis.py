"""Which states cannot be estimated, why, and which are equivalent: the part of the seam that answers only report."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, IntArray, indices

if TYPE_CHECKING:
    from reobserve.analytics.covering.coverage import Coverage


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The defaults suit a kind with no digraph: every state that is not covered is lost, for want of rank.

    `scc`, `parent_scc` and `contraction` number each state's class from 0, or give −1 for a state in none.
    """

    now: Coverage

    @cached_property
    def lost(self) -> IntArray:
        """The states that cannot be estimated."""
        return indices(~self.now.covered)

    @property
    def observable(self) -> bool:
        """Whether nothing that matters is lost."""
        return not self.now.priority[self.lost].any()

    def complete(self, added: IntArray = NO_STATES) -> bool:
        """Whether all the lost states could be found, given new sensors on `added`."""
        return True

    @property
    def causes(self) -> tuple[IntArray, IntArray, IntArray]:
        """The lost states that are unreached, those that are rank-deficient, and the confounded others."""
        return NO_STATES, self.lost, NO_STATES

    @property
    def shortfall(self) -> tuple[int, int]:
        """The rank that is missing, and how many parent SCCs no working sensor reads."""
        return int(not self.observable), 0

    @property
    def minimum_sensors(self) -> int:
        """The fewest one-state sensors that make the system observable, or 0 where that is not known."""
        return 0

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many unmatched states, SCCs and parent SCCs there are."""
        return len(self.unmatched), len(np.unique(self.scc)), len(np.unique(self.parent_scc[self.parent_scc >= 0]))

    @property
    def unmatched(self) -> IntArray:
        """The states that one maximum matching of A leaves free."""
        return NO_STATES

    @cached_property
    def scc(self) -> IntArray:
        """The strongly connected components."""
        return np.arange(len(self.now.priority), dtype=np.int32)

    @cached_property
    def parent_scc(self) -> IntArray:
        """Those of them that no edge leaves."""
        return np.full(len(self.now.priority), -1, dtype=np.int32)

    @cached_property
    def contraction(self) -> IntArray:
        """The classes of states on which a sensor makes up the same missing rank."""
        return np.full(len(self.now.priority), -1, dtype=np.int32)

    @cached_property
    def island(self) -> IntArray:
        """In a static model, the observable islands."""
        return np.full(len(self.now.priority), -1, dtype=np.int32)

    @cached_property
    def critical_set(self) -> IntArray:
        """In a static model, the groups of sensors in which one loss leaves nothing to check the others."""
        return np.full(len(self.now.device), -1, dtype=np.int32)

    def contraction_of(self, state: int) -> IntArray:
        """The states that are equivalent to one, by rank."""
        return indices((self.contraction == self.contraction[state]) & (self.contraction >= 0))

    @property
    def beta(self) -> BoolArray:
        """Mark the sensors that read a parent SCC."""
        return np.zeros(len(self.now.device), dtype=bool)
