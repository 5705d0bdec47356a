"""A dead pressure gauge on L-TOWN through the commands, with the answer checked in EPANET."""

import numpy as np
import pandas as pd
import pytest

import reobserve
from support.command import answer, run
from support.epanet import Moment, seconds_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def town(field):
    return field / "real" / "L-TOWN.inp", "--sensors", field / "real" / "L-TOWN-gauges.csv"


def said(*arguments, code=0):
    outcome = run(*arguments, code=code)
    return " ".join((outcome.out + outcome.err).split())


def test_epanet_agrees_that_the_leak_hides_and_that_the_repair_shows_it_again(town):
    found = answer("recover", *town, "--fail", "P-n1", "--leak", "3L/s")
    assert found["restore"]["add"] == ["pressure_n347"]
    assert [row["junction"] for row in found["leaks"]] == ["n1", "n6", "n347", "n348", "n349"]
    system, random = reobserve.load(town[0], sensors=town[2]), np.random.default_rng(0)
    with Moment(town[0], seconds_of(system)) as epanet:
        read = [epanet.index[name] for name in (*(system.states[at] for at in system.H.indices), "pressure_n347")]
        draws = [epanet.solve(0.3 * epanet.demand * random.normal(size=782))[read] for _ in range(200)]
        shift = epanet.solve(epanet.leak("n1", 3))[read] - epanet.solve()[read]
    covariance = np.cov(np.transpose(draws)) + np.diag(np.append(system.sensors.noise, 0.1) ** 2)

    def deviations(*without):
        kept = np.delete(np.arange(len(read)), without)
        return np.sqrt(shift[kept] @ np.linalg.solve(covariance[np.ix_(kept, kept)], shift[kept]))

    dead = system.sensors.names.index("P-n1")
    assert deviations(dead, -1) < 3 < min(deviations(-1), deviations(dead))


def test_the_words_name_the_leak_the_site_and_the_figure_that_it_turns_on(town):
    text = said("recover", *town, "--fail", "F-p235")
    assert "Add a flow meter on link p235" in text and "At n111 a leak of any size can now hide" in text
    assert "A new gauge gets a noise of 0.1 m" in text and "The answer turns on that figure" in text
    text = said("recover", *town, "--fail", "P-n1", "--leak", "1")
    assert "larger leaks than before can hide" in text and "half of the junctions show 2.4" in text
    assert "nothing is newly lost" in text and "A gauge on junction n1 wins back most, and leaves 2.58 L/s" in text


def test_accuracy_gives_every_junction_and_the_dead_gauges_reading(town, tmp_path):
    found = answer("accuracy", *town, "--fail", "P-n1", "--output", tmp_path / "all.csv")
    leaks = {row["junction"]: (row["before"], row["now"]) for row in found["leaks"]}
    assert len(leaks) == 782 and leaks["n1"] == pytest.approx((2.58, 5.59), abs=0.01)
    (told,) = found["stand_ins"]
    assert told["deviation"] == pytest.approx(np.hypot(0.1, found["now"][found["states"].index("pressure_n1")]))
    written = pd.read_csv(tmp_path / "all.csv").set_index("state")
    assert written.loc["pressure_n1", "leak_now"] == pytest.approx(leaks["n1"][1])


def test_a_budget_has_a_curve_and_a_bound_and_claims_no_proof(town):
    found = answer("place", *town, "--budget", "3")
    assert all(state.startswith("pressure_") for state in found["plan"]["add"])
    assert found["coverage"]["before"] < found["coverage"]["after"] < found["upper_bound"] and not found["proven_best"]
    assert found["curve"][3]["coverage"] == found["coverage"]["after"]
    assert answer("place", *town, "--budget", "1")["proven_best"]


def test_a_sensor_of_the_other_model_is_sent_there(field):
    mixed = field / "real" / "C-Town.inp", "--sensors", field / "open" / "water" / "ctown-scada.csv"
    text = said("recover", *mixed, "--fail", "CL_T1", code=2)
    assert "--time continuous" in text and "Did you mean" not in text
    assert "static model" in said("simulate", *mixed, code=2)


def test_stored_and_exported_it_gives_the_same_answer(db, town, tmp_path):
    keys = ("newly_lost", "leaks", "restore", "coverage", "leak")
    expected = answer("recover", *town, "--fail", "P-n1", "--leak", "3")
    run("ingest", *town, "--system", "gauges")
    run("set", "gauges", "--leak", "10.8 m3/h")
    run("export", "gauges", tmp_path / "gauges")
    for source in ("gauges", tmp_path / "gauges"):
        found = answer("recover", source, "--fail", "P-n1")
        assert {key: found[key] for key in keys} == {key: expected[key] for key in keys}
    assert answer("analyze", "gauges", "--demand-noise", "2")["coverage"] < expected["coverage"]["before"]
    run("sensor", "gauges", "P-n1", "--status", "failed")
    run("recover", "gauges", "--restore", "--apply")
    repaired = answer("recover", "gauges")
    assert not repaired["newly_lost"] and repaired["coverage"]["now"] == expected["coverage"]["after"]
