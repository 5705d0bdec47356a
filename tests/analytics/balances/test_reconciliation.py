"""Estimates from a static model: on pandapower's AC power flow, and on a flowsheet that can be worked by hand."""

import numpy as np
import pandas as pd
import pytest

import reobserve as ro
from support.grids import ac_readings

CASES = ["case14", "case_ieee30", "case39", "case57", "case118"]


@pytest.mark.parametrize("case", CASES)
def test_healthy_meters_are_not_accused_and_a_gross_error_is_found(case):
    system, readings = ac_readings(case, 10)
    healthy = ro.estimate(system, readings)
    assert healthy.model_fits and healthy.findings == () and "DC" in " ".join(healthy.notes)
    # A meter that is wired backwards, on a flow of the upper quartile.
    lines = readings.filter(like="-").iloc[0].abs().sort_values()
    wrong = lines.index[3 * len(lines) // 4]
    found = ro.estimate(system, readings.assign(**{wrong: -readings[wrong]}))
    assert [(each.sensor, each.kind, each.row) for each in found.findings] == [(wrong, "biased", 0)]
    at = found.sensors.index(wrong)
    assert (abs(found.stand_in[:, at] - readings[wrong]) < 3 * found.stand_in_sd[:, at]).all()


def test_a_reading_in_the_wrong_unit_hides_no_other_error():
    system, readings = ac_readings("case14", 10, 1, 1)
    found = ro.estimate(
        system, readings.assign(**{"P1-2-1": 1000 * readings["P1-2-1"], "P2-3-1": readings["P2-3-1"] + 25})
    )
    assert {each.sensor for each in found.findings} == {"P1-2-1", "P2-3-1"}
    assert found.stand_in_sd[0, found.sensors.index("P1-2-1")] < 10


def test_many_wrong_readings_blame_the_model():
    system, readings = ac_readings("case_ieee30", 10)
    found = ro.estimate(system, readings * np.random.default_rng(0).choice([-1, 1], readings.shape[1]))
    assert not found.model_fits and found.findings == () and "reobserve fit" not in found.verdict


@pytest.fixture
def splitter(tmp_path):
    """feed = top + bottom, and bottom = product + an unmetered purge."""
    rows = "split,feed,1 split,top,-1 split,bottom,-1 tank,bottom,1 tank,product,-1 tank,purge,-1"
    (tmp_path / "plant.csv").write_text("\n".join(["balance,state,coefficient", *rows.split()]))
    meters = pd.DataFrame({"sensor": ["F", "T", "B", "P"], "state": ["feed", "top", "bottom", "product"], "noise": 1})
    return ro.load(tmp_path / "plant.csv", sensors=meters)


def test_a_flowsheet_is_reconciled_and_a_dead_meter_gets_a_stand_in(splitter):
    found = ro.estimate(splitter, pd.DataFrame({"F": [103, 100], "T": [60, None], "B": [40, 40], "P": [30, None]}))
    best = pd.DataFrame(found.best, columns=found.states)[["feed", "top", "bottom", "purge"]].to_numpy()
    assert best == pytest.approx(np.array([[102, 61, 41, 11], [100, 60, 40, np.nan]]), nan_ok=True)
    assert found.best_sd[0, found.states.index("feed")] == pytest.approx(np.sqrt(2 / 3))
    top, product = map(found.sensors.index, "TP")
    assert (found.stand_in[1, top], found.stand_in_sd[1, top]) == pytest.approx((60, np.sqrt(3)))
    assert np.isnan(found.stand_in[1, product]) and found.unchecked == ("P",) and found.findings == ()


def test_what_needs_dynamics_says_so(splitter):
    with pytest.raises(ro.InputError, match="dynamics"):
        ro.simulate(splitter)
    with pytest.raises(ro.InputError, match="needs no fit"):
        ro.fit(pd.DataFrame({"F": range(50)}), splitter)


def test_a_bias_in_a_critical_set_is_one_finding_that_names_the_others(splitter):
    values = np.random.default_rng(0).normal([100, 60, 40, 30], size=(200, 4))
    values[120:, 1] += 9
    (finding,) = ro.estimate(splitter, pd.DataFrame(values, columns=list("FTBP"))).findings
    assert {finding.sensor, *finding.alternatives} == set("FTB") and (finding.row, finding.until) == (120, None)
    assert abs(finding.value) == pytest.approx(9, abs=0.6)
