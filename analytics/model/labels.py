"""What an analysis writes on the stored graph."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray

# Indexed by `Labels.lost`.
LOST_REASONS = (None, "unreached", "rank-deficient", "unreached and rank-deficient", "confounded")


@dataclass(frozen=True, eq=False)
class Labels:
    """One entry for each state or sensor of a System, in its order.

    `scc`, `parent_scc` and `contraction` hold the position of the class's alphabetically first state, or −1 for a state
    in no such class. `replaceable_by` gives the best few states for each sensor that is down, best first. The :Alpha
    label is not here: it is the network's choice of hubs. `restores` says how many of the newly lost one sensor on such
    a state wins back, where that is known. `island` numbers the observable islands from 0, the largest first, and
    `critical_set` holds the position of a set's alphabetically first sensor. Each is −1 for none.
    """

    observable: bool
    distributed_observable: bool
    scc: IntArray
    parent_scc: IntArray
    contraction: IntArray
    lost: NDArray[np.int8]
    beta: BoolArray
    critical: BoolArray
    replaceable_by: Mapping[str, tuple[str, ...]]
    restores: Mapping[str, int]
    covered: BoolArray
    seen_share: FloatArray
    newly_lost: BoolArray
    essential: BoolArray
    coverage: float
    coverage_before: float
    detectable: bool | None
    unchecked: str | None
    still_lost: BoolArray
    island: IntArray
    critical_set: IntArray
