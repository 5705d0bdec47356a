"""Earliest arrival on changing delays, against a plain search forward in time."""

from heapq import heappop, heappush

import numpy as np
import pytest
from scipy.sparse import random_array

from reobserve.analytics.structure import arrival
from reobserve.analytics.structure.arrival import DAY, HOUR, Arrivals, starting_times
from reobserve.analytics.structure.nearness import NOBODY

STATES, MOMENTS = 12, 12


def timed_graph(seed):
    """Some edges take no time, some never pass, and some stand for hours as a pump does."""
    random = np.random.default_rng(seed)
    edges = random_array((STATES, STATES), density=0.2, rng=random, format="csr")
    delays = random.exponential(2 * HOUR, (edges.nnz, MOMENTS)) * (random.random((edges.nnz, 1)) > 0.3)
    delays[random.random(delays.shape) < 0.1] += 9 * HOUR
    delays[random.random(edges.nnz) < 0.1] = np.inf
    return edges, delays


def arrivals_from(edges, delays, origin, start):
    """Dijkstra's search. An edge is left as soon as any later entry would leave it. The first must not stand still."""
    clock, entries, reached = np.arange(5 * MOMENTS) * DAY / MOMENTS, edges.tocoo(), {}

    def onward(state, time, first=False):
        for edge in np.flatnonzero((entries.col == state) & (entries.row != state) & np.isfinite(delays[:, 0])):
            leaving = np.minimum.accumulate((clock + np.tile(delays[edge], 5))[::-1])[::-1]
            now, later = np.interp([time, time + 2 * HOUR], clock, leaving)
            if not first or later - now > (now - time + clock[1]) / 512:
                heappush(waiting, (now, entries.row[edge]))

    waiting = []
    onward(origin, start, first=True)
    while waiting and waiting[0][0] < 3 * DAY:
        time, state = heappop(waiting)
        if state not in reached:
            reached[state] = time
            onward(state, time)
    return reached | {origin: start}


@pytest.mark.parametrize(("seed", "hours"), [(0, 0), (1, 1), (2, 3), (3, 6), (4, 6), (5, 12), (6, 30)])
def test_a_site_sees_what_arrives_in_time(seed, hours, monkeypatch):
    monkeypatch.setattr(arrival, "_MOST_REMEMBERED", 100)
    monkeypatch.setattr(arrival, "_MOST_LABELS", 1)
    (edges, delays), within = timed_graph(seed), hours * HOUR
    near, sites = Arrivals.of(edges, delays, DAY, within), np.arange(STATES, dtype=np.int32)
    cases = [(arrivals_from(edges, delays, state, start), start) for start in near.starts for state in sites]
    sees = np.array([[times.get(site, np.inf) <= start + within + 1e-3 for times, start in cases] for site in sites])
    assert [row.tolist() for row in near.rows(sites)] == [np.flatnonzero(row).tolist() for row in sees]
    for state in sites:
        assert near.sites_near(sites[state, None])[sees[:, state::STATES].any(axis=1)].all()
    owners = np.array([0, 1, 0, 2])
    for case, pair in enumerate(zip(*near.guards(sites[:4], owners), strict=True)):
        guards, seeing = [each for each in pair if each != NOBODY], set(owners[sees[:4, case]])
        assert set(guards) <= seeing and len(set(guards)) == len(guards) == min(len(seeing), 2)


@pytest.mark.parametrize("days", [1, 2, 3, 4, 7, 14])
def test_starting_hours_go_round_the_clock_and_through_the_run(days):
    starts = starting_times(days * DAY)
    assert sorted(starts % DAY / HOUR) == list(range(24)) and set(starts // DAY) == set(range(days))
