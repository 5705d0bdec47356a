"""MATPOWER cases as the swing model."""

import math

import numpy as np
import pytest
from matpowercaseframes import CaseFrames
from scipy.io import savemat

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.analytics.numerics.plant import plant_of
from reobserve.ingest.formats.packaged import resolve
from reobserve.ingest.reader import ReadOptions, read_system
from support.reading import SAMPLES, delays, edges

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")

CASE = """function mpc = small
%% mpc.baseMVA = 1; it's a comment
mpc.version = '2';
mpc.baseMVA = 200/2;
mpc.bus = [10 3; 20 1; 35 1; 40 1; 50 4];
mpc.gen = [
    10 0 0 0 0 1 100 1 300;
    10 0 0 0 0 1 200 1 0
    20, 0, 0, 0, 0, 1, 100, 0, 900; % out of service
];
mpc.branch = [
    10 20 0 0.5 0 0 0 0 0 0 1;
    20 10 0 0.25 0 0 0 0 2 ... with a tap
        0 1;
    20 35 0 -0.1 0 0 0 0 0 0 1;
    35 40 0 0.1 0 0 0 0 0 0 0;
    40 50 0 0.1 0 0 0 0 0 0 1;
];
mpc.bus_name = {'50%; [sic'; 'b'};
"""


def test_a_small_case_by_hand(files):
    system = files.read(CASE, "small.m", inertia=3, damping=2)
    M = 2 * 3 * 5 / (120 * math.pi)
    assert edges(system) == pytest.approx(
        {
            ("frequency_10", "angle_10"): 1,
            ("angle_10", "frequency_10"): -4 / M,
            ("angle_20", "frequency_10"): 4 / M,
            ("frequency_10", "frequency_10"): -2 / M,
            ("angle_10", "angle_20"): 2,
            ("angle_20", "angle_20"): 3,
            ("angle_35", "angle_20"): -5,
            ("angle_20", "angle_35"): -5,
            ("angle_35", "angle_35"): 5,
        }
    )
    assert "angle_40" in system.states and "angle_50" not in system.states
    assert all(word in " ".join(system.notes) for word in ("2 islands", "negative", "parallel", "out of service"))
    assert (system.continuous, system.dt) == (True, 1 / 30)
    assert "inertia" not in " ".join(system.assumptions) and "inertia" in " ".join(files.read(CASE, "s.m").assumptions)


@pytest.mark.parametrize("name", ["case9", "case24_ieee_rts", "case300", "case2736sp", "case9241pegase"])
def test_packaged_cases_against_another_parser(name):
    case, system = CaseFrames(str(resolve(f"matpower:{name}"))), read_system(f"matpower:{name}", ReadOptions(damping=1))
    generators = set(case.gen.query("GEN_STATUS > 0")["GEN_BUS"].astype(int))
    assert set(system.states) == {f"angle_{bus:.0f}" for bus in case.bus["BUS_I"]} | {
        f"frequency_{bus}" for bus in generators
    }
    found, expected = edges(system), {}
    for start, end, x, tap in case.branch.query("BR_STATUS > 0")[["F_BUS", "T_BUS", "BR_X", "TAP"]].to_numpy():
        for source, target in ((start, end), (end, start)):
            if target not in generators:
                edge = f"angle_{source:.0f}", f"angle_{target:.0f}"
                expected[edge] = expected.get(edge, 0) + 1 / (x * (tap or 1))
    assert np.allclose([found[edge] for edge in expected], list(expected.values()))


def test_an_angle_sees_the_39_bus_grid_drift_and_a_frequency_does_not(files):
    for state, sees in (("angle_30", True), ("frequency_30", False)):
        sensors = files.write("sensors.csv", f"sensor,state\npmu,{state}\n")
        system = read_system("matpower:case39", ReadOptions(sensors=sensors))
        found, plant = analyze(system).to_dict(), plant_of(system)
        assert (found["states"], found["sccs"], found["observable"]) == (49, 1, True)
        values, modes = np.linalg.eig(plant.A)
        assert np.count_nonzero(abs(values) > 1 - 1e-9) == 1
        assert (abs(plant.H @ modes[:, np.argmax(abs(values))]).item() > 1e-6) == sees


def test_ohms_are_converted_as_the_case_s_code_says():
    per_unit = 0.0470 / (12.66**2 / 10)
    assert edges(read_system("matpower:case33bw", ReadOptions(damping=1)))["angle_1", "angle_2"] == pytest.approx(
        1 / per_unit
    )


@pytest.mark.parametrize(
    ("code", "weight"),
    [
        ("k = 2^2;\nmpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (k / 2);", 8),
        ("mpc.branch(1, BR_STATUS) = 0;", 2),
        ("if 0\n mpc.branch(:, 4) = 1;\nend", 4),
        ("%{\nmpc.branch(:, 4) = 1;\n%}", 4),
        ("return\nmpc.branch(:, 4) = 1;", 4),
        ("mpc.gen(:, PG) = rand(3, 1);", 4),
    ],
)
def test_code_that_is_followed(files, code, weight):
    assert edges(files.read(CASE + code, "small.m", damping=1))["angle_10", "angle_20"] == pytest.approx(weight)


@pytest.mark.parametrize(
    "code",
    [
        "mpc.branch(:, BR_X) = mpc.branch(:, BR_X) / unknown;",
        "mpc.branch(:, BR_X) = mpc.branch(:, BR_X) * 2 + 1;",
        "mpc.branch(:, BR_X) = mpc.branch(:, BR_R) * 2;",
        "mpc.branch(2, :) = [];",
        "mpc.branch = [mpc.branch; [1 2]];",
        "for k = 1:2, mpc.branch(k, 4) = 1; end",
        "if fixed, mpc.branch(:, 4) = 1; end",
        "if fixed, return; end",
        "mpc = scale_load(2, mpc);",
        "system('touch ran')",
    ],
)
def test_code_that_is_refused(files, code):
    assert "small.m, line 20: the code" in files.refusal(CASE + code, "small.m")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE[:330], "line 11: a bracket opens"),
        (CASE.replace("20 35", "20 36"), "row 3 of mpc.branch: bus 36 is not in mpc.bus"),
        (CASE.replace("mpc.gen =", "mpc.other ="), "it defines no mpc.gen"),
        (CASE.replace("0 0.5", "0 NaN"), "not a finite number"),
        (CASE.replace("-0.1 0", "-0.1"), "line 15: this row of mpc.branch has 10 values"),
        (CASE.replace("35 1;", "20 1;"), "row 3 of mpc.bus"),
        ("A = [1 2; 3 4];", "not a MATPOWER case"),
    ],
    ids=range(7),
)
def test_damaged_cases(files, text, message):
    assert message in files.refusal(text, "small.m")


def test_a_delay_is_one_across_a_branch_and_none_within_a_bus():
    system = read_system("matpower:case9")
    assert delays(system) == {(a, b): float(a.split("_")[1] != b.split("_")[1]) for a, b in edges(system)}
    known = dict(zip(system.states, zip(system.attributes.unit, system.attributes.demand, strict=True), strict=True))
    assert (known["angle_5"], known["frequency_1"]) == (("°", 90), ("°/s", 0))


def test_only_the_values_that_the_model_needs_are_asked_for(files):
    untidy = CASE.replace("1 100 1 300", "1 NaN 1 300").replace("35 40 0 0.1", "35 40 0 NaN")
    assert edges(files.read(untidy, "small.m")) == edges(files.read(CASE, "small.m"))
    assert len(read_system(SAMPLES / "mbase_nan.m").states) == 3


def test_a_zero_reactance_ties_two_buses_and_a_sensor_may_name_either(files):
    system = read_system(SAMPLES / "zero_x_tie.m", ReadOptions(sensors=files.write("s.csv", "sensor,state\nP,angle_3")))
    assert system.states == ("angle_1", "angle_2", "frequency_1") and "tied bus 3 to 2" in " ".join(system.notes)
    assert system.H.toarray().tolist() == [[0, 1, 0]]


@pytest.mark.parametrize(("state", "islands"), [(1, 1), (0, 2)])
def test_a_closed_switch_joins_and_other_tables_are_noted(files, state, islands):
    text = (SAMPLES / "closed_switch.m").read_text().replace("0 0 1 500", f"0 0 {state} 500")
    system = files.read(text + "mpc.storage = [1 2];", "case.m")
    assert analyze(system).to_dict()["sccs"] == islands and "ignored mpc.storage" in " ".join(system.notes)


@pytest.mark.parametrize("seed", range(12))
def test_growing_modes_are_counted(files, seed):
    random = np.random.default_rng(seed)
    pairs = [(at, at + 1) for at in range(1, 8)] + [random.choice(8, 2, replace=False) + 1 for _ in range(6)]
    reactances = np.append(random.uniform(0.1, 1, 10), -random.uniform(0.1, 8, 3))
    rows = ";".join(f"{a} {b} 0 {x} 0 0 0 0 0 0 1" for (a, b), x in zip(pairs, reactances, strict=True))
    buses = ";".join(f"{bus} 1" for bus in range(1, 9))
    text = f"mpc.baseMVA = 100; mpc.bus = [{buses}]; mpc.gen = [1 0 0 0 0 1 100 1 300]; mpc.branch = [{rows}];"
    system = files.read(text, "case.m")
    growing = np.count_nonzero(np.linalg.eigvals(system.A.toarray()).real > 1e-7)
    assert (f"unstable, with {growing} growing" if growing else "still stable") in " ".join(system.notes)


def test_a_case_saved_as_a_mat_file(tmp_path):
    case = CaseFrames(str(resolve("matpower:case9")))
    tables = {name: getattr(case, name).to_numpy() for name in ("bus", "gen", "branch")}
    savemat(tmp_path / "case.mat", {"mpc": {"baseMVA": case.baseMVA, **tables}})
    assert edges(read_system(tmp_path / "case.mat")) == edges(read_system("matpower:case9"))


def test_an_unknown_packaged_case():
    with pytest.raises(InputError, match="Did you mean 'case39'"):
        read_system("matpower:case93")


@pytest.mark.parametrize("in_struct", [True, False])
def test_the_ends_of_a_dc_line_in_a_mat_file_are_no_zero_injections(tmp_path, in_struct):
    case = CaseFrames(str(resolve("matpower:case9")))
    fields = {name: getattr(case, name).to_numpy() for name in ("bus", "gen", "branch")}
    fields |= {"baseMVA": case.baseMVA, "dcline": [[4, 6, 1, 10, 9]], "storage": {"not": "a table"}}
    savemat(tmp_path / "case.mat", {"mpc": fields} if in_struct else fields)
    balances = read_system(tmp_path / "case.mat", ReadOptions(time="static")).balances.names
    assert [name for name in balances if name.startswith("zero")] == ["zero_injection_8"]
