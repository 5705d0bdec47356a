"""Earliest arrival on a graph whose delays change with time, such as water on the flows of each moment.

A *case* is a change at one state that begins at one starting hour and lasts for two. It sets out only along the edges
that move in those hours. A site *sees* it if it arrives there within the bound. What enters an edge later never leaves
it sooner, so the latest departure that still arrives in time is a shortest path with time reversed (Dreyfus 1969).
Cases are numbered `hour * states + state`.

The searches correct labels in waves, many at once in NumPy, so that a command need not load Numba.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.model.matrices import entry_rows
from reobserve.analytics.structure.matching import Pattern
from reobserve.analytics.structure.nearness import NOBODY, Nearness

HOUR, DAY = 3600, 86_400
PULSE = 2 * HOUR
# Twice the rounding of a stored delay.
_PRECISION = 2**-9
# The labels of one batch of searches, and the cases that are remembered for all sites together.
_MOST_LABELS, _MOST_REMEMBERED = 500_000, 50_000_000
_UNLIMITED = 2**62

Positions = NDArray[np.intp]


def starting_times(cycle: float) -> FloatArray:
    """Each hour of the day once, on days that are spread over the cycle. A shorter cycle has each of its hours.

    >>> (starting_times(7 * DAY)[:5] / HOUR).tolist(), len(starting_times(2 * HOUR))
    ([0.0, 7.0, 14.0, 21.0, 28.0], 2)
    """
    turn = np.arange(24)
    times = turn * np.ceil(cycle / DAY) // 24 * DAY + 7 * turn % 24 * HOUR
    times = np.where(times < cycle, times, times - DAY)
    return np.sort(times[times >= 0])


@dataclass(frozen=True, eq=False)
class Timetable:
    """The edges that pass anything on, by target. Row e of `leaving` says when what enters edge e leaves it.

    Its columns are evenly spaced moments of the `cycle` and its end. Between them times are interpolated, and after
    the cycle they repeat.
    """

    first: Positions
    sources: Positions
    leaving: FloatArray
    cycle: float

    @classmethod
    def of(cls, edges: csr_array, delays: FloatArray, cycle: float) -> Timetable:
        """What enters later and would leave sooner takes the earlier water with it."""
        targets = entry_rows(edges)
        passing = np.flatnonzero(np.isfinite(delays).any(axis=1) & (edges.indices != targets))
        leaving = delays[passing] + cycle / delays.shape[1] * np.arange(delays.shape[1])
        leaving = np.hstack([leaving, leaving.min(axis=1, keepdims=True) + cycle])
        leaving = np.minimum.accumulate(leaving[:, ::-1], axis=1)[:, ::-1]
        first = np.searchsorted(targets[passing], np.arange(edges.shape[0] + 1))
        return cls(first, edges.indices[passing].astype(np.intp), leaving, cycle)

    @property
    def states(self) -> int:
        """How many states there are."""
        return len(self.first) - 1

    @property
    def step(self) -> float:
        """The time between two moments."""
        return float(self.cycle / (self.leaving.shape[1] - 1))

    @cached_property
    def _soonest(self) -> FloatArray:
        return np.ascontiguousarray(self.leaving[:, 0])

    @cached_property
    def _keys(self) -> FloatArray:
        """All rows as one rising list, for one binary search on many edges."""
        offsets = 2 * self.cycle * np.arange(len(self.leaving)) - self._soonest
        return np.asarray(self.leaving + offsets[:, None]).ravel()

    def entry(self, edge: Positions, exit: FloatArray) -> FloatArray:
        """The latest time to enter each edge and still leave it by its `exit`."""
        moments, keys, since = self.leaving.shape[1] - 1, self._keys, exit - self._soonest[edge]
        cycles = np.floor(since / self.cycle) * self.cycle
        key, row = since - cycles + 2 * self.cycle * edge, edge * (moments + 1)
        at = np.clip(np.searchsorted(keys, key, side="right") - 1, row, row + moments - 1)
        early = keys[at]
        part = (key - early) / np.maximum(keys[at + 1] - early, 1e-9 * self.step)
        return np.asarray(np.minimum((at - row + part) * self.step + cycles, exit))

    def exits(self, entries: FloatArray) -> FloatArray:
        """A row for each edge, with the time at which what enters it at each of `entries` leaves it."""
        moments, part = np.divmod(entries / self.step, 1)
        cycles, at = np.divmod(moments.astype(int), self.leaving.shape[1] - 1)
        return np.asarray(self.leaving[:, at] * (1 - part) + self.leaving[:, at + 1] * part + cycles * self.cycle)

    def moving(self, starts: FloatArray) -> BoolArray:
        """For each edge and start: whether anything enters for good during the pulse, and so leaves before the rest."""
        first, last = self.exits(starts), self.exits(starts + PULSE)
        return np.asarray(last - first > _PRECISION * (first - starts + self.step))

    def reaching(self, sites: IntArray, starts: FloatArray, moving: BoolArray, within: float) -> BoolArray:
        """For each site, start and state: whether a change at the state from that start reaches the site in time."""
        count = len(sites) * len(starts)
        # Neither an arrival at the bound itself nor a chain of edges that take no time may miss by rounding.
        slack = 1e-6 * self.step
        earliest, search = np.tile(starts, len(sites)), np.arange(count)
        # The searches of one state lie together, so that each wave meets the edges in order and finds them in cache.
        latest = np.full(self.states * count, -np.inf)
        state, time = np.repeat(sites, len(starts)).astype(np.intp), earliest + within + slack
        latest[state * count + search] = time
        seen = latest > -np.inf
        while len(search):
            begin = self.first[state]
            degree = self.first[state + 1] - begin
            label = np.repeat(np.arange(len(state)), degree)
            edge = np.arange(len(label)) + (begin - np.cumsum(degree) + degree)[label]
            search, time = search[label], self.entry(edge, time[label])
            at = self.sources[edge] * count + search
            in_time = time >= earliest[search]
            seen[at[in_time & moving[edge, search % len(starts)]]] = True
            better = np.flatnonzero(in_time & (time > latest[at]))
            np.maximum.at(latest, at := at[better], time[better])
            at.sort()
            at = at[np.diff(at, prepend=-1) > 0]
            (state, search), time = np.divmod(at, count), latest[at]
        return seen.reshape(self.states, len(sites), len(starts)).transpose(1, 2, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Arrivals(Nearness):
    """Which cases each site sees, with a scenario for each of the `starts`. `delays` has each edge's least."""

    timetable: Timetable
    starts: FloatArray
    _seen: dict[int, IntArray] = field(default_factory=dict, repr=False, init=False)

    @classmethod
    def of(cls, edges: csr_array, delays: FloatArray, cycle: float, within: float) -> Arrivals:
        """Row i of `edges` holds the edges into state i, and `delays` has a row of moments for each edge."""
        least = csr_array((delays.min(axis=1), edges.indices, edges.indptr), edges.shape)
        starts = starting_times(cycle)
        return cls(least, within, len(starts), timetable=Timetable.of(edges, delays, cycle), starts=starts)

    @property
    def cases(self) -> int:
        """How many cases there are."""
        return self.scenarios * self.timetable.states

    @cached_property
    def _moving(self) -> BoolArray:
        return self.timetable.moving(self.starts)

    def rows(self, sites: IntArray) -> Iterator[IntArray]:
        """The cases that each site sees, sorted. Sites are searched from when they are first asked for."""
        known, wanted = self._seen, sites.tolist()
        batch = max(_MOST_LABELS // self.cases, 8)
        for at, site in enumerate(wanted):
            if site not in known:
                if sum(map(len, known.values())) > _MOST_REMEMBERED:
                    known.clear()
                new = list(islice((each for each in wanted[at:] if each not in known), batch))
                found = self.timetable.reaching(np.array(new, dtype=np.int32), self.starts, self._moving, self.within)
                known |= {each: indices(row.ravel()) for each, row in zip(new, found, strict=True)}
            yield known[site]

    def near(self, sites: IntArray) -> BoolArray:
        """Mark the cases that any of the sites sees."""
        seen = np.zeros(self.cases, dtype=bool)
        for row in self.rows(sites):
            seen[row] = True
        return seen

    def sites_near(self, targets: IntArray) -> BoolArray:
        """Mark at least the sites that see any of these states from some hour."""
        return Nearness(self.delays, self.within + self.timetable.step).sites_near(targets)

    def sums(self, sites: IntArray, weight: FloatArray, steps: int = _UNLIMITED) -> FloatArray:
        """The weight that each site sees. NaN counts as none."""
        weight = np.nan_to_num(weight)
        return np.array([weight[row].sum() for row in self.rows(sites)], dtype=float)

    def members(self, sites: IntArray, weight: FloatArray, most: int, steps: int = _UNLIMITED) -> Pattern | None:
        """A row for each site with the cases of some weight that it sees. None if that is over `most` entries."""
        counts, rows = weight > 0, [np.empty(0, dtype=np.int32)]
        for row in self.rows(sites):
            rows.append(row[counts[row]])
            if (most := most - len(rows[-1])) < 0:
                return None
        return Pattern(np.cumsum([len(row) for row in rows], dtype=np.int32), np.concatenate(rows))

    def guards(self, sites: IntArray, owners: IntArray) -> tuple[IntArray, IntArray]:
        """For each case, two different owners of sites that see it, or `NOBODY` in place of one or both."""
        first, second = np.full((2, self.cases), NOBODY, dtype=np.int32)
        for row, owner in zip(self.rows(sites), owners.tolist(), strict=True):
            row = row[first[row] != owner]
            second[row], first[row] = first[row], owner
        return first, second
