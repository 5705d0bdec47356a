"""Static models against exact rational rank and brute force."""

from dataclasses import replace
from fractions import Fraction
from itertools import combinations, combinations_with_replacement, count

import numpy as np
import pytest
from scipy.sparse import csr_array

import reobserve as ro
from reobserve.analytics.balances import rank
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import numbered
from reobserve.analytics.model.system import Sensors
from reobserve.ingest.balances import static_system
from support.grids import Rational, grid, metered


def flowsheet(seed):
    """Streams between a few units, a split with decimal shares, sums among the meters, and uneven prices."""
    random = np.random.default_rng(seed)
    units, streams = random.integers(3, 6), random.integers(6, 10)
    M = np.zeros((units + 2, streams))
    for stream in range(streams):
        M[random.choice(units + 1, 2, replace=False), stream] = 1, -1
    M[units] = M[0] + M[1]
    M[units + 1, random.choice(streams, 2, replace=False)] = 1, -random.choice([0.3, 0.7, 1])
    rows, columns = np.nonzero(M)
    system = static_system("", numbered("s", streams), numbered("u", len(M)), rows, columns, M[rows, columns])
    H = np.eye(streams)[random.integers(streams, size=random.integers(1, 7))]
    H[0] += np.eye(streams)[random.integers(streams)] * (seed % 3 == 0)
    devices = tuple(f"d{each}" for each in random.integers(4, size=len(H)))
    attributes = replace(
        system.attributes,
        cost=random.integers(1, 4, streams).astype(float),
        priority=1.0 * (random.random(streams) < 0.8),
        allowed=random.random(streams) < 0.85,
    )
    sensors = Sensors(numbered("y", len(H)), csr_array(H), np.ones(len(H)), device=devices)
    return replace(system, attributes=attributes, sensors=sensors)


def systems(flowsheets, grids):
    yield from map(flowsheet, range(flowsheets))
    for seed in range(grids):
        yield metered(grid("case9" if seed % 2 else "case14"), seed, 0.45, 0.45, terminals=True)


def exact(system, without=(), base=None):
    """The rational row space of the balances and the working sensors, less those at these positions."""
    H, base = system.H.toarray(), base or Rational.of(system.balances.M)
    kept = [H[at] for at in np.flatnonzero(system.sensors.working) if at not in without]
    return base.beside({at: Fraction(value) for at, value in enumerate(row) if value} for row in kept)


def positions(mask):
    return set(np.flatnonzero(mask).tolist())


@pytest.mark.parametrize("largest", [24, 1])
def test_lost_states_and_every_failure(largest, monkeypatch):
    monkeypatch.setattr(rank, "_LARGEST_GROUP", largest)
    for system in systems(60, 8):
        now, base = coverage(system), Rational.of(system.balances.M)
        known, matter = exact(system, base=base).known, positions(now.priority)
        assert positions(now.covered) == known
        for device in range(now.devices):
            left = exact(system, positions(now.device == device), base).known
            assert set(now.loss(device).tolist()) == (known - left) & matter
        for sensor in range(len(system.sensors)):
            assert now.critical[sensor] == bool((known - exact(system, [sensor], base).known) & matter)


def test_critical_sets_are_the_pairs_that_lower_the_rank():
    found = 0
    for system in systems(60, 6):
        base, names = Rational.of(system.balances.M), system.sensors.names
        full = len(exact(system, base=base).rows)
        checked = [at for at in range(len(names)) if len(exact(system, [at], base).rows) == full]
        pairs = {pair for pair in combinations(checked, 2) if len(exact(system, pair, base).rows) < full}
        sets = ro.analyze(system).critical_sets
        assert {pair for each in sets for pair in combinations(map(names.index, each), 2)} == pairs
        found += len(pairs)
    assert found > 50


@pytest.mark.parametrize("meters", ["flow,injection", "pmu"])
def test_what_one_more_meter_wins(meters):
    for system in systems(20, 8):
        now, space = coverage(replace(system, meters=meters)), exact(system)
        sites = np.flatnonzero(now.allowed).astype(np.int32)
        for site, won in zip(sites, now.gains(sites, np.eye(len(system.states))), strict=True):
            assert positions(won) == space.reading(now.readings(site[None])[1]).known - space.known


def least_cost(system, holds, choose=combinations):
    """The cost of the cheapest allowed meters for which something holds, or None."""
    now, cost, best = coverage(system), system.attributes.cost, np.inf
    sites = np.flatnonzero(now.allowed).tolist()
    if not holds(sites * 2):
        return None
    for size in count():
        if size * cost.min() >= best:
            break
        for plan in choose(sites, size):
            if cost[list(plan)].sum() < best and holds(plan):
                best = cost[list(plan)].sum()
    return best


def test_restore_and_plan_are_the_cheapest():
    partial = 0
    for system in [*systems(70, 0), *(metered(grid("case9"), seed, 0.5, 0.4, True) for seed in range(8))]:
        recovery = ro.recover(system, system.sensors.devices[:1], reuse_sites=True, accuracy=False)
        space, matter = exact(recovery.system), positions(system.attributes.priority)
        lost = (exact(system).known - space.known) & matter
        assert {system.states.index(state) for state in recovery.newly_lost} == lost
        for plan, wanted in ((recovery.restore, lost), (recovery.plan, matter)):
            best = least_cost(system, lambda added, wanted=wanted, space=space: wanted <= space.reading(added).known)
            assert (plan and plan.cost) == best
            assert plan is None or wanted <= space.reading(map(system.states.index, plan.add)).known
        partial += bool(lost) and not recovery.was_observable
    assert partial > 5


def test_robust_plans_are_the_cheapest():
    pmus = [replace(metered(grid("case9"), seed, 0.2, 0.3, True), meters="pmu") for seed in range(2)]
    for system in [*systems(25, 0), metered(grid("case9"), 1, 0.7, 0.6, True), *pmus]:
        now, matter = coverage(system), positions(system.attributes.priority)
        cases = [exact(system, positions(now.device == device)) for device in range(now.devices)]

        def survives(added, now=now, matter=matter, cases=cases, whole=exact(system)):  # noqa: B008
            def sees(space, sites):
                return matter <= space.reading(now.readings(np.array(sites, dtype=np.int32))[1]).known

            others = ([*added[:at], *added[at + 1 :]] for at in range(len(added)))
            return all(sees(space, added) for space in cases) and all(sees(whole, rest) for rest in others)

        found = ro.place(system, robust=True)
        assert (found.plan and found.plan.cost) == least_cost(system, survives, combinations_with_replacement)
        assert found.plan is None or (found.proven_minimal and survives([*map(system.states.index, found.plan.add)]))


def test_a_budget_buys_the_most():
    pmus = [replace(metered(grid("case14"), seed, 0.1, 0.1), meters="pmu") for seed in range(2)]
    for system in [*systems(10, 0), *pmus]:
        now, space, cost = coverage(system), exact(system), system.attributes.cost
        plans = (
            np.array(plan, dtype=np.int32)
            for size in range(3)
            for plan in combinations(np.flatnonzero(now.allowed), size)
        )
        known = (space.reading(now.readings(plan)[1]).known for plan in plans if cost[plan].sum() <= 2)
        most = max(now.priority[list(each)].sum() for each in known) / now.priority.sum()
        found = ro.place(system, budget=2, time_limit=600)
        assert found.proven_best and found.coverage.after == pytest.approx(most)


def test_a_balance_that_repeats_others_in_decimals_is_no_new_equation():
    M = np.array([[0.3, -1, 0], [0.7, 0, -1], [1, -1, -1]])
    system = static_system("", ["a", "b", "c"], ["u", "v", "w"], *np.nonzero(M), M[M != 0])
    assert ro.analyze(system).lost_states == ("a", "b", "c")


def test_the_compiled_loops_agree_with_fractions_on_a_larger_grid():
    system = metered(grid("case300"), 0, 0.5, 0.5)
    space = Rational.of(system.H).beside(
        {at: Fraction(value) for at, value in zip(row.indices.tolist(), row.data, strict=True)}
        for row in system.balances.M
    )
    assert positions(coverage(system).covered) == space.known != set(range(len(system.states)))
