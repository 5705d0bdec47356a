"""Ties are broken in one way, whatever is asked and whatever the units."""

import numpy as np
import pytest
from pandas import DataFrame

from reobserve import System, load, place, recover, single_failures
from reobserve.analytics.labelling import label
from support.covering import plant
from support.estimation import rescaled
from support.generators import some


def weighted(random):
    count = int(random.integers(3, 9))
    A = (random.random((count, count)) < 0.3) * random.normal(size=(count, count)) * 0.6
    A += np.diag((random.random(count) < 0.6) * random.uniform(0.1, 0.9, count))
    noise, H = random.uniform(0.1, 3, count), np.eye(count)[random.choice(count, 3)]
    return System.from_matrices(A, H, process_noise=noise, sensor_noise=random.uniform(0.1, 1, 3))


@pytest.mark.slow
def test_a_one_sensor_restore_is_the_first_substitute(random):
    single = 0
    for trial in range(160):
        system = weighted(random) if trial % 2 else plant(random, 7, 5)
        costs = dict(zip(system.states, random.integers(1, 3, len(system.states)).tolist(), strict=True))
        found = recover(system, some(system.sensors.names, random, 0.5), costs=costs, reuse_sites=trial % 3 == 0)
        if found.newly_lost and found.restore and len(found.restore.add) == 1:
            assert found.restore.add == (found.substitutes[0].state,)
            single += 1
    assert single > 40


@pytest.mark.slow
def test_giving_states_in_other_units_changes_no_plan(random):
    def plans(system, failed):
        found = recover(system, failed)
        return (
            *(plan and plan.add for plan in (found.plan, found.restore, place(system).plan)),
            place(system, robust=True).plan.add,
            [[each.state for each in sites] for sites in (found.options, found.substitutes, found.improvements)],
            [row.repair for row in single_failures(system).failures],
            label(found.system).replaceable_by,
        )

    for seed in range(20):
        system = weighted(random)
        failed = some(system.sensors.names, random, 0.5)
        assert plans(rescaled(system, seed)[0], failed) == plans(system, failed)


def test_a_whole_site_can_be_ruled_out():
    grid = load("matpower:case14", within=1, sensors=DataFrame({"sensor": ["PMU"], "state": ["angle_2"]}))
    found = recover(grid, ["PMU"], accuracy=False)
    best = found.substitutes[0].state
    bus = best.partition("_")[2]
    assert set(found.site(best)) == {f"angle_{bus}", f"frequency_{bus}"}
    others = recover(grid, ["PMU"], forbidden=found.site(best), accuracy=False).substitutes
    assert others and not {site.state for site in others} & set(found.site(best))
