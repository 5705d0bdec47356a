"""What every grid format is read into: buses, the reactances between them, and their generators' ratings."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.model.names import listed

_LEAST_REACTANCE = 1e-100


@dataclass(frozen=True, eq=False)
class Grid:
    """The buses and branches in service. A closed switch is a branch of no reactance.

    `reactances` include the tap, in per unit of `base` MVA. `ratings` is the MVA that runs at each bus, and `loads` the
    MW that it draws. `notes` are clauses on what was left out. `joined` maps a bus that is no longer listed to the one
    that stands for it.
    """

    origin: str
    base: float
    hertz: float
    buses: list[str]
    starts: IntArray
    ends: IntArray
    reactances: FloatArray
    ratings: FloatArray
    loads: FloatArray
    notes: list[str]
    joined: dict[str, str] = field(default_factory=dict)


def join_buses(grid: Grid) -> Grid:
    """Topology processing: buses with no reactance between them have one angle, so the first stands for them all."""
    ties, count = abs(grid.reactances) < _LEAST_REACTANCE, len(grid.buses)
    graph = coo_array((np.ones(np.count_nonzero(ties)), (grid.starts[ties], grid.ends[ties])), shape=(count, count))
    size, group = connected_components(graph, directed=False)
    buses = [grid.buses[at] for at in np.unique(group, return_index=True)[1]]
    joined = {bus: buses[at] for bus, at in zip(grid.buses, group.tolist(), strict=True) if bus != buses[at]}
    pairs = listed([f"{bus} to {other}" for bus, other in joined.items()], 4)
    note = f"tied bus {pairs}, across closed switches or zero reactances. Each group is one bus, under the latter name"
    between = group[grid.starts] != group[grid.ends]
    return replace(
        grid,
        buses=buses,
        starts=group[grid.starts[between]],
        ends=group[grid.ends[between]],
        reactances=grid.reactances[between],
        ratings=np.bincount(group, grid.ratings, size).astype(float),
        loads=np.bincount(group, grid.loads, size).astype(float),
        notes=grid.notes + [note] * bool(joined),
        joined=grid.joined | joined,
    )
