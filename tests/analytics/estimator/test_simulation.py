import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import eye_array

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.design import design, method_for
from reobserve.analytics.estimator.outcome import run_tables
from reobserve.analytics.estimator.simulation import simulate
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.numerics.plant import plant_of
from reobserve.analytics.repair.plan import apply_plan
from reobserve.analytics.repair.recovery import recover
from reobserve.analytics.structure.network import with_network
from support.estimation import nodes_of, paper_shaped, plain_trial

# Two loops that nothing joins, the first unstable, with a sensor on each.
LOOPS = System.from_matrices(
    [[0.3, 1.2, 0, 0], [0.8, 0, 0, 0], [0, 0, 0.2, 0.5], [0, 0, 0.6, 0]], [[1, 0, 0, 0], [0, 0, 1, 0]]
)


def after_failure(nodes, failed, offline):
    """The nodes with their old gains, as the plant would be left."""
    left = {}
    for name in (name for name in nodes if name not in offline):
        weights = {other: weight for other, weight in nodes[name].weights.items() if other not in offline}
        left[name] = replace(
            nodes[name],
            weights={other: weight / sum(weights.values()) for other, weight in weights.items()},
            gains={other: gain for other, gain in nodes[name].gains.items() if other not in (*failed, *offline)},
        )
    return left


def test_the_batched_step_is_the_plain_loop_on_the_same_noise():
    system = paper_shaped(0)
    found, z = design(system), np.random.default_rng(0).standard_normal((30, 13, 4))
    estimator, errors, batched = found.estimator, np.zeros((30, 4)), []
    for noise in z:
        errors = estimator.advanced(errors, estimator.W) + estimator.B @ noise
        batched.append((errors**2).reshape(3, 10, 4).sum(axis=1))
    for trial in range(4):
        v, r = (
            z[:, :, trial] @ estimator.inputs.process.T,
            dict(zip(system.sensors.names, z[:, 10:, trial].T, strict=True)),
        )
        looped = plain_trial(system.A.toarray(), [nodes_of(system, found)] * 30, v, r)
        np.testing.assert_allclose(np.array(batched)[:, :, trial], [list(step.values()) for step in looped], rtol=1e-9)


@pytest.mark.parametrize(("failed", "offline"), [(["y1"], []), ([], ["y1"]), (["y2"], ["y3"])])
def test_the_exact_curve_is_the_plain_loops_through_failure_and_repair(failed, offline):
    system = paper_shaped(3)
    recovery = recover(system, failed, offline=offline)
    mended = apply_plan(recovery.system, recovery.plan)
    healthy = nodes_of(system, design(system))
    networks = [healthy] * 4 + [after_failure(healthy, failed, offline)] * 3 + [nodes_of(mended, design(mended))] * 3
    run = simulate(system, steps=10, trials=0, failed=failed, offline=offline, fail_at=4, repair=True, repair_at=7)
    assert run.sensors == mended.sensors.names and run.plan == recovery.plan
    # The error is linear in the noise, so its expected square is the sum over every noise acting alone.
    expected = np.zeros((10, len(run.sensors)))
    for impulse in np.eye(10 * (10 + len(run.sensors))).reshape(-1, 10, 10 + len(run.sensors)):
        r = dict(zip(run.sensors, impulse[:, 10:].T, strict=True))
        errors = plain_trial(system.A.toarray(), networks, 0.25 * impulse[:, :10], r)
        expected += [[step.get(name, np.nan) for name in run.sensors] for step in errors]
    np.testing.assert_allclose(run.expected_mse, expected, rtol=1e-9)


def test_monte_carlo_agrees_with_the_exact_curve_within_its_band():
    run = simulate(paper_shaped(1), steps=300, trials=2200, failed=["y2"], offline=["y1"], repair=True, fail_at=200)
    there = ~np.isnan(run.expected_mse)
    assert np.array_equal(there, ~np.isnan(run.simulated_mse))
    misses = (np.abs(run.simulated_mse - run.expected_mse) / (run.simulated_high - run.simulated_mse))[there]
    assert 0.91 < np.mean(misses < 1) < 0.99
    assert misses.max() < 2.5


def test_the_curves_settle_at_the_steady_values_even_when_the_state_would_overflow():
    run = simulate(paper_shaped(2), steps=9000, trials=8)
    last = run.phases[-1]
    np.testing.assert_allclose(run.expected_mse[-1], last.sensor_mse, rtol=1e-8)
    assert run.central_curve[-1] == pytest.approx(run.central_mse)
    assert last.state_mse.sum() == pytest.approx(run.steady_mse)
    assert run.simulated_mse[-4000:].mean() == pytest.approx(run.steady_mse, rel=0.05)
    assert np.all(run.expected_mse >= run.central_curve[:, None] * (1 - 1e-9))


def test_the_centralised_curve_is_the_textbook_filter():
    plant, P, curve = plant_of(LOOPS), np.zeros((4, 4)), []
    for step in range(30):
        H, P = plant.H[int(step >= 10) :], plant.A @ P @ plant.A.T + plant.Q
        P = P - P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.0625 * np.eye(len(H))) @ H @ P
        curve.append(np.trace(P))
    np.testing.assert_allclose(simulate(LOOPS, steps=30, trials=0, failed=["y1"]).central_curve, curve, rtol=1e-10)


def test_a_seed_gives_the_same_result_wherever_the_chunks_run():
    def backwards(function, items):
        return reversed([pickle.loads(pickle.dumps(function))(item) for item in reversed(items)])

    here = simulate(LOOPS, steps=20, trials=1300, seed=7).to_dict()
    assert simulate(LOOPS, steps=20, trials=1300, seed=7, execution=Execution(mapper=backwards)).to_dict() == here
    assert simulate(LOOPS, steps=20, trials=1300, seed=8).to_dict()["simulated_mse"] != here["simulated_mse"]


def test_the_three_verdicts_are_given_for_each_phase():
    def verdicts(run):
        return [(phase.name, phase.observable, phase.detectable, phase.stable) for phase in run.phases]

    run = simulate(LOOPS, trials=0, failed=["y1"], repair=True)
    assert verdicts(run) == [
        ("healthy", True, True, True),
        ("down", False, False, False),
        ("repaired", True, True, True),
    ]
    assert [(phase.start, phase.end) for phase in run.phases] == [(0, 33), (33, 66), (66, 100)]
    assert run.phases[1].drifting_states == ("x1", "x2") and run.phases[1].central_mse is None
    assert run.stable and not run.diverged
    assert verdicts(simulate(LOOPS, trials=0, failed=["y2"]))[1] == ("down", False, True, True)


def test_old_gains_can_be_unstable_where_new_ones_are_not():
    system = replace(
        System.from_matrices([[1.3]], [[1], [1]], sensor_noise=[0.01, 10]), network=Network(np.ones(2, bool))
    )
    kept, redesigned = (simulate(system, trials=0, failed=["y1"], redesign=choice) for choice in (False, True))
    assert kept.phases[-1].detectable and not kept.stable and "old gains" in kept.verdict
    assert redesigned.stable and redesigned.phases[-1].redesigned


def test_a_network_that_falls_apart_is_named_as_the_cause():
    system = System.from_matrices([[1.2]], [[1], [1], [1]])
    run = simulate(system, trials=0, failed=["y2"], offline=["y1"], redesign=True)
    assert run.phases[-1].observable and run.phases[-1].detectable and not run.stable
    assert "predictions cannot travel" in run.verdict


def test_a_diverging_run_ends_as_a_result():
    run = simulate(System.from_matrices([[40.0]], [[1]]), steps=400, trials=20, failed=["y1"], fail_at=5)
    result = json.loads(json.dumps(run.to_dict(), allow_nan=False))
    assert (result["stable"], result["diverged"], result["steady_mse"]) == (False, True, None)
    assert result["drifting_states"] == ["x1"] and 30 < result["stopped_at"] < 40
    assert result["expected_mse"][-1] == result["simulated_mse"][-1] == [None]
    assert len(result["expected_mse"]) == 400


def test_a_late_repair_brings_back_an_error_of_many_magnitudes():
    run = simulate(LOOPS, steps=1500, trials=0, failed=["y1"], repair=True, fail_at=10, repair_at=700)
    assert np.nanmax(run.expected_mse) > 1e70
    assert run.expected_mse[-1].mean() == pytest.approx(run.steady_mse)
    assert run.central_curve[-1] == pytest.approx(run.central_mse)


def test_a_sensor_that_is_down_stays_down_unless_its_failure_is_replayed():
    down = with_network(LOOPS).with_status(["y1"], "failed")
    assert [(phase.name, phase.failed) for phase in simulate(down, trials=0).phases] == [("as it stands", ("y1",))]
    what_if = simulate(LOOPS, trials=9, failed=["y1"], repair=True).to_dict()
    assert simulate(down, trials=9, repair=True).to_dict() == what_if
    assert simulate(down, trials=9, failed=["y1"], repair=recover(down).plan).to_dict() == what_if
    assert [phase.failed for phase in simulate(down, trials=0, failed=["y2"]).phases] == [("y1",), ("y1", "y2")]


@pytest.mark.parametrize("status", ["failed", "offline"])
def test_a_repair_that_was_applied_is_replayed_with_its_sensor_arriving_late(status):
    down = with_network(paper_shaped(6)).with_status(["y1"], status)
    mended = apply_plan(down, recover(down).plan)
    replayed, proposed = simulate(mended, trials=0, repair=True), simulate(down, trials=0, repair=True)
    assert [phase.added for phase in replayed.phases] == [phase.added for phase in proposed.phases]
    np.testing.assert_allclose(replayed.expected_mse, proposed.expected_mse, rtol=1e-9)


def test_a_failure_at_step_zero_meets_the_healthy_gains():
    run = simulate(LOOPS, trials=0, failed=["y2"], fail_at=0)
    assert [(phase.name, phase.redesigned) for phase in run.phases] == [("down", False)]
    assert run.steady_mse == simulate(LOOPS, trials=0, failed=["y2"]).steady_mse


def test_a_run_says_when_no_repair_exists():
    forbidden = replace(LOOPS, attributes=replace(LOOPS.attributes, allowed=np.zeros(4, dtype=bool)))
    run = simulate(forbidden, trials=0, failed=["y1"], repair=True)
    assert run.plan is None and not run.stable and "No repair exists" in run.notes[0]


def test_trials_still_run_where_the_exact_covariance_does_not_fit():
    random = np.random.default_rng(0)
    system = System.from_matrices(random.normal(0, 0.11, (56, 56)), np.eye(56))
    run = simulate(system, steps=40, trials=60)
    assert (run.exact, run.phases[0].gain, run.stable, run.steady_mse) == (False, "local", True, None)
    assert np.isnan(run.expected_mse).all()
    unaided = (
        np.trace(
            sum(
                np.linalg.matrix_power(system.A.toarray(), k) @ np.linalg.matrix_power(system.A.toarray(), k).T
                for k in range(40)
            )
        )
        * 0.0625
    )
    assert run.central_mse < run.simulated_mse[-10:].mean() < unaided


def test_progress_only_rises_and_can_cancel():
    seen = []
    simulate(LOOPS, failed=["y1"], repair=True, execution=Execution(lambda done, message: seen.append(done)))
    assert np.all(np.diff(seen) > -1e-12) and (seen[0], seen[-1]) == (0, 1)

    def cancel(done, message):
        if message == "Refining gains":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(LOOPS, execution=Execution(cancel))


def test_tables_come_from_the_json_and_mark_synthetic_weights():
    run = simulate(System.from_matrices(LOOPS.A != 0, LOOPS.H), steps=9, trials=5, offline=["y2"], repair=True)
    tables = run_tables(json.loads(json.dumps(run.to_dict())))
    assert all(table.equals(run.tables()[name]) and table["synthetic"].all() for name, table in tables.items())
    curves = tables["mse"].pivot(index="step", columns="sensor", values="expected_mse")
    np.testing.assert_array_equal(curves[list(run.sensors)], run.expected_mse)
    assert tables["phases"]["offline"].tolist() == ["", "y2", "y2"]
    assert len(tables["states"]) == 12


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 0}, "steps must be"),
        ({"trials": -1}, "trials must be"),
        ({"trials": 2.5}, "trials must be"),
        ({"seed": -1}, "seed must be"),
        ({"failed": ["y9"]}, "'y9' is not in the model"),
        ({"failed": ["y1"], "offline": ["y1"]}, "cannot both"),
        ({"offline": ["y1", "y2"]}, "no node is left"),
        ({"fail_at": 5}, "no sensor is down"),
        ({"failed": ["y1"], "fail_at": 100}, "ends at step 99"),
        ({"failed": ["y1"], "repair_at": 50}, "there is no repair"),
        ({"failed": ["y1"], "repair": True, "fail_at": 50, "repair_at": 50}, "must come after"),
        ({"failed": ["y1"], "repair": "yes"}, "True, False or a plan"),
        ({"steps": 10**9}, "At most 500,000 steps"),
        ({"trials": 10**12}, "At most 10,000,000"),
    ],
)
def test_bad_settings_are_refused_in_one_line(settings, message):
    with pytest.raises(InputError, match=message) as refusal:
        simulate(LOOPS, **settings)
    assert "\n" not in str(refusal.value)


def test_a_run_too_large_is_refused_with_a_size_that_fits():
    def sized(states, sensors):
        return System.from_matrices(eye_array(states), eye_array(sensors, states))

    with pytest.raises(InputError, match=r"GiB.*At most 49 sensors fit. Use the scaled gain"):
        simulate(sized(1000, 50), gain="local")
    with pytest.raises(InputError, match=r"GiB.*At most 49 sensors"):
        method_for(sized(1000, 50), "auto")
    assert method_for(sized(1000, 49), "auto") == "local"
    with pytest.raises(InputError, match=r"hears up to 1,000.*GiB"):
        simulate(replace(sized(1000, 1000), network=Network(hubs=np.ones(1000, dtype=bool))))
    with pytest.raises(InputError, match="at most 4,000 states"):
        simulate(sized(100_000, 5))
    with pytest.raises(InputError, match="no sensors"):
        simulate(System.from_matrices([[1]]))
