"""A water network about one solution, as balances: mass at each junction, and one law along each link.

The states are every node's pressure or level, then every link's flow, then every junction's demand, in m and L/s.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.ingest.formats.water.slopes import link_slopes, outflow_slopes
from reobserve.ingest.formats.water.snapshot import Snapshot
from reobserve.ingest.formats.water.toolkit import JUNCTION, Link


@dataclass(frozen=True, eq=False)
class Linearisation:
    """`M` has a row for each junction and then for each link, and M (x − operating point) = 0.

    `cut_off` marks the junctions that no source reaches. `opened` marks the regulating valves that are taken as open,
    because nothing else sets the pressure beyond them.
    """

    M: coo_array
    cut_off: BoolArray
    opened: BoolArray


def linearise(at: Snapshot) -> Linearisation:
    """The Jacobian of EPANET's equations, with every link left in the state that it has."""
    nodes, links, junctions = len(at.nodes), len(at.links), indices(at.kinds == JUNCTION)
    starts, ends = at.ends.T
    draws = 1000 * outflow_slopes(at)
    reducing, sustaining, limiting = (at.regulating(kind) for kind in (Link.PRV, Link.PSV, Link.FCV))
    opened = np.zeros(links, dtype=bool)
    while True:
        resisting = ~(at.closed | reducing | sustaining | limiting)
        supplied = _supplied(at, resisting, reducing, sustaining, draws)
        stranded = (reducing | sustaining | limiting) & (supplied[starts] != supplied[ends])
        if not stranded.any():
            break
        opened |= stranded
        reducing, sustaining, limiting = (valves & ~stranded for valves in (reducing, sustaining, limiting))
    fixed = at.closed | limiting | ~supplied[starts]
    resisting, reducing, sustaining = (part & ~fixed for part in (resisting, reducing, sustaining))

    # EPANET numbers the junctions first, so a junction's row is its node's number.
    each = np.arange(links, dtype=np.int32)
    row, flow, fed = len(junctions) + each, nodes + each, supplied[junctions]
    balanced = supplied & (at.kinds == JUNCTION)
    terms: list[tuple[IntArray, IntArray, FloatArray | float, BoolArray]] = [
        (ends, flow, 1.0, balanced[ends]),
        (starts, flow, -1.0, balanced[starts]),
        (junctions, nodes + links + junctions, -1.0, fed),
        (junctions, junctions, -draws[junctions], fed & (draws[junctions] > 0)),
        (junctions, junctions, 1.0, ~fed),
        (row, starts, 1.0, resisting | sustaining),
        (row, ends, -1.0, resisting | reducing),
        (row, flow, -link_slopes(at) / 1000, resisting),
        (row, flow, 1.0, fixed),
    ]
    rows, columns, values = (
        np.concatenate([np.broadcast_to(term[part], len(term[3]))[term[3]] for term in terms]) for part in range(3)
    )
    shape = (len(junctions) + links, nodes + links + len(junctions))
    return Linearisation(coo_array((values, (rows, columns)), shape=shape), ~supplied, opened)


def _supplied(
    at: Snapshot, resisting: BoolArray, reducing: BoolArray, sustaining: BoolArray, draws: FloatArray
) -> BoolArray:
    """The nodes whose head something sets: a tank, a reservoir, an emitter, or a valve with such a node behind it."""
    from scipy.sparse.csgraph import breadth_first_order

    count, (starts, ends) = len(at.nodes), at.ends.T
    roots = indices((at.kinds != JUNCTION) | (draws * at.pressure > 1e-3))
    onward, backward = resisting | reducing, resisting | sustaining
    sources = np.concatenate([starts[onward], ends[backward], np.full(len(roots), count)])
    targets = np.concatenate([ends[onward], starts[backward], roots])
    graph = coo_array((np.ones(len(sources)), (sources, targets)), shape=(count + 1, count + 1)).tocsr()
    return np.isin(np.arange(count), breadth_first_order(graph, count, return_predecessors=False))
