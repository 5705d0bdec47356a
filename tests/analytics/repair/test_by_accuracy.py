from dataclasses import replace

import numpy as np
import pytest

import reobserve
from reobserve import InputError, System, accuracy, apply_plan, place, recover, single_failures
from reobserve.analytics.accuracy import comparison, solution
from reobserve.analytics.explanation.planning import failure_harm
from reobserve.analytics.explanation.recovery import accuracy_cost
from reobserve.analytics.repair.plan import Plan
from support.estimation import rescaled, with_sensors_on


def ring(seed, spur=False):
    """Eight states on a ring that y1 reads, beside a ring that y2 and y3 read, and perhaps a spur that nothing does."""
    random = np.random.default_rng(seed)
    A = np.zeros((17, 17))
    for part in (slice(0, 8), slice(8, 16)):
        A[part, part] = (np.eye(8) + np.roll(np.eye(8), 1, axis=0)) * random.uniform(0.2, 0.6, (8, 8))
    A[16, 16], A[(16, 0) if spur else (0, 16)] = 0.5, 0.3
    noise = random.uniform(0.2, 2, 17)
    system = System.from_matrices(A, np.eye(17)[[0, 8, 12]], process_noise=noise, sensor_noise=0.2)
    return replace(system, attributes=replace(system.attributes, priority=random.choice([0.5, 1, 4], 17)))


def uncertainty(system, states, like):
    """With new sensors as good for their states as the sensor `like` is for its own."""
    moved, working = system.attributes.noise, system.sensors.working
    noise = [*system.sensors.noise[working], *(0.2 * moved[states] / moved[system.sensors.reads(like)])]
    H = np.vstack([system.H.toarray()[working], np.eye(17)[states]])
    more = System.from_matrices(system.A, H, process_noise=moved, sensor_noise=noise)
    after, before = np.log(accuracy(more).now), np.log(accuracy(system).before)
    return system.attributes.priority @ (np.maximum(after, before) + 1e-3 * after)


@pytest.mark.parametrize("spur", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_ties_among_substitutes_go_by_a_measure_without_units(seed, spur):
    found = recover(ring(seed, spur), ["y1"])
    # A sensor on the spur also covers that old blind spot, which counts before accuracy.
    best = [16] * spur + sorted(range(1, 8), key=lambda state: uncertainty(found.system, [state], 0))
    assert [site.state for site in found.substitutes[: len(best)]] == [f"x{state + 1}" for state in best]
    assert recover(rescaled(ring(seed, spur), seed)[0], ["y1"]).substitutes == found.substitutes
    assert found.restore.add == (found.substitutes[0].state,)
    assert spur or [option.state for option in found.options] == [site.state for site in found.substitutes[:8]]


@pytest.mark.parametrize("seed", range(3))
def test_improvements_go_by_it_too(seed):
    found = recover(ring(seed), ["y3"])
    best = sorted(range(17), key=lambda state: uncertainty(found.system, [state], 2))[:5]
    names = [option.state for option in found.improvements]
    assert names == [f"x{state + 1}" for state in best]
    assert [option.state for option in recover(rescaled(ring(seed), seed)[0], ["y3"]).improvements] == names
    assert found.improvements[1].error == pytest.approx(found.choosing(names[1]).errors.after)


def test_recover_failures_and_accuracy_agree():
    system = ring(0, spur=True)
    found, alone = recover(system, ["y1"]), accuracy(system, ["y1"]).worst[0]
    repaired = accuracy(apply_plan(found.system, found.restore))
    assert found.worst[0] == replace(alone, after=repaired.now[system.states.index(alone.state)])
    assert accuracy_cost(found).startswith(alone.describe() + " The repair leaves ±")
    row = next(row for row in single_failures(system).failures if row.sensor == "y1")
    assert row.to_dict()["worst"] == pytest.approx(found.to_dict()["worst"][0])
    assert failure_harm(row).startswith(f"{alone.state} {alone.ratio:.2f} ×, repaired ")


def test_a_large_system_gets_its_structural_answer_without_a_solve(monkeypatch):
    monkeypatch.setattr(solution, "QUICK_STATES", 5)
    monkeypatch.setattr(comparison, "_UNASKED_STATES", 5)
    system = ring(1, spur=True)
    found, table = recover(system, ["y1"]), single_failures(system)
    assert (found.to_dict()["worst"], table.measured, solution.kept_solutions(system)) == (None, False, [])
    assert found.with_accuracy().worst[0].now == recover(system, ["y1"], accuracy=True).worst[0].now
    assert all(row.worst for row in table.with_accuracy().failures)


def test_a_plan_for_accuracy_does_what_its_curve_says_in_any_units():
    system = ring(2)
    found = place(system, budget=2, objective="accuracy", forbidden=["x5"], costs={"x3": 2})
    ratio = accuracy(apply_plan(system, Plan.from_dict(found.plan.to_dict()))).now / accuracy(system).now
    assert found.curve[-1].deviation == pytest.approx(
        np.exp(np.average(np.log(ratio), weights=system.attributes.priority))
    )
    assert found.proven_best and found.plan.cost == 2 and "x5" not in found.plan.add
    assert "lower the typical state's standard deviation by" in found.verdict
    other = place(rescaled(system, 0)[0], budget=2, objective="accuracy", forbidden=["x5"], costs={"x3": 2})
    assert other.plan.add == found.plan.add and other.curve[-1].deviation == pytest.approx(found.curve[-1].deviation)


def test_a_plan_for_accuracy_from_no_sensor_and_out_of_time():
    grid = with_sensors_on(reobserve.load("matpower:case57"), [])
    found = place(grid, budget=3, objective="accuracy", time_limit=1e-9)
    assert [point.unbounded for point in found.curve] == [57, 0, 0, 0] and "rough estimate" in found.warnings[0]
    assert "bound the error of 57 states" in found.verdict


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        (ring(0), {"objective": "accuracy"}, "needs a budget"),
        (ring(0), {"objective": "precision", "budget": 1}, "coverage or accuracy"),
        (System.from_matrices([[True]]), {"objective": "accuracy", "budget": 1}, "needs the weight"),
    ],
)
def test_what_cannot_be_placed_for_accuracy_is_refused(system, settings, message):
    with pytest.raises(InputError, match=message):
        place(system, **settings)


def test_on_a_real_grid_the_best_improvement_is_at_the_failure():
    grid = reobserve.load("matpower:case118")
    grid = with_sensors_on(grid, range(0, 118, 4))
    found = recover(grid, ["y13"])
    assert found.worst[0].state == "angle_49" == found.improvements[0].state


def test_a_model_that_cannot_be_sampled_still_gets_its_repair():
    A = np.eye(310, k=-1) + 200 * np.eye(310)
    found = recover(System.from_matrices(A, np.eye(310)[[100, 309]], continuous=True, dt=1), ["y2"])
    assert (found.restore.add, found.to_dict()["worst"], accuracy_cost(found)) == (("x310",), None, None)
    assert "Give a shorter dt" in accuracy(found.system).unchecked


@pytest.mark.parametrize("read", [0, 2])
def test_no_budget_goes_to_a_state_that_no_noise_reaches(read):
    chain = [[0.9, 0, 0], [0.5, 0.8, 0], [0, 0.5, 0.7]]
    system = System.from_matrices(chain, np.eye(3)[[read]], process_noise=[0, 0.1, 0], sensor_noise=0.2)
    found = place(system, budget=1, objective="accuracy")
    before, after = (np.array(accuracy(each).now) for each in (system, apply_plan(system, found.plan)))
    assert found.plan.add != ("x1",) and 0.05 < found.plan.sensors[0].noise < 1
    typical = np.sqrt((after / before)[1:].prod())
    assert found.curve[-1].deviation == pytest.approx(typical) and typical < 1
