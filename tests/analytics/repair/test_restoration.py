"""A failure on a system that was never fully covered, against the row space modulo a prime and brute force."""

import json

import numpy as np
import pytest

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.analytics.labelling import label
from reobserve.analytics.repair.failures import single_failures
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.repair.recovery import recover
from reobserve.analytics.structure import estimability, observability
from support.covering import Covered, plant
from support.generators import from_edges, observable_system, positions, random_system, some
from support.oracles import Exact


def test_lost_states_are_those_outside_the_row_space(random, both_kernels):
    confounded = 0
    for _ in range(500):
        system = random_system(random, 14)
        system = system.with_status(some(system.sensors.names, random, 0.3), "failed")
        analysis = analyze(system)
        assert positions(system, analysis.lost_states) == Exact(system).lost() and analysis.lost_complete
        assert {*analysis.unreached, *analysis.rank_deficient} ^ set(analysis.lost_states) == set(analysis.confounded)
        confounded += bool(analysis.confounded)
    assert confounded > 10


@pytest.mark.parametrize("limit", [(observability, "EXACT_STATES", 4), (estimability, "_MOST_STEPS", 0)])
def test_past_its_limits_the_list_says_that_it_may_be_incomplete(monkeypatch, limit):
    edges = [(0, 2), (1, 3), (2, 4), (3, 4)]
    assert analyze(from_edges(edges, [4])).confounded == ("0", "1")
    monkeypatch.setattr(*limit)
    analysis = analyze(from_edges(edges, [4]))
    assert analysis.lost_states == ("2", "3") and not analysis.lost_complete


def test_the_loss_its_substitutes_and_its_repair_equal_brute_force(random, both_kernels):
    sizes = []
    while len(sizes) < 150:
        system = plant(random, 7, 5)
        failed, forbidden = some(system.sensors.names, random, 0.6), some(system.states, random, 0.15)
        reuse = random.random() < 0.5
        recovery = recover(system, failed, forbidden=forbidden, reuse_sites=reuse)
        before, now = Covered(system), Covered(recovery.system)
        lost = before.covered() & ~now.covered() & (now.priority > 0)
        assert positions(system, recovery.newly_lost) == np.flatnonzero(lost).tolist()
        assert (
            positions(system, recovery.blind_spots) == np.flatnonzero(~before.covered() & (now.priority > 0)).tolist()
        )
        assert (recovery.coverage.before, recovery.coverage.now) == pytest.approx((before.share(), now.share()))
        json.dumps(recovery.to_dict(), allow_nan=False)
        if not lost.any():
            assert recovery.restore.add == () and recovery.substitutes == () and not recovery.incident
        if not lost.any() or before.observable():
            continue
        won = {name: now.covered([at]) & lost for at, name in enumerate(system.states) if name not in forbidden}
        assert {site.state: site.restores for site in recovery.substitutes} == {
            s: w.sum() for s, w in won.items() if w.any()
        }
        shares = [now.priority[won[site.state]].sum() / now.priority[lost].sum() for site in recovery.substitutes]
        assert [site.share for site in recovery.substitutes] == pytest.approx(sorted(shares, reverse=True))
        site = now.H[~now.working].any(axis=0) & (not reuse)
        site = site if system.within is None else 2 * np.isin(now.site, now.site[site]) - site
        prices = [
            (site[add].sum(), now.cost[add].sum()) for add in now.plans(forbidden) if now.covered(add)[lost].all()
        ]
        assert (recovery.restore is None) == (not prices) and recovery.proven_minimal
        if prices:
            added = positions(system, recovery.restore.add)
            assert (site[added].sum(), recovery.restore.cost) == min(prices) and now.covered(added)[lost].all()
            assert recovery.coverage.after == pytest.approx(now.share(added))
            after = analyze(apply_plan(recovery.system, recovery.restore))
            assert not after.newly_lost and not after.network_problems
        sizes.append(len(recovery.restore.add) if prices else None)
    assert sizes.count(None) > 5 and sum(size > 1 for size in sizes if size) > 15


def test_on_a_system_that_was_observable_restore_is_the_plan(random):
    for _ in range(60):
        system = observable_system(random)
        names = system.sensors.names
        recovery = recover(system, some(names, random), offline=some(names, random, 0.2))
        assert recovery.restore == recovery.plan and recovery.newly_lost == recovery.lost_states
        options = [option.state for option in recovery.options]
        assert [site.state for site in recovery.substitutes if site.share == 1] == options


def test_without_time_the_repair_still_works_and_says_that_it_is_unproven(random):
    unproven = 0
    for _ in range(150):
        system = plant(random, 12, 8, looped=0.2)
        recovery = recover(system, some(system.sensors.names, random, 0.7), time_limit=0)
        covered = Covered(recovery.system).covered(positions(system, recovery.restore.add))
        assert covered[positions(system, recovery.newly_lost)].all()
        assert recovery.proven_minimal != ("too few to prove" in " ".join(recovery.restore_warnings))
        unproven += not recovery.proven_minimal
    assert unproven > 5


def test_the_table_and_the_labels_agree_with_recover(random):
    for _ in range(80):
        system = plant(random)
        exact, rows = Covered(system), single_failures(system).failures
        assert sorted(row.sensor for row in rows) == sorted(exact.devices)
        assert analyze(system).essential == tuple(
            d for d in system.sensors.devices if exact.share((), exact.devices[d]) < exact.share()
        )
        for row in rows:
            recovery = recover(system, [row.sensor])
            assert (row.lost_states, row.repair) == (recovery.newly_lost, recovery.restore.add)
            assert row.coverage == pytest.approx(exact.share((), exact.devices[row.sensor]))
            if len(recovery.down) == 1 and not recovery.was_observable:
                best = tuple(site.state for site in recovery.substitutes[:5])
                assert label(recovery.system).replaceable_by.get(recovery.down[0], ()) == best


def test_a_partial_substitute_stands_in_for_the_sensor_whose_loss_it_eases():
    chains = [(0, 1), (2, 3), (3, 4)] + [(state, state) for state in range(6)]
    recovery = recover(from_edges(chains, [1, 4]), ["y1", "y4"]).substituting("3")
    assert [(sensor.state, sensor.replaces) for sensor in recovery.restore.sensors] == [("3", "y4")]
    assert recovery.coverage.after == pytest.approx(2 / 6)
    assert analyze(apply_plan(recovery.system, recovery.restore)).newly_lost == ("0", "1")
    with pytest.raises(
        InputError, match=r"on '5' wins back none of the newly lost states\. The best substitutes are 4, "
    ):
        recovery.substituting("5")


def test_failing_an_offline_sensor_does_not_bring_its_node_back():
    system = from_edges([(0, 1), (1, 0), (1, 2), (2, 0)], [0, 1, 2]).with_status("y1", "offline")
    recovery = recover(system, ["y1"])
    assert recovery.system.sensors.status.tolist() == ["working", "offline", "working"]
    assert recovery.plan == recover(system).plan == Plan()


def test_of_two_sites_that_restore_the_same_the_one_that_covers_more_comes_first():
    edges = [(0, 1), (1, 2), (1, 3), (4, 3), (5, 4)] + [(state, state) for state in range(6)]
    recovery = recover(from_edges(edges, [1]), ["y1"])
    assert [site.state for site in recovery.substitutes] == ["3", "2", "1", "0"]
    assert recovery.restore.add == ("3",) and recovery.coverage.after == pytest.approx(5 / 6)
