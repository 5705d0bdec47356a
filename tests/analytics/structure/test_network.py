from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import csr_array

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.repair.plan import apply_plan
from reobserve.analytics.repair.recovery import recover
from reobserve.analytics.structure.connectivity import connecting_links, weak_points
from reobserve.analytics.structure.network import fusion, with_network
from reobserve.analytics.structure.weights import checked_weights, is_singular
from support.generators import observable_system, some, with_random_network
from support.oracles import Exact


def with_links(pattern):
    count = len(pattern)
    system = System.from_matrices(np.eye(count, dtype=bool), np.eye(count, dtype=bool))
    return with_network(replace(system, network=Network(W=csr_array(np.where(pattern, np.nan, 0)))))


@pytest.mark.slow
def test_distributed_verdict_equals_the_exact_rank(random):
    verdicts = []
    while len(verdicts) < 200:
        system = with_random_network(observable_system(random, most_states=6, most_sensors=3), random)
        names = system.sensors.names
        system = system.with_status(some(names, random, 0.1), "failed").with_status(some(names, random, 0.1), "offline")
        analysis = analyze(system)
        if not any("predictions" in problem for problem in analysis.network_problems):
            assert analysis.distributed_observable == Exact(system).distributed()
            verdicts.append((analysis.observable, analysis.distributed_observable))
    assert min(map(verdicts.count, [(True, True), (True, False), (False, False)])) > 10


def test_a_designed_network_is_observable_with_its_own_weights(random):
    for _ in range(100):
        system = replace(observable_system(random, most_states=6, most_sensors=4), network=Network())
        system = system.with_status(some(system.sensors.names, random, 0.15), "offline")
        analysis = analyze(system)
        W = fusion(analysis.system).W.toarray()
        assert analysis.system.network.designed == {"hubs", "links", "weights"}
        assert np.allclose(W.sum(axis=1), 1) and np.all(np.diag(W) > 0)
        assert analysis.distributed_observable == analysis.observable == Exact(analysis.system).distributed()


def test_uniform_weights_on_an_even_ring_are_singular_and_the_plan_mends_them():
    system = System.from_matrices(np.ones((2, 2), dtype=bool), [[True, False]] * 4)
    ring = csr_array((np.eye(4) + np.roll(np.eye(4), 1, axis=0)) / 2)
    recovery = recover(replace(system, network=Network(W=ring)))
    assert recovery.observable and recovery.network_problems == ("the prediction weights W are singular",)
    assert not Exact(recovery.system).distributed()
    assert recovery.plan.reweight and not recovery.plan.add
    assert Exact(apply_plan(recovery.system, recovery.plan)).distributed()


@pytest.mark.parametrize("count", [600, 601])
def test_a_large_uniform_ring_is_singular_only_when_even(count):
    assert is_singular(csr_array((np.eye(count) + np.roll(np.eye(count), 1, axis=0)) / 2)) == (count % 2 == 0)


@pytest.mark.parametrize(
    ("W", "cause"),
    [
        ([[0.5, 0.6], [0.5, 0.5]], "into sensor 'a' add up to 1.1"),
        ([[1, 0], [1, 0]], "'b' gives its own prediction no weight"),
        ([[1, 0], [-0.5, 1.5]], "into sensor 'b' has no positive weight"),
    ],
)
def test_bad_weights_are_refused_by_name(W, cause):
    with pytest.raises(InputError, match=cause):
        checked_weights(csr_array(np.array(W, dtype=float)), "ab")


def test_rounded_weights_are_scaled_to_one():
    assert np.allclose(checked_weights(csr_array(np.full((3, 3), 0.33)), "abc").toarray(), 1 / 3)


def test_connecting_links_meet_the_lower_bound(random):
    for _ in range(400):
        count = random.integers(1, 14)
        pattern = random.random((count, count)) < random.uniform(0, 2.5) / count
        graph = nx.from_numpy_array(pattern.T, create_using=nx.DiGraph)
        parts = nx.condensation(graph)
        ends = [sum(degree == 0 for _, degree in degrees) for degrees in (parts.in_degree, parts.out_degree)]
        links = connecting_links(with_links(pattern).network.W)
        graph.add_edges_from(links)
        assert nx.is_strongly_connected(graph)
        assert len(links) == (max(ends) if len(parts) > 1 else 0)


def test_weak_points_equal_removing_each_in_turn(random):
    count_parts = nx.number_strongly_connected_components
    for _ in range(200):
        count = random.integers(1, 9)
        pattern = (random.random((count, count)) < random.uniform(0.15, 0.6)) & ~np.eye(count, dtype=bool)
        graph = nx.DiGraph([(f"y{source + 1}", f"y{target + 1}") for target, source in np.argwhere(pattern)])
        whole, weak = count_parts(graph), weak_points(with_links(pattern))
        assert set(weak.nodes) == {n for n in graph if count_parts(nx.restricted_view(graph, [n], [])) > whole}
        assert set(weak.links) == {e for e in graph.edges if count_parts(nx.restricted_view(graph, [], [e])) > whole}
