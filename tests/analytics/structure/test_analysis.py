import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.analytics.labelling import label
from reobserve.analytics.model.labels import LOST_REASONS
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.repair.plan import apply_plan
from reobserve.analytics.repair.recovery import recover
from support.generators import from_edges, observable_system, positions, random_system, shuffled, some
from support.oracles import Exact, rank


@pytest.mark.slow
def test_verdict_lost_states_and_classes_equal_the_exact_rank(random, both_kernels):
    verdicts = []
    for _ in range(300):
        system = random_system(random)
        system = system.with_status(some(system.sensors.names, random, 0.2), "failed")
        analysis, exact = analyze(system), Exact(system)
        verdicts.append(analysis.observable)
        assert analysis.observable == exact.observable()
        assert analysis.unmatched == exact.n - rank(exact.A)
        assert positions(system, analysis.rank_deficient) == exact.deficient()
        assert positions(system, analysis.unreached) == exact.unreached()
        assert positions(system, analysis.lost_states) == exact.lost()
        parents = exact.parent_states()
        for index, sensor in enumerate(analysis.sensors):
            less_rank = exact.deficit(without=[index]) > exact.deficit()
            less_reach = set(exact.unreached([index])) & set(parents) > set(exact.unreached()) & set(parents)
            assert sensor.critical == (less_rank or less_reach)
            assert sensor.beta == bool(exact.H[index, parents].any())
    assert 50 < sum(verdicts) < 250


def test_minimum_sensors_equals_brute_force(random, both_kernels):
    for _ in range(150):
        system = random_system(random, 7, 0)
        assert analyze(system).minimum_sensors == Exact(system).cheapest(len, range(len(system.states)))


def test_hubs_are_the_first_smallest_set_with_the_full_rank(random):
    for _ in range(150):
        system = random_system(random)
        exact, everyone = Exact(system), range(len(system.sensors))
        sets = (hubs for size in range(len(everyone) + 1) for hubs in combinations(everyone, size))
        first = next(hubs for hubs in sets if exact.deficit(without=set(everyone) - set(hubs)) == exact.deficit())
        assert tuple(index for index, sensor in enumerate(analyze(system).sensors) if sensor.alpha) == first


def test_given_hubs_are_kept():
    system = from_edges([(0, 2), (1, 2), (2, 2)], [0, 1, 2])
    given = replace(system, network=Network(hubs=np.array([False, True, True])))
    assert [sensor.alpha for sensor in analyze(given).sensors] == [False, True, True]


def test_a_contraction_is_a_circuit_through_its_state(random):
    """Algorithm 1's set is minimally dependent: its columns lack one of full rank, and any fewer do not."""
    sizes = []
    for _ in range(150):
        system = random_system(random, 9, 0)
        analysis, exact = analyze(system), Exact(system)
        assert len(analysis.unmatched_states) == analysis.unmatched
        for state, name in enumerate(system.states):
            members = positions(system, analysis.contraction(name))
            assert (state in members) == (state in exact.deficient()) == bool(members)
            for left_out in members:
                assert rank(exact.A[:, [other for other in members if other != left_out]]) == len(members) - 1
            assert not members or rank(exact.A[:, members]) == len(members) - 1
            sizes.append(len(members))
    assert max(sizes) > 3
    with pytest.raises(InputError, match="Did you mean 'x1'"):
        analysis.contraction("X1")


def test_labels_name_each_class_by_its_first_state(random):
    for _ in range(100):
        system = random_system(random, 12)
        labels, exact, names = label(system), Exact(system), system.states
        paths, bare = exact.paths(), Exact(System.from_matrices(system.A.toarray() != 0))
        loose = np.isin(range(exact.n), bare.deficient())
        linked = ((exact.A != 0) & loose).T @ ((exact.A != 0) & loose) | np.diag(loose)
        for _ in range(4):
            linked = linked @ linked
        for state in range(exact.n):
            first = min(names[other] for other in np.flatnonzero(paths[state] & paths[:, state]))
            assert names[labels.scc[state]] == first
            assert labels.parent_scc[state] == (labels.scc[state] if state in exact.parent_states() else -1)
            contraction = names[labels.contraction[state]] if labels.contraction[state] >= 0 else None
            assert contraction == min((names[other] for other in np.flatnonzero(linked[state])), default=None)
        reasons = [LOST_REASONS[code] or "" for code in labels.lost]
        assert [state for state, reason in enumerate(reasons) if "unreached" in reason] == exact.unreached()
        assert [state for state, reason in enumerate(reasons) if "rank" in reason] == exact.deficient()


def test_each_sensor_that_is_down_gets_its_own_replacements():
    system = from_edges([(0, 1), (1, 0), (2, 3), (3, 4), (4, 2)], [0, 2])
    assert label(system).replaceable_by == {}
    assert label(system.with_status(["y0"], "failed")).replaceable_by == {"y0": ("1", "0")}
    both = label(system.with_status(["y0", "y2"], "failed"))
    assert both.replaceable_by == {"y0": ("1", "0"), "y2": ("3", "4", "2")}


@pytest.mark.slow
def test_results_depend_neither_on_row_order_nor_on_earlier_calls(random):
    for _ in range(100):
        system = observable_system(random, most_states=14)
        failed = some(system.sensors.names, random, 0.6)
        first, second = shuffled(system, random), shuffled(system, random)
        recover(second, some(system.sensors.names, random))
        assert analyze(first).to_dict() == analyze(second).to_dict()
        assert recover(first, failed).to_dict() == recover(second, failed).to_dict()
        json.dumps([analyze(first).to_dict(), recover(first, failed).to_dict()], allow_nan=False)


def test_a_replacement_is_spare_once_its_original_works_again():
    recovery = recover(from_edges([(0, 1), (1, 0), (1, 2), (2, 1), (2, 2)], [0]), ["y0"])
    repaired = apply_plan(recovery.system, recovery.plan)
    assert analyze(repaired).spare == ()
    assert analyze(repaired.with_status(["y0"], "working")).spare == ("S-1",)

    again = recover(repaired, ["S-1"])
    assert [(sensor.name, sensor.replaces) for sensor in again.plan.sensors] == [("S-2", "S-1")]
    assert analyze(apply_plan(again.system, again.plan).with_status(["y0"], "working")).spare == ("S-2",)


def test_the_spare_sensors_can_all_go_together(random):
    spares = 0
    for _ in range(100):
        system = observable_system(random)
        failed = some(system.sensors.names, random, 0.7)
        recovery = recover(system, failed)
        back = apply_plan(recovery.system, recovery.plan).with_status(some(failed, random, 0.7), "working")
        spare = analyze(back).spare
        spares += len(spare)
        assert Exact(back.with_status(spare, "failed")).observable()
    assert spares > 30
