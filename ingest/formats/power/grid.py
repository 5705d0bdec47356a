"""What every grid format is read into: buses, the reactances between them, and their generators' ratings."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import coo_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.model.names import listed

_LEAST_REACTANCE = 1e-100
# The MVA base of every format but MATPOWER's, and the Pmax that their files give for "no limit".
BASE, UNLIMITED = 100.0, 9999


@dataclass(frozen=True)
class Star:
    """A three-winding transformer: the bus of each winding in service, and its reactance to the star point."""

    buses: tuple[int, ...]
    reactances: tuple[float, ...]
    circuit: str = "1"


@dataclass(frozen=True, eq=False)
class Grid:
    """The buses and branches in service. A closed switch is a branch of no reactance.

    `reactances` include the tap, in per unit of `base` MVA. `ratings` is the MVA that runs at each bus, and `loads` the
    MW that it draws. `notes` are clauses on what was left out. `joined` maps a bus that is no longer listed to the one
    that stands for it.

    The rest serves the static model. `circuits` tell parallel branches apart. `idle` has the two buses and the circuit
    of each branch that is out of service. `injects` marks the buses with anything in service that gives or takes power.
    A branch's flow is in proportion to the angle at its start, less that at its end, less its phase shift, of which
    `shifts` has the degrees.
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
    circuits: list[str]
    idle: list[tuple[str, str, str]]
    injects: BoolArray
    shifts: FloatArray
    joined: dict[str, str] = field(default_factory=dict)
    stars: list[Star] = field(default_factory=list)


def numbered_circuits(pairs: Iterable[tuple[object, object]]) -> list[str]:
    """Count the branches between each two buses from 1, whichever way round they are given."""
    seen: Counter[frozenset[object]] = Counter()
    circuits = []
    for pair in map(frozenset, pairs):
        seen[pair] += 1
        circuits.append(str(seen[pair]))
    return circuits


def _with_deltas(grid: Grid) -> tuple[IntArray, IntArray, FloatArray]:
    """The starts, ends and reactances of all branches, after the star-delta transform of three-winding transformers.

    That leaves no star point, which would pass for a bus where a sensor could go.
    """
    added: list[tuple[int, int, float]] = []
    for star in grid.stars:
        legs = list(zip(star.buses, star.reactances, strict=True))
        if len(legs) == 2:
            added.append((legs[0][0], legs[1][0], legs[0][1] + legs[1][1]))
        for (start, first), (end, second), (_, third) in (legs[at:] + legs[:at] for at in range(3) if len(legs) == 3):
            if third or not first * second:
                added.append((start, end, first + second + (first * second / third if third else 0.0)))
    branches = np.column_stack([grid.starts, grid.ends, grid.reactances])
    starts, ends, reactances = np.vstack([branches, np.reshape(added, (-1, 3))]).T
    return starts.astype(np.int32), ends.astype(np.int32), reactances


def tie_groups(count: int, starts: IntArray, ends: IntArray, reactances: FloatArray) -> IntArray:
    """Topology processing: for each bus, the first of those that no reactance separates from it."""
    from scipy.sparse.csgraph import connected_components

    ties = abs(reactances) < _LEAST_REACTANCE
    graph = coo_array((np.ones(np.count_nonzero(ties)), (starts[ties], ends[ties])), shape=(count, count))
    group = connected_components(graph, directed=False)[1]
    return np.asarray(np.unique(group, return_index=True)[1][group], dtype=np.int32)


def tie_note(buses: list[str], leader: IntArray) -> list[str]:
    """A clause on the buses that were tied to others, if any were."""
    pairs = [f"{buses[at]} to {buses[leader[at]]}" for at in np.flatnonzero(leader != np.arange(len(leader)))]
    note = f"tied bus {listed(pairs, 4)}, across closed switches or zero reactances. Each group is one bus, under the "
    return [f"{note}latter name"] * bool(pairs)


def join_buses(grid: Grid) -> Grid:
    """The grid of the swing model. Buses with no reactance between them have one angle, so the first stands for all.

    The fields that only serve the static model are not brought up to date.
    """
    starts, ends, reactances = _with_deltas(grid)
    leader = tie_groups(len(grid.buses), starts, ends, reactances)
    leaders, group = np.unique(leader, return_inverse=True)
    joined = {bus: grid.buses[at] for bus, at in zip(grid.buses, leader.tolist(), strict=True) if bus != grid.buses[at]}
    between = group[starts] != group[ends]
    return replace(
        grid,
        buses=[grid.buses[at] for at in leaders],
        starts=group[starts[between]].astype(np.int32),
        ends=group[ends[between]].astype(np.int32),
        reactances=reactances[between],
        ratings=np.bincount(group, grid.ratings, len(leaders)).astype(float),
        loads=np.bincount(group, grid.loads, len(leaders)).astype(float),
        notes=grid.notes + tie_note(grid.buses, leader),
        joined=grid.joined | joined,
    )
