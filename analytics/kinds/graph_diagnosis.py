"""Why states of a graph cannot be estimated, and which are equivalent, in the paper's terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, IntArray
from reobserve.analytics.covering.diagnosis import Diagnosis
from reobserve.analytics.structure.observability import Observability


@dataclass(frozen=True, eq=False)
class GraphDiagnosis(Diagnosis):
    """Read off the SCCs and the matching. Priorities and `within` play no part."""

    structure: Observability

    @cached_property
    def lost(self) -> IntArray:
        return self.structure.lost

    @property
    def observable(self) -> bool:
        return self.structure.observable

    def complete(self, added: IntArray = NO_STATES) -> bool:
        return self.structure.lost_with(added)[1]

    @property
    def causes(self) -> tuple[IntArray, IntArray, IntArray]:
        return self.structure.unreached, self.structure.deficient, self.structure.confounded

    @property
    def shortfall(self) -> tuple[int, int]:
        return self.structure.deficit, int(self.structure.unread.sum())

    @property
    def minimum_sensors(self) -> int:
        return self.structure.parts.minimum_sensors

    @property
    def counts(self) -> tuple[int, int, int]:
        parts = self.structure.parts
        return parts.core.unmatched, len(parts.components.exits), int(np.count_nonzero(parts.components.is_parent))

    @property
    def unmatched(self) -> IntArray:
        return self.structure.parts.core.unmatched_states()

    @cached_property
    def scc(self) -> IntArray:
        return self.structure.parts.components.of

    @cached_property
    def parent_scc(self) -> IntArray:
        return np.where(self.structure.parts.components.is_parent[self.scc], self.scc, np.int32(-1))

    @cached_property
    def contraction(self) -> IntArray:
        return self.structure.parts.core.label

    def contraction_of(self, state: int) -> IntArray:
        return self.structure.parts.core.contraction(state)

    @property
    def beta(self) -> BoolArray:
        return self.structure.beta
