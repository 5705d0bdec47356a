"""The Lagrangian bound for a budget, against trying every plan."""

from itertools import product

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.covering import relaxation

PLANS = np.array(list(product((0, 1), repeat=12)))


def test_no_best_plan_is_ruled_out_and_none_beats_the_bound(monkeypatch):
    monkeypatch.setattr(relaxation, "_FEW_SITES", -12)
    monkeypatch.setattr(relaxation, "_STEPS", 100)
    kept = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        near, weight = 1.0 * (random.random((12, 40)) < 0.2), random.integers(1, 4, 40) / 3
        price = random.integers(0, 6, 12) / 2 if seed % 2 else np.ones(12)
        budget = random.choice([1.0, 2.5, 4.0, 100.0])
        found = relaxation.narrowed(csr_array(near), weight, price, budget, np.empty(0, dtype=np.int32), np.inf)
        values = np.where(PLANS @ price <= budget, (PLANS @ near > 0) @ weight, 0)
        assert price[found.plan].sum() <= budget and found.bound >= values.max() - 1e-9
        assert found.kept[PLANS[values >= values.max() - 1e-12].any(axis=0)].all()
        kept.append(found.kept.mean())
    assert np.mean(kept) < 0.75


def test_the_odd_part_of_a_budget_does_not_loosen_the_bound(monkeypatch):
    monkeypatch.setattr(relaxation, "_FEW_SITES", -12)
    start = np.empty(0, dtype=np.int32)
    found = relaxation.narrowed(csr_array(np.eye(12)), np.ones(12), np.full(12, 2.0), 7.0, start, np.inf)
    assert len(found.plan) == 3 and 3 <= found.bound < 3.01
