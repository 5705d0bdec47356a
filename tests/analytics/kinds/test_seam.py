"""Kinds of model that the product has never met get every answer through the seam. Each is held to brute force."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest
from scipy.sparse import csr_array

import reobserve
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.kinds import registry
from reobserve.analytics.kinds.graph import GraphCoverage
from reobserve.analytics.labelling import label
from reobserve.analytics.structure.nearness import Nearness

COUNT, HOURS = 7, 3


@dataclass(frozen=True, eq=False)
class Fence(Coverage):
    """Posts in a ring. One is known if it is read, or if both of its neighbours are."""

    @classmethod
    def takes(cls, system):
        return system.name == "fence"

    def covered_with(self, added):
        read = np.isin(np.arange(COUNT), np.append(self.sites, added))
        return read | (np.roll(read, 1) & np.roll(read, -1))

    def no_accuracy(self):
        return None

    @cached_property
    def deviations(self):
        return np.where(np.isin(np.arange(COUNT), self.sites), 1.0, np.where(self.covered, 2.0, np.inf))

    def keys(self, command, loss):
        return {"asked": command}


@dataclass(frozen=True, eq=False)
class Shifts(GraphCoverage):
    """A graph with other edges in each of three hours."""

    @classmethod
    def takes(cls, system):
        return system.name == "shifts"

    @cached_property
    def nearness(self):
        edges = np.random.default_rng(int(self.system.dt)).random((HOURS * COUNT,) * 2) < 0.3
        return Nearness(csr_array(edges * np.kron(np.eye(HOURS), 1 - np.eye(COUNT))), 1.0, HOURS)


def seen(system, read):
    """Hours × states, by the definitions."""
    mask = np.isin(np.arange(COUNT), list(read))
    if system.name == "fence":
        return np.array([[mask[at] or (mask[at - 1] and mask[(at + 1) % COUNT]) for at in range(COUNT)]])
    edges = registry.coverage(system).nearness.delays.toarray()
    return (np.tile(mask, HOURS) @ (edges + np.eye(len(edges))) > 0).reshape(HOURS, COUNT)


def covered(system, read):
    return seen(system, read).mean(axis=0) >= 0.5


def plans(most=COUNT):
    return [plan for size in range(most + 1) for plan in combinations(range(COUNT), size)]


@pytest.fixture(params=["fence", "shifts"])
def systems(request, random, monkeypatch):
    monkeypatch.setattr(registry, "KINDS", [Fence, Shifts, GraphCoverage])
    made = []
    for seed in range(1, 9):
        read = np.sort(random.choice(COUNT, 3, replace=False))
        system = reobserve.System.from_matrices(
            np.ones((COUNT, COUNT)) > 0, np.eye(COUNT)[read], name=request.param, dt=seed
        )
        cost = random.integers(1, 5, COUNT).astype(float)
        attributes = replace(system.attributes, cost=cost, priority=random.integers(1, 4, COUNT).astype(float))
        within = 1.0 if request.param == "shifts" else None
        made.append((replace(system, attributes=attributes, within=within), read.tolist(), cost))
    return made


@pytest.mark.slow
def test_recover_and_failures(systems):
    for system, read, cost in systems:
        table = {row.sensor: row for row in reobserve.single_failures(system).failures}
        for at, name in enumerate(system.sensors.names):
            rest = read[:at] + read[at + 1 :]
            lost = covered(system, read) & ~covered(system, rest)
            recovery = reobserve.recover(system, [name], reuse_sites=True)
            assert recovery.newly_lost == tuple(np.array(system.states)[lost]) and table[name].lost == lost.sum()
            assert (name in reobserve.analyze(system).essential) == lost.any()
            least = min(cost[list(plan)].sum() for plan in plans(3) if covered(system, [*rest, *plan])[lost].all())
            assert recovery.restore.cost == least and recovery.proven_minimal
            wins = {state: covered(system, [*rest, site])[lost].sum() for site, state in enumerate(system.states)}
            assert {site.state: site.restores for site in recovery.substitutes} == {k: v for k, v in wins.items() if v}
            assert not reobserve.analyze(reobserve.apply_plan(recovery.system, recovery.restore)).newly_lost
            assert label(recovery.system).newly_lost.tolist() == lost.tolist() and recovery.to_dict()


def test_place(systems):
    for system, read, cost in systems:
        full = reobserve.place(system)
        assert full.proven_minimal
        assert full.plan.cost == min(cost[list(p)].sum() for p in plans() if covered(system, [*read, *p]).all())
        priority = system.attributes.priority / system.attributes.priority.sum()
        shares = [(round(seen(system, [*read, *p]).mean(axis=0) @ priority, 9), cost[list(p)].sum()) for p in plans()]
        best, least = max((share, -spent) for share, spent in shares if spent <= 5)
        bought = reobserve.place(system, budget=5)
        assert bought.proven_best and (bought.coverage.after, bought.plan.cost) == pytest.approx((best, -least))
        assert bought.to_dict()["curve"][0]["coverage"] == pytest.approx(shares[0][0])
        assert reobserve.place(system, cover=0.9).plan.cost == min(spent for share, spent in shares if share >= 0.9)


@pytest.mark.slow
def test_a_robust_plan(systems):
    for system, read, cost in systems[:2]:
        found = reobserve.place(system, robust=True)
        every = (list(plan) for size in range(8) for plan in combinations_with_replacement(range(COUNT), size))

        def survives(plan, system=system, read=read):
            return all(covered(system, np.delete(read + plan, at)).all() for at in range(len(read + plan)))

        assert found.proven_minimal and survives([system.states.index(state) for state in found.plan.add])
        assert not any(survives(plan) for plan in every if cost[plan].sum() < found.plan.cost)


def test_a_kind_gives_its_own_accuracy_and_keys(monkeypatch):
    monkeypatch.setattr(registry, "KINDS", [Fence])
    system = reobserve.System.from_matrices(np.eye(COUNT) > 0, np.eye(COUNT)[[0, 1, 2, 4, 6]], name="fence")
    found, recovery = reobserve.accuracy(system, ["y2"]), reobserve.recover(system, ["y4"])
    assert found.verdict == "With y2 down, x2 is known to ±2, against ±1 before." and found.asked == "accuracy"
    assert recovery.newly_lost == ("x4", "x5", "x6") and recovery.restore.add == ("x4", "x6")
    assert recovery.to_dict()["asked"] == recovery.asked == "recover" and not hasattr(recovery, "unasked")
    assert [(each.state, each.after) for each in recovery.worst] == [("x4", 1), ("x5", 2), ("x6", 1)]
    assert reobserve.single_failures(system).worst_first[0].worst.ratio == np.inf
