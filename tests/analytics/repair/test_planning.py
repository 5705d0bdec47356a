import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from reobserve.analytics.analysis import analyze
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.assembly import sort_sensors
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.failures import single_failures
from reobserve.analytics.repair.placement import place
from reobserve.analytics.repair.plan import apply_plan
from support.generators import from_edges, observable_system, positions, random_system, some
from support.oracles import Exact


def test_robust_plans_equal_brute_force(random):
    impossible = 0
    for _ in range(120):
        system = random_system(random, 5, 3)
        system = system.with_status(some(system.sensors.names, random, 0.2), "failed")
        n, forbidden = len(system.states), some(system.states, random, 0.12)
        cost = random.choice([0, 1, 1, 2, 3.5], n)
        placement = place(system, robust=True, costs=dict(zip(system.states, cost, strict=True)), forbidden=forbidden)
        exact = Exact(system)
        counts = sorted(product(*([0] if name in forbidden else [0, 1, 2] for name in system.states)), key=cost.dot)
        if not exact.robust(np.repeat(range(n), np.max(counts, axis=0))):
            impossible += 1
            assert placement.plan is None and not placement.proven_minimal
            continue
        best = next(cost @ count for count in counts if exact.robust(np.repeat(range(n), count)))
        assert placement.proven_minimal and placement.plan.cost == best == placement.lower_bound
        assert exact.robust(positions(system, placement.plan.add)) and not set(placement.plan.add) & set(forbidden)
        assert Exact(apply_plan(system, placement.plan)).distributed()
    assert 5 < impossible < 60


def test_without_time_the_plan_is_still_robust_and_the_bound_true(random):
    unproven = 0
    for _ in range(40):
        system = random_system(random, 14)
        quick, best = place(system, robust=True, time_limit=0), place(system, robust=True)
        assert Exact(system).robust(positions(system, quick.plan.add))
        assert quick.lower_bound <= best.plan.cost <= quick.plan.cost and best.proven_minimal
        assert not quick.proven_minimal or quick.plan.cost == best.plan.cost
        unproven += not quick.proven_minimal
    assert unproven > 5


def test_a_large_robust_plan_leaves_no_critical_sensor(random):
    n = 30_000
    A = sparse_matrix(random.integers(0, n, 2 * n), random.integers(0, n, 2 * n), 1.0, (n, n)) != 0
    system = System.from_matrices(A)
    analysis = analyze(apply_plan(system, place(system, robust=True, time_limit=0).plan))
    assert analysis.distributed_observable and analysis.critical == ()


def test_the_table_equals_failing_each_sensor(random):
    for _ in range(100):
        system = observable_system(random, most_states=7)
        table, exact = single_failures(system), Exact(system)
        assert {row.sensor for row in table.failures} == set(system.sensors.names)
        assert [row.lost for row in table.failures] == sorted((row.lost for row in table.failures), reverse=True)
        for row in table.failures:
            after = Exact(system.with_status(row.sensor, "failed"))
            own = exact.H[system.sensors.names.index(row.sensor)] != 0
            assert positions(system, row.lost_states) == after.lost()
            assert row.critical == (not after.observable())
            assert row.equivalent == (after.observable(np.flatnonzero(~own)) if row.critical else None)
            best = after.cheapest(lambda states, own=own: (own[list(states)].sum(), len(states)), range(exact.n))
            assert after.observable(positions(system, row.repair)) and row.cost == best[1]
        json.dumps(table.to_dict(), allow_nan=False)
        assert single_failures(system, details=1).failures[0].lost == table.failures[0].lost


def test_details_go_to_the_worst_and_dead_ends_are_named_without_them():
    system = from_edges([(0, 1), (1, 2), (2, 0), (3, 3), (4, 5), (5, 4)], [0, 3, 4])
    table = single_failures(system, details=1)
    assert [(row.sensor, row.lost, row.equivalent) for row in table.failures] == [
        ("y0", 3, True),
        ("y3", None, False),
        ("y4", None, None),
    ]
    assert table.no_equivalent == ("y3",)


def test_a_loss_that_is_already_there_is_not_charged_to_each_row():
    (row,) = single_failures(from_edges([(0, 1), (1, 0), (2, 2), (3, 3)], [0])).failures
    assert (row.lost_states, row.repair, row.cost) == (("0", "1"), ("1",), pytest.approx(1))


def test_the_table_warns_of_a_sensor_that_only_the_weights_make_indispensable():
    # Two coupled masses drift together, and a sensor on their difference cannot see that.
    system = System.from_matrices([[0.75, 0.25], [0.25, 0.75]], [[1, 0], [1, -1]])
    table = single_failures(system)
    assert not any(row.critical for row in table.failures)
    assert table.warnings == ("With these weights, losing y1 would leave the system observable but not detectable.",)


def test_a_search_with_no_time_limit_reports_a_real_progress(random):
    fractions = []
    listening = Execution(lambda fraction, _: fractions.append(fraction))
    while not fractions:
        place(random_system(random, 14), robust=True, time_limit=np.inf, execution=listening)
    assert all(0 <= fraction <= 1 for fraction in fractions)


def test_a_device_that_alone_sees_a_mode_is_found_among_any_number():
    """Each device reads a stable pair. Only the last one's pair holds an integrator."""
    count = 600
    A = np.diag(np.append(np.full(2 * count - 1, 0.5), 1.0))
    system = System.from_matrices(A, np.eye(2 * count))
    devices = tuple(f"unit{sensor // 2}" for sensor in range(2 * count))
    twice = replace(system.sensors, names=tuple(f"z{name}" for name in system.sensors.names), device=devices)
    last = twice.take(np.array([2 * count - 1]))
    sensors = replace(system.sensors, device=devices).followed_by(last)
    table = single_failures(sort_sensors(replace(system, sensors=sensors)), details=0, accuracy=False)
    assert [row.sensor for row in table.failures if row.hides_mode] == [f"unit{count - 1}"]


def test_the_largest_costs_add_up():
    system = System.from_matrices(np.eye(3) / 2)
    costs = {"x1": 1e308, "x2": 1e308}
    for options in ({"robust": True}, {"cover": 0.6}):
        assert np.isfinite(place(system, costs=costs, **options).plan.cost)
    assert place(system, costs=costs, cover=0.3).plan.add == ("x3",)
