"""The smallest leak that shows, against dense algebra and EPANET, and the search for loggers against brute force."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import reobserve
from reobserve.analytics.arrays import NO_STATES, indices
from reobserve.analytics.covering.problem import Problem
from reobserve.analytics.execution import LOCAL
from reobserve.analytics.hydraulics import detection, loggers, uncertainty
from reobserve.analytics.hydraulics.coverage import LeakCoverage
from reobserve.benchmarks.leaks import agreement
from support.epanet import instruments


def watched(system):
    return LeakCoverage(system, system.sensors.device_of)


def loaded(network, **options):
    return reobserve.load(network, sensors=instruments(reobserve.load(network, time="static")), **options)


@pytest.fixture(scope="module")
def net3():
    return loaded("epanet:Net3", leak=60)


@pytest.fixture(scope="module")
def net2():
    return loaded("epanet:Net2", demand_noise=0.05, sensor_noise=0.05)


def by_dense_algebra(system):
    """The smallest leaks and the deviations, from the covariance of all the states."""
    M, H = system.balances.M.toarray(), system.H.toarray()
    driven = np.array([name.startswith(("demand", "level")) for name in system.states])
    X = np.eye(len(driven))[:, driven]
    X[~driven] = -np.linalg.solve(M[:, ~driven], M[:, driven])
    P = X @ np.diag(uncertainty.priors(system) ** 2) @ X.T
    inverse = np.linalg.inv(H @ P @ H.T + np.diag(uncertainty.sensor_noises(system) ** 2))
    S = (H * ~driven) @ X[:, [name.startswith("demand") for name in np.array(system.states)[driven]]]
    return 3 / np.sqrt(np.diag(S.T @ inverse @ S)), np.sqrt(abs(np.diag(P - P @ H.T @ inverse @ H @ P)))


@pytest.mark.parametrize("most_dense", [1000, 0])
def test_leaks_and_deviations_are_those_of_dense_algebra(net3, monkeypatch, most_dense):
    monkeypatch.setattr(detection, "MOST_DENSE", most_dense)
    now = watched(net3).with_sensors(np.array([net3.states.index("demand_203")], dtype=np.int32))
    leaks, deviations = by_dense_algebra(now.system)
    shows = leaks < uncertainty.total_demand(net3)
    assert now.leaks[shows] == pytest.approx(leaks[shows], rel=1e-5)
    assert np.isinf(now.leaks[~shows]).all()
    assert now.deviations == pytest.approx(deviations, rel=1e-4, abs=1e-4)


def test_one_inlet_meter_shows_three_deviations_of_the_total(tmp_path):
    (path := tmp_path / "a.inp").write_text(
        "[JUNCTIONS]\nA 0 30\nB 0 40\n[RESERVOIRS]\nR 90\n[PIPES]\nin R A 9 300 99\nab A B 9 300 99\n"
        "[OPTIONS]\nUnits LPS"
    )
    (sensors := tmp_path / "s.csv").write_text("sensor,type,location,noise\nF,flow,in,12\n")
    now = watched(reobserve.load(path, sensors=sensors, demand_noise=0.1))
    assert now.leaks == pytest.approx([39, 39])
    assert now.leak == 3.5
    assert np.isinf(now.without(0).leaks).all()


def test_gains_are_those_of_trying_each_site(net3):
    now = watched(net3)
    sites = indices(replace(now, system=replace(net3, meters="flow,pressure")).allowed)[::3]
    tried = [now.priority @ (now.covered_with(sites[at : at + 1]) & ~now.covered) for at in range(len(sites))]
    assert now.gains(sites, now.priority[None])[:, 0].tolist() == tried
    assert len(set(tried)) > 5


@pytest.mark.parametrize("seed", range(6))
def test_no_plan_beats_the_bound_and_a_proven_one_meets_it(net2, seed):
    random = np.random.default_rng(seed)
    now = watched(replace(net2, leak=float(np.quantile(watched(net2).leaks, 0.2))))
    sites = np.sort(random.choice(now.junctions, 9, replace=False))
    price = np.full(len(now.priority), np.inf)
    price[sites] = random.integers(1, 2 + seed % 2 * 2, len(sites))
    plans = [np.array(plan, dtype=np.int32) for size in range(4) for plan in combinations(sites, size)]
    problem = Problem(now, now.priority, price, budget=1.0 + seed % 3)
    values = np.array([problem.value(plan) for plan in plans])
    best = values[[problem.cost(plan) <= problem.budget for plan in plans]].max()
    found = now.shortcut(problem, 30, LOCAL)
    assert problem.cost(found.states) <= problem.budget
    assert best - 1 <= problem.value(found.states) <= best <= found.bound
    assert found.proven == (problem.value(found.states) == found.bound)

    problem = Problem(now, now.priority * now.covered_with(plans[values.argmax()]), price)
    cheapest = min(problem.cost(plan) for plan in plans if problem.solves(plan))
    found = now.shortcut(problem, 30, LOCAL)
    assert problem.solves(found.states)
    assert found.bound <= cheapest
    assert found.proven == (problem.cost(found.states) == found.bound)


def test_a_sample_of_sites_gives_a_sound_plan_and_no_proof(net2, monkeypatch):
    monkeypatch.setattr(loggers, "MOST_PAIRS", 100)
    now = watched(replace(net2, leak=float(np.quantile(watched(net2).leaks, 0.2))))
    problem = Problem(now, now.priority * now.covered_with(now.junctions[::2]), np.where(now.allowed, 1, np.inf))
    found = now.shortcut(problem, 30, LOCAL)
    assert not problem.solves(NO_STATES)
    assert problem.solves(found.states)
    assert not found.proven


def test_in_epanet_the_test_catches_leaks_and_seldom_alarms():
    found = agreement("epanet:L-TOWN", 20, 100)
    assert found.gauge_error < 0.03
    assert found.caught >= 0.97
    assert found.alarms < 0.01


def test_a_second_new_gauge_on_a_junction_is_only_a_spare(net2):
    """The two would share their error, which is mostly the model's."""
    now = watched(net2)
    site = indices(now.allowed)[5:6]
    once, twice = (now.with_sensors(np.repeat(site, count)) for count in (1, 2))
    assert np.array_equal(once.leaks, twice.leaks) and (once.leaks < now.leaks).any()
    assert np.array_equal(twice.without(now.devices).leaks, once.leaks)
    assert not once.gains(site, now.priority[None]).any() and not once.benefits(site, twice).any()


def test_the_curve_ends_with_the_gauge_that_is_missed_least():
    """No gauge covers anything here by itself, so the greedy order says nothing."""
    sensors = pd.DataFrame({"tag": list("ABCDE"), "type": ["flow"] * 3 + ["level", "pressure"]})
    sensors["location"] = ["p227", "p235", "PUMP_1", "T1", "n229"]
    found = reobserve.place(reobserve.load("epanet:L-TOWN", sensors=sensors, leak=5), budget=10)
    now, states = watched(found.system), np.array([found.system.states.index(each) for each in found.plan.add])
    assert found.curve[1].coverage == found.coverage.before and found.curve[10].coverage == found.coverage.after
    assert found.curve[9].coverage == max(now.share_with(np.delete(states, at)) for at in range(10))
    assert len({point.state for point in found.curve}) == len(found.curve)
