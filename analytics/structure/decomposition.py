"""What holds for a digraph whatever its sensors, computed once and kept for as long as the digraph lives."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.system import Digraph
from reobserve.analytics.structure.components import Components, strong_components
from reobserve.analytics.structure.contractions import Core, underdetermined_part
from reobserve.analytics.structure.matching import Pattern

_TWO_THREADS_FROM = 100_000


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The SCCs, which decide reach, and the underdetermined part, which decides rank."""

    components: Components
    core: Core

    @cached_property
    def minimum_sensors(self) -> int:
        """The fewest one-state sensors that make the system observable.

        Each parent SCC needs one, which may sit on any of its states: so give it one row over all of them, and count
        the columns that are still free.
        """
        parents = int(np.count_nonzero(self.components.is_parent))
        states = self.core.states[self.components.is_parent[self.components.of[self.core.states]]]
        if not len(states):
            return parents + self.core.unmatched
        graph, mate = self.core.stacked(Pattern.of_groups(self.components.of[states], states))
        rows = np.arange(graph.columns + len(self.core.rows), len(graph), dtype=np.int32)
        graph.augment(mate, rows, np.ones(len(graph), dtype=bool))
        return parents + len(graph.free_columns(mate))


def decompose(graph: Digraph) -> Decomposition:
    """Find the SCCs and a maximum matching, side by side when the graph is large."""
    return kept(graph, "decomposition", lambda: _decomposed(graph.A))


def _decomposed(A: csr_array) -> Decomposition:
    if A.nnz < _TWO_THREADS_FROM:
        return Decomposition(strong_components(A), underdetermined_part(A))
    with ThreadPoolExecutor(1) as pool:
        components, core = pool.submit(strong_components, A), underdetermined_part(A)
        return Decomposition(components.result(), core)
