"""A utility's list of gauges, meters and analysers, for both models of its network."""

import pytest

from reobserve.analytics.hydraulics.uncertainty import sensor_noises
from reobserve.ingest.reader import ReadOptions, read_system
from support.reading import SAMPLES, entries

BASE = (SAMPLES / "water" / "ok-base.inp").read_text()
TOWN = BASE.replace("[PIPES]", "[TANKS]\nT 50 3 0 6 10 0\n[PIPES]\nB T C 300 100 120")


def reads(system):
    return {
        sensor: (state, gain)
        for (state, sensor), gain in entries(system.H, system.sensors.names, system.states).items()
    }


def test_each_model_takes_its_own_from_a_mixed_list(field):
    network, scada = field / "real" / "C-Town.inp", field / "open" / "water" / "ctown-scada.csv"
    static, quality = (read_system(network, ReadOptions(sensors=scada, within=within)) for within in (None, "6h"))
    assert {sensor: state for sensor, (state, _) in reads(static).items()} == {
        "L_T1": "level_T1",
        "L_T2": "level_T2",
        "F_PU1": "flow_PU1",
        "P_J280": "pressure_J280",
        "P_J269": "pressure_J269",
    }
    assert any("1 water-quality sensor: CL_T1. --time continuous" in note for note in static.notes)
    assert reads(quality) == {"CL_T1": ("T1", 1)}
    assert any("5 hydraulic sensors" in note and "--time static" in note for note in quality.notes)
    assert not any("ignored the column" in note for note in (*static.notes, *quality.notes))


def test_what_no_model_uses_is_no_sensor_of_either(files):
    sensors = "tag,location,type\nP,A,Pressure\nCL,B,Free chlorine\nBAT,C,battery\nRUN,p1,status\n"
    for time, kept in (("static", "P"), ("continuous", "CL")):
        system = files.read(BASE, "a.inp", sensors=sensors, time=time)
        assert system.sensors.names == (kept,)
        assert any("no model uses BAT and RUN" in note for note in system.notes)
    system = files.read(BASE, "a.inp", sensors="tag,location,type\nCL,B,online\nBAT,C,battery\n")
    assert system.sensors.names == ("CL",) and any("no model uses BAT" in note for note in system.notes)


@pytest.mark.parametrize(
    "sensors", ["sensor,state,unit\nS,A,m\n", "sensor,state,type\nS,A,PT\n", "sensor,state\nS,flow_x\n"]
)
def test_a_list_that_was_one_of_quality_sensors_still_is(files, sensors):
    assert not files.read(BASE.replace("C ", "flow_x "), "a.inp", sensors=sensors).static


def test_units_are_converted(files):
    sensors = """sensor;type;location;unit;noise
    bar;pressure;A;bar;0,02
    psi;pressure;B;psi;
    head;head;C;ft;
    tank;level;T;cm;
    cmh;flow;B;m³/h;1,8
    gpm;flow;p1;gpm;
    """
    system = files.read(TOWN, "a.inp", sensors=sensors, sensor_noise=0.5, leak="36 m3/h")
    gains = {"bar": 0.0980665, "cmh": 3.6, "gpm": 15.8503, "head": 3.28084, "psi": 1.42233, "tank": 100}
    assert {sensor: gain for sensor, (_, gain) in reads(system).items()} == pytest.approx(gains, rel=1e-5)
    assert (reads(system)["psi"][0], reads(system)["cmh"][0], system.leak) == ("pressure_B", "flow_B", 10)
    noise, offset = (
        dict(zip(system.sensors.names, each, strict=True)) for each in (sensor_noises(system), system.sensors.offset)
    )
    expected = {"bar": 0.02, "cmh": 1.8, "gpm": 0.02 * offset["gpm"], "head": 1.64042, "psi": 0.711167, "tank": 50}
    assert noise == pytest.approx(expected, rel=1e-5)
    pressure = system.attributes.offset[system.states.index("pressure_C")]
    assert (offset["tank"], offset["head"]) == pytest.approx((300, (10 + pressure) / 0.3048))


def test_states_may_be_named_and_types_left_out(files):
    named = files.read(TOWN, "a.inp", sensors="sensor,state\nP,pressure_A\nF,flow_p1\nL,level_T\nD,demand_C\n")
    assert [state for state, _ in reads(named).values()] == ["demand_C", "flow_p1", "level_T", "pressure_A"]
    bare = files.read(TOWN, "a.inp", sensors="sensor,location\nP,A\nF,p1\nL,T\n", time="static")
    assert [state for state, _ in reads(bare).values()] == ["flow_p1", "level_T", "pressure_A"]
    assert any("gives no type for P, F and L" in note for note in bare.notes)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("flow,A,", "'A' is a node. Its links are 'p1', 'p2' and 'p3'"),
        ("pressure,p2,", "'p2' is a link. It runs from 'A' to 'B'"),
        ("level,A,", "'A' is a junction, which has a pressure but no level"),
        ("pressure,a,", "'a' is no node or link of the network. Did you mean 'A'?"),
        ("pressure,A,L/s", "the unit is 'L/s', but must be one such as m, ft, bar"),
        ("level,T,%", "a level in % needs a `gain`"),
    ],
)
def test_refusals(files, row, message):
    refusal = files.refusal(TOWN, "a.inp", sensors=f"sensor,type,location,unit\nP,pressure,C,\nS,{row}\n")
    assert "line 3" in refusal
    assert message in refusal


def test_a_level_of_something_else_and_a_set_point_are_no_gauges(files):
    rows = ["P,A,pressure,", "TU,T,Turbidity level,", "BAT,T,Battery level,", "SP,B,pressure setpoint,bar"]
    sensors = "\n".join(["tag,location,type,unit", *rows])
    static, quality = (files.read(TOWN, "a.inp", sensors=sensors, time=time) for time in ("static", "continuous"))
    assert (static.sensors.names, quality.sensors.names) == (("P",), ("TU",))
    assert any("no model uses BAT and SP" in note for note in static.notes)


def test_gauges_select_their_model_in_a_network_that_is_padded_with_nuls(files):
    assert files.read(BASE + "\0" * 9, "a.inp", sensors="tag,location,type\nP,A,pressure\n").static
