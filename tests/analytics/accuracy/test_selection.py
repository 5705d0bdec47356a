from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import reobserve
from reobserve.analytics.accuracy import benefits as scoring
from reobserve.analytics.accuracy import selection
from reobserve.analytics.accuracy.benefits import Aim, benefits
from reobserve.analytics.accuracy.selection import select
from reobserve.analytics.accuracy.solution import solve
from reobserve.analytics.model.system import System
from support.estimation import with_sensors_on

VARIANCE = 0.09


def drawn(seed):
    random = np.random.default_rng(seed)
    n = random.integers(6, 10)
    A = random.standard_normal((n, n)) * (random.random((n, n)) < 0.3) + np.diag(random.random(n))
    A *= random.uniform(0.8, 0.99) / np.abs(np.linalg.eigvals(A)).max()
    system = System.from_matrices(A, np.eye(1, n), process_noise=random.uniform(0.1, 1, n), sensor_noise=0.3)
    system = replace(system, attributes=replace(system.attributes, priority=random.choice([0.0, 1, 1, 3], n)))
    return system, random.choice([1.0, 1, 2, 3], n) if seed % 2 else np.ones(n), random.integers(2, 5)


def log_variances(system, states):
    H = np.vstack([system.H.toarray(), np.eye(len(system.states))[list(states)]])
    R = VARIANCE * np.eye(len(H))
    P = solve_discrete_are(system.A.toarray().T, H.T, np.diag(system.attributes.noise**2), R)
    return system.attributes.priority @ np.log(np.diag(P - P @ H.T @ np.linalg.solve(H @ P @ H.T + R, H @ P)))


@pytest.mark.parametrize("seed", range(8))
def test_a_budget_gains_what_brute_force_gains(seed, monkeypatch):
    system, costs, budget = drawn(seed)
    states, start = np.arange(len(costs)), log_variances(system, [])
    choices = (list(each) for size in range(budget + 1) for each in combinations(states, size))
    most = max(start - log_variances(system, each) for each in choices if costs[each].sum() <= budget)
    full = select(system, states, costs, budget, np.full(len(costs), 0.3))
    monkeypatch.setattr(selection, "_MOST_CHOICES", 0)
    local = select(system, states, costs, budget, np.full(len(costs), 0.3))
    assert (full.proven, local.proven) == (True, False)
    assert start - log_variances(system, full.states) == pytest.approx(most, abs=1e-5)
    assert start - log_variances(system, local.states) >= 0.95 * most
    assert costs[local.states].sum() <= budget
    curve = [log_variances(system, local.states[:count]) for count in range(len(local.states) + 1)]
    assert 2 * np.log(local.deviations) @ system.attributes.priority == pytest.approx(curve)


def test_a_mode_that_drifts_is_bounded_first():
    grid = reobserve.load("matpower:case118")
    grid = with_sensors_on(grid, [grid.states.index("frequency_10")])
    found = select(grid, np.arange(172), np.ones(172), 2, np.full(172, 0.3))
    assert grid.states[found.states[0]].startswith("angle")
    assert np.isinf(found.deviations).sum(axis=1).tolist() == [118, 0, 0]


def test_screening_finds_the_best_place_in_a_real_grid(monkeypatch):
    grid = with_sensors_on(reobserve.load("matpower:case118"), range(0, 118, 12))
    known, states = solve(grid), np.arange(172)
    screened = benefits(Aim(grid, known, np.full(172, 0.3)), states)
    monkeypatch.setattr(scoring, "_ALL_WORK", np.inf)
    solved = benefits(Aim(grid, known, np.full(172, 0.3)), states)
    assert solved.exact.all() and screened.exact.sum() == scoring.BEST_FEW
    assert solved.value[np.argmax(screened.value)] >= 0.95 * solved.value.max()


def test_free_sensors_are_taken_and_useless_ones_are_not():
    system = System.from_matrices(np.diag([0.9, 0.9, 0.9]), [[1, 0, 0]])
    system = replace(system, attributes=replace(system.attributes, priority=np.array([1.0, 1, 0])))
    assert select(system, np.arange(3), np.array([1.0, 0, 0]), 0, np.full(3, 0.3)).states.tolist() == [1]
    assert select(system, np.arange(3), np.ones(3), 0.5, np.full(3, 0.3)).states.tolist() == []
