from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.sparse import block_diag
from scipy.sparse.csgraph import connected_components

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.placement import place
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.repair.recovery import recover
from support.generators import from_edges, observable_system, positions, random_system, some, with_random_network
from support.oracles import Exact


def test_a_sensor_that_is_both_alpha_and_beta_has_no_equivalent():
    """The paper offers state 0, from the sensor's contraction, which leaves the parent SCC unread."""
    recovery = recover(from_edges([(0, 1), (1, 1), (2, 1), (2, 3)], [1, 3]), ["y1"])
    assert [(option.state, option.same_site) for option in recovery.options] == [("1", True)]
    assert recovery.plan.add == ("1",) and recovery.no_equivalent == ("y1",)
    assert not Exact(recovery.system).observable([0])


def test_the_papers_contraction_offers_wrong_states_and_misses_a_right_one():
    recovery = recover(from_edges([(0, 1), (1, 1), (3, 1), (0, 2), (2, 2), (1, 3)], [3, 2]), ["y3"])
    assert [option.state for option in recovery.options] == ["1", "3"]
    assert [state for state in range(4) if Exact(recovery.system).observable([state])] == [1, 3]
    assert recovery.plan.add == ("1",) and recovery.no_equivalent == ()


def test_options_are_explained_in_the_papers_terms():
    beta = recover(from_edges([(0, 0), (0, 1), (1, 2), (2, 1)], [1]), ["y1"])
    assert [(option.state, option.why, option.same_parent_scc) for option in beta.options] == [
        ("2", "same parent SCC", True),
        ("1", "site of the sensor that is down", True),
    ]
    alpha = recover(from_edges([(0, 2), (1, 2), (2, 3), (3, 3)], [0, 3, 2]), ["y0"])
    assert [(option.state, option.why, option.same_contraction) for option in alpha.options] == [
        ("1", "same contraction", True),
        ("0", "site of the sensor that is down", True),
    ]


def test_options_and_plans_equal_brute_force(random, both_kernels):
    sizes = []
    for _ in range(450):
        system = observable_system(random, most_states=7) if random.random() < 0.7 else random_system(random, 7)
        failed, forbidden = some(system.sensors.names, random, 0.5), some(system.states, random, 0.12)
        cost = random.choice([0, 1, 1, 2, 3.5, 7], len(system.states))
        reuse = random.random() < 0.5
        recovery = recover(
            system, failed, costs=dict(zip(system.states, cost, strict=True)), forbidden=forbidden, reuse_sites=reuse
        )
        exact = Exact(recovery.system)
        allowed = [state for state, name in enumerate(system.states) if name not in forbidden]
        site = exact.H[~exact.working].any(axis=0)

        def price(states, site=site, cost=cost, reuse=reuse):
            return site[list(states)].sum() * (not reuse), cost[list(states)].sum()

        options = positions(system, [option.state for option in recovery.options])
        assert sorted(options) == [state for state in allowed if not exact.observable() and exact.observable([state])]
        assert [price([state]) for state in options] == sorted(price([state]) for state in options)
        assert [option.same_site for option in recovery.options] == site[options].tolist()
        best = exact.cheapest(price, allowed)
        assert (recovery.plan is None) == (best is None)
        if recovery.plan is not None:
            added = positions(system, recovery.plan.add)
            assert price(added) == best and recovery.plan.cost == best[1]
            assert set(added) <= set(allowed) and exact.observable(added)
        sizes.append(recovery.plan and len(recovery.plan.add))
    assert sizes.count(None) > 10 and sum(size > 2 for size in sizes if size) > 20


def assignment_cost(A, cost):
    """The cheapest placement as one dense assignment problem."""
    count, scc = connected_components(A, connection="strong")
    targets, sources = A.nonzero()
    parents = np.setdiff1d(range(count), scc[sources[scc[sources] != scc[targets]]])
    floors = [cost[scc == parent].min() for parent in parents]
    shared = [np.where(scc == parent, cost - floor, np.inf) for parent, floor in zip(parents, floors, strict=True)]
    table = np.vstack([np.where(A, 0, np.inf), np.where(np.eye(len(A)), cost, np.inf), shared])
    return table[linear_sum_assignment(table)].sum() + sum(floors)


def test_placement_with_many_coupled_sccs_equals_the_dense_assignment(random, both_kernels):
    for _ in range(60):
        stars = [np.add.outer(hub, hub) == 1 for hub in (np.eye(k, dtype=int)[0] for k in random.integers(2, 5, 8))]
        A = block_diag([*stars, np.zeros((10, 10))]).toarray() != 0
        A[:, -10:] = random.random((len(A), 10)) < 0.07
        A[:, :-10] |= random.random((len(A), len(A) - 10)) < random.choice([0, 0.004])
        cost = random.integers(0, 9, len(A)) if random.random() < 0.5 else random.random(len(A))
        system = System.from_matrices(A)
        placement = place(system, costs=dict(zip(system.states, cost.tolist(), strict=True)))
        assert placement.plan.cost == pytest.approx(assignment_cost(A, cost)) and placement.proven_minimal
        assert Exact(system).observable(positions(system, placement.plan.add))


@pytest.mark.parametrize("network", ["designed", "given"])
def test_after_any_applied_plan_every_node_can_observe(random, network):
    kinds = set()
    for _ in range(120):
        system = observable_system(random, most_states=6, most_sensors=3)
        system = with_random_network(system, random) if network == "given" else system
        for _ in range(2):
            names = system.sensors.names
            recovery = recover(system, some(names, random, 0.3), offline=some(names, random, 0.25))
            plan = recovery.plan
            assert plan.empty == recovery.distributed_observable and Plan.from_dict(plan.to_dict()) == plan
            assert bool(plan.describe()) != plan.empty
            system = apply_plan(recovery.system, plan)
            assert Exact(system).distributed() and analyze(system).distributed_observable
            assert np.allclose(system.network.W.sum(axis=1), 1)
            kinds |= {kind for kind, value in vars(plan).items() if value}
    assert kinds >= {"sensors", "promote", "share_prediction"}


def test_a_surviving_sensor_is_promoted_and_nothing_is_bought():
    system = from_edges([(0, 2), (1, 2), (2, 3)], [0, 1, 3])
    assert [sensor.alpha for sensor in analyze(system).sensors] == [True, False, True]
    recovery = recover(system, ["y0"])
    assert recovery.observable and not recovery.distributed_observable
    assert recovery.plan == Plan(promote=("y1",))


def test_an_offline_node_on_a_ring_takes_one_link():
    system = System.from_matrices(np.ones((2, 2), dtype=bool), np.ones((5, 2), dtype=bool))
    assert recover(system, offline=["y3"]).plan == Plan(share_prediction=(("y2", "y4"),))
    assert recover(system, ["y3"]).plan.empty


def test_a_new_sensor_takes_the_links_role_and_noise_of_the_one_it_replaces():
    system = from_edges([(0, 2), (1, 2), (2, 3), (3, 3)], [0, 2, 3])
    system = replace(system, sensors=replace(system.sensors, noise=np.array([0.1, 0.2, 0.3])))
    recovery = recover(system, offline=["y0"])
    repaired = apply_plan(recovery.system, recovery.plan)
    old, new = (repaired.sensors.names.index(name) for name in ("y0", "S-1"))
    links = (repaired.network.W.toarray() > 0) & ~np.eye(4, dtype=bool)
    assert np.array_equal(links[old], links[new]) and np.array_equal(links[:, old], links[:, new])
    assert repaired.network.hubs[new] and repaired.sensors.noise[new] == 0.1
    assert (repaired.sensors.status[old], repaired.sensors.replaces[new]) == ("offline", "y0")


def test_a_chosen_option_becomes_the_plan():
    recovery = recover(from_edges([(0, 1), (1, 2), (2, 0), (3, 0), (3, 3)], [0]), ["y0"], forbidden=["1"])
    assert recovery.plan_with("0").sensors[0].same_site
    with pytest.raises(InputError, match=r"on '3' does not restore observability\. The best options are 2 and 0"):
        recovery.plan_with("3")
    with pytest.raises(InputError, match="'1' is forbidden"):
        recovery.plan_with("1")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"failed": ["Y0"]}, "sensor 'Y0' is not in the model. Did you mean 'y0'"),
        ({"costs": {"1": -1}}, "cost of state '1' is -1"),
        ({"costs": {"1": float("nan")}}, "cost of state '1' is nan"),
        ({"costs": {"1": "2"}}, "cost of state '1' is '2'"),
        ({"forbidden": ["9"]}, "state '9' is not in the model"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        recover(from_edges([(0, 1)], [0]), **arguments)


def test_a_recovery_takes_a_plan_of_ones_own():
    recovery = recover(System.from_matrices([[0, 1], [1, 0]], [[1, 0]]), ["y1"])
    mine = replace(recovery, plan=Plan(), warnings=("Mine.",))
    assert mine.to_dict()["plan"]["add"] == [] and mine.warnings == ("Mine.",) and mine.errors == recovery.errors
    assert recovery.plan.add == ("x2",) and mine.choosing("x1").plan.add == ("x1",)
