"""What a partial substitute leaves dark."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import reobserve
from reobserve import InputError, System, analyze, apply_plan, recover
from reobserve.analytics.repair.retirement import accepting_loss, retired

MAINS = nx.DiGraph([("plant", "a"), ("a", "b"), ("b", "c"), ("c", "d"), ("plant", "spur"), ("e", "f")])


def substituted(system, sensor, state):
    found = recover(system, [sensor]).substituting(state)
    return apply_plan(found.system, found.restore)


@pytest.fixture
def partial():
    sensors = pd.DataFrame({"sensor": ["S1", "S2"], "state": ["d", "f"]})
    return substituted(reobserve.load(MAINS, sensors=sensors), "S1", "b")


def test_a_partial_repair_stays_partial_and_the_released_answers_stay_as_they_were(partial):
    found = recover(partial)
    assert (found.still_lost, found.partly_replaced) == (("c", "d"), ("S1",))
    assert (found.newly_lost, found.blind_spots, found.incident) == ((), ("c", "d", "spur"), False)
    assert found.restore.empty and not found.substitutes
    assert [(site.state, site.restores) for site in found.remainder.substitutes] == [("d", 2), ("c", 1)]
    (sensor,) = found.remainder.restore.sensors
    assert (sensor.state, sensor.replaces, sensor.same_site) == ("d", "S1", True)
    assert found.remainder.restore == recover(partial, still_lost=True).restore
    assert recover(partial, forbidden=["d"]).remainder.restore is None
    assert recover(apply_plan(partial, found.remainder.restore)).remainder is None


def test_an_acceptance_is_of_one_sensor_and_lapses_with_its_repair(partial):
    both = substituted(partial, "S2", "e")
    assert analyze(both).partly_replaced == ("S1", "S2")
    accepted, sensors, states = accepting_loss(both, ["S1"])
    assert (sensors, states, analyze(accepted).still_lost) == (("S1",), ("c", "d"), ("f",))
    assert accepting_loss(both)[1:] == (("S1", "S2"), ("c", "d", "f"))
    failed_again = accepted.with_status(["S1"], "working").with_status(["S1"], "failed")
    replaced_again = substituted(retired(accepted, ["S-b"])[0], "S1", "b")
    assert analyze(failed_again).still_lost == analyze(replaced_again).still_lost == ("c", "d", "f")
    with pytest.raises(InputError, match="What is still lost is that of S1"):
        accepting_loss(partial, ["S2"])
    with pytest.raises(InputError, match="once a substitute stands in"):
        accepting_loss(partial.with_status(["S1"], "working").with_status(["S2"], "failed"))


@pytest.mark.parametrize("seed", range(30))
def test_nothing_that_was_covered_goes_dark_without_being_named(seed):
    """With a self-loop on each state, covered means having a path to a working sensor."""
    random = np.random.default_rng(seed)
    A = (random.random((12, 12)) < 0.1) | np.eye(12, dtype=bool)
    system = System.from_matrices(A, np.eye(12, dtype=bool)[random.choice(12, 3, replace=False)])
    graph = nx.relabel_nodes(nx.DiGraph(A.T), dict(enumerate(system.states)))

    def covered(system):
        read = (system.states[at] for at in system.H[np.flatnonzero(system.sensors.working)].indices)
        return {state for site in read for state in nx.ancestors(graph, site) | {site}}

    ever = covered(system)
    for _ in range(4):
        working = np.array(system.sensors.names)[system.sensors.working].tolist()
        found = recover(system, working and [working[random.integers(len(working))]])
        system = found.system
        if found.substitutes and random.random() < 0.8:
            system = apply_plan(system, found.substituting(found.substitutes[-1].state).restore)
        ever, verdict = ever | covered(system), analyze(system)
        assert sorted(verdict.newly_lost + verdict.still_lost) == sorted(ever - covered(system))


def test_a_new_sensor_joins_no_device():
    chain = nx.DiGraph([("a", "d"), ("a", "a"), ("d", "d")])
    system = reobserve.load(chain, sensors=pd.DataFrame({"sensor": ["T1"], "state": ["d"], "device": ["S-d"]}))
    placed = apply_plan(system, reobserve.place(system, robust=True).plan)
    assert placed.sensors.names == ("T1", "S-d-2") and analyze(placed).essential == ()


def test_a_complete_repair_closes_the_incident_though_it_would_cover_more_beside_the_dead(tmp_path):
    """a + u + v = 0 and p + u + w = 0. Meters on u and v win back a, and with the dead one on p they would give w."""
    streams = {"balance": list("111222"), "state": list("auvpuw"), "coefficient": 1}
    pd.DataFrame(streams).to_csv(tmp_path / "plant.csv", index=False)
    meters = pd.DataFrame({"sensor": ["A1", "A2", "P"], "state": ["a", "a", "p"]})
    states = pd.DataFrame({"state": ["p"], "priority": [0]})
    system = reobserve.load(tmp_path / "plant.csv", sensors=meters, states=states)
    found = recover(system, ["A1", "A2", "P"], forbidden=["a"])
    assert (found.newly_lost, found.restore.add) == (("a",), ("u", "v"))
    repaired = apply_plan(found.system, found.restore)
    reobserve.export(repaired, tmp_path / "saved")
    for each in map(analyze, (repaired, reobserve.load(tmp_path / "saved"))):
        assert (each.incident, each.still_lost, each.blind_spots) == (False, (), ("w",))
    assert analyze(repaired.with_status(["S-v"], "failed")).newly_lost == ("a", "v")
    assert analyze(retired(repaired, ["S-u", "S-v"])[0]).newly_lost == ("a",)
