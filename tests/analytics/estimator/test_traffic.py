"""Traffic plans, against `simulate`, a count by hand and a search of every set of links."""

import json
from dataclasses import replace
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.design import design
from reobserve.analytics.estimator.simulation import simulate
from reobserve.analytics.estimator.traffic import plan_traffic
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.ingest.reader import read_system
from support.estimation import paper_shaped
from support.records import chain

EXAMPLES = Path(__file__).parents[3] / "examples"


def simulated_ratio(system, plan, gain):
    run = simulate(apply_plan(system, plan), gain=gain, steps=1, trials=0)
    return run.steady_mse / run.central_mse


@pytest.mark.parametrize("gain", ["auto", "one-step", "local"])
def test_every_point_is_what_simulate_gives(gain):
    system = read_system(EXAMPLES / "paper" / "system.toml")
    found = plan_traffic(system, 1.1, gain=gain)
    assert found.reached and found.ratio <= 1.1 < found.present.ratio
    for point in found.curve:
        assert point.ratio == pytest.approx(simulated_ratio(system, point.plan, gain), rel=1e-9)
    # A ring of three, and one hub that sends to two.
    assert (found.present.messages, found.all_to_all) == (5, 9)
    assert found.messages == 5 + 2 * len(found.plan.promote) + len(found.plan.share_measurement)
    result = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert result == found.to_dict() and Plan.from_dict(result["plan"]) == found.plan


def test_the_39_bus_grid_reaches_twice_the_centralised_error_with_few_messages():
    system, seen = read_system(EXAMPLES / "grid39" / "system.toml"), []
    found = plan_traffic(system, 2, gain="one-step", execution=Execution(lambda done, _: seen.append(done)))
    assert found.reached and found.present.messages == 10 and found.all_to_all == 100
    assert found.messages < 25
    assert found.ratio == pytest.approx(simulated_ratio(system, found.plan, "one-step"), rel=1e-9)
    assert seen[-1] == 1 and np.diff(seen).min() > -0.05


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_is_within_one_link_of_the_smallest(seed):
    system = paper_shaped(seed)
    present = design(system, "one-step")
    target = 1 + (present.steady_mse / present.central_mse - 1) / 2
    found = plan_traffic(system, target, gain="one-step")
    missing = [link for link in permutations(system.sensors.names, 2) if link[0] != "y1"]
    assert found.reached
    for links in combinations(missing, max(0, found.messages - found.present.messages - 2)):
        other = design(apply_plan(system, Plan(share_measurement=links)), "one-step")
        assert other.steady_mse / other.central_mse > target


def test_a_target_that_is_met_needs_no_plan_and_a_target_of_1_makes_hubs():
    met, exact = plan_traffic(chain(), 5), plan_traffic(chain(), 1)
    assert met.reached and met.plan.empty and "met already" in met.verdict
    assert [point.messages for point in met.curve] == [3, 9] and met.screened[-1] == (9, pytest.approx(1))
    assert exact.reached and exact.plan == Plan(promote=("y1", "y2", "y3")) and exact.messages == exact.all_to_all
    alone = plan_traffic(System.from_matrices([[1.0]], [[1]]), 1)
    assert alone.reached and alone.plan.empty and alone.all_to_all == 0


@pytest.mark.parametrize(("status", "all_to_all"), [("failed", 3 + 2 * 2), ("offline", 2 + 2)])
def test_a_sensor_that_is_down_sends_no_measurement(status, all_to_all):
    system = chain().with_status(["y1"], status)
    found = plan_traffic(system, 1)
    assert found.plan == Plan(promote=("y2", "y3")) and found.all_to_all == found.messages == all_to_all


def test_an_unstable_network_gets_the_links_that_it_lacks():
    system = System.from_matrices(np.diag([3.0, 0.5, 0.5]), np.eye(3))
    system = replace(system, network=Network(np.zeros(3, dtype=bool), csr_array(np.eye(3))))
    found = plan_traffic(system, 2)
    assert found.present.ratio is None and "against an unbounded error" in found.verdict
    assert found.reached and found.plan == Plan(promote=("y1",))
    json.dumps(found.to_dict(), allow_nan=False)


def test_a_gain_that_only_stabilises_may_miss_the_target():
    found = plan_traffic(System.from_matrices([[1.1, 0.2], [0, 0.9]], np.eye(2)), 1, gain="lmi")
    assert not found.reached and "does not reach 1 ×" in found.verdict
    assert found.ratio == min(point.ratio for point in found.curve)


@pytest.mark.parametrize("target", [0.5, float("nan"), float("inf"), "2", True])
def test_a_bad_target_is_refused(target):
    with pytest.raises(InputError, match="1 or more"):
        plan_traffic(chain(), target)


def test_what_sharing_cannot_help_or_is_too_large_is_refused():
    with pytest.raises(InputError, match="sees x1 drift"):
        plan_traffic(System.from_matrices(np.diag([1.0, 0.5]), [[0, 1]]))
    with pytest.raises(InputError, match="has 5,000 × 3"):
        plan_traffic(System.from_matrices(eye_array(5_000), eye_array(3, 5_000)))
    with pytest.raises(InputError, match="no sensors"):
        plan_traffic(System.from_matrices([[0.5]]))
