"""PSS/E, CGMES, UCTE, IEEE CDF and XIIDM files as the swing model."""

import io
import math
import zipfile

import numpy as np
import pypowsybl
import pytest

from reobserve.ingest.reader import ReadOptions, read_system
from support.reading import SAMPLES, edges

TWO_BUS = (SAMPLES / "two_bus.raw").read_text()
UCTE = """##C 2007.05.01
##N
##ZFR
FWEST_11 West         0 2 400.00 0.00000 0.00000 -100.00 0.00000 0.00000 -500.00 100.000 -100.00
FEAST_11 East         0 0        100.000 0.00000
##L
FWEST_11 FEAST_11 1 0 1.0000 16.000 0.000000   2000
"""
CDF = (SAMPLES / "two_bus.cdf").read_text()


def version_35(status):
    """Bus 3 hangs on bus 2 by a system switching device, and feeds bus 4."""
    buses = [f"{bus},'N{bus}',110.0,{3 if bus == 1 else 1},1,1,1,1.0,0.0,1.1,0.9,1.1,0.9" for bus in range(1, 5)]
    lines = [f"{ends},'1',0.0,0.1,0.0,'',{'0,' * 16}1,1,0,1,1" for ends in ("1,2", "3,4")]
    sections = [[], buses, [], [], [], lines, [f"2,3,'1',0.0001,{'0,' * 12}{status},1,1,2,'TIE, A'"], []]
    rows = [row for section in sections for row in (*section, "0 / end")]
    return "\n".join(["@!IC,SBASE,REV", "0, 100.0, 35, 0, 0, 50.0 / a case", "", "", *rows, "Q", ""])


def test_a_psse_case_by_hand(files):
    system, M = read_system(SAMPLES / "two_bus.raw", ReadOptions(damping=1)), 2 * 5 * 2 / (120 * math.pi)
    assert system.states == ("angle_1", "angle_2", "frequency_1")
    assert (edges(system)["angle_1", "angle_2"], edges(system)["angle_2", "frequency_1"]) == pytest.approx((10, 10 / M))
    assert "at 50 Hz" in " ".join(files.read(TWO_BUS.replace("60.0", "50.0"), "no suffix").assumptions)


def test_one_grid_in_two_formats(field):
    raw, case = (read_system(field / "real" / name) for name in ("RTS-GMLC.RAW", "RTS_GMLC.m"))
    assert raw.states == case.states and edges(raw).keys() == edges(case).keys()
    assert raw.attributes.demand == pytest.approx(case.attributes.demand)
    loads = [edge for edge in edges(case) if edge[1].startswith("angle")]
    assert [edges(raw)[edge] for edge in loads] == pytest.approx([edges(case)[edge] for edge in loads], rel=1e-3)


@pytest.mark.parametrize(("status", "buses"), [(1, "124"), (0, "1234")])
def test_a_system_switching_device(files, status, buses):
    assert files.read(version_35(status), "case.raw").states == tuple(f"angle_{bus}" for bus in buses)


def test_ucte_and_cdf_keep_the_file_s_names(files):
    found = edges(files.read(UCTE, "grid", damping=1))
    assert found["angle_FWEST_11", "angle_FEAST_11"] == pytest.approx(380**2 / 100 / 16)
    for text in (CDF, "TAPE\n" + CDF.replace("2 ITEMS", "57 ITEMS").replace("\n", "  \n")):
        assert edges(files.read(text, "grid.txt", damping=1))["angle_7", "angle_9"] == pytest.approx(4)
    assert edges(files.read(CDF.replace("100.0", " 10.0", 1), "g", damping=1))["angle_7", "angle_9"] == pytest.approx(
        0.4
    )


@pytest.mark.parametrize(
    "name", ["ieee30", "micro_grid_be_network", "eurostag_tutorial_example1_with_tie_lines_and_areas"]
)
def test_the_model_balances_powsybl_s_own_dc_power_flow(files, name):
    """These have taps, a three-winding transformer and tie lines. At a bus with no generator, D dδ/dt = −L δ = load."""
    network = getattr(pypowsybl.network, f"create_{name}")()
    for shifter in network.get_phase_tap_changers().index:
        steps = network.get_phase_tap_changer_steps().loc[[shifter]]
        network.update_phase_tap_changer_steps(steps[["alpha"]] * 0)
    system = files.read(network.save_to_string("XIIDM"), "grid.xml", damping=1)
    pypowsybl.loadflow.run_dc(network)
    buses = network.get_bus_breaker_view_buses()
    names = {f"angle_{(bus.name or bus.Index).strip()}": bus for bus in buses.itertuples()}
    drawn = sum(
        table.groupby("bus_id")["p"].sum().reindex(buses["bus_id"].unique(), fill_value=0)
        for table in (network.get_loads(), network.get_boundary_lines().query("not paired"))
    )
    known = [state for state in system.states if state in names]
    angles = np.radians([names[state].v_angle if state in names else 0 for state in system.states])
    flows = dict(zip(system.states, 100 * (system.A @ angles), strict=True))
    loads = [state for state in known if state.replace("angle", "frequency") not in system.states]
    assert len(known) == sum(state.startswith("angle") for state in system.states) and loads
    assert [flows[state] for state in loads] == pytest.approx([drawn[names[state].bus_id] for state in loads], abs=0.01)


def test_cgmes_joins_a_switchyard_under_its_busbars_names(files):
    data = pypowsybl.network.create_four_substations_node_breaker_network().save_to_binary_buffer("CGMES").getvalue()
    with zipfile.ZipFile(nested := io.BytesIO(), "w") as outer:
        outer.writestr("model/grid_EQ.zip", data)
    for archive in (data, nested.getvalue()):
        system = files.read(archive, "grid.zip")
        angles = {state for state in system.states if state.startswith("angle")}
        assert angles == {f"angle_{bar}" for bar in ("S1VL1_BBS", "S1VL2_BBS1", "S2VL1_BBS", "S3VL1_BBS", "S4VL1_BBS")}
        assert all(words in " ".join(system.notes) for words in ("S1VL2_BBS2 to S1VL2_BBS1", "DC lines", "2 islands"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("case.raw", TWO_BUS.replace("33,", "30,"), "PSS/E case of version 30"),
        ("case.raw", TWO_BUS.partition("0 / end of branches")[0], "cut off"),
        ("case.raw", TWO_BUS.replace("1,2,'1'", "1,5,'1'"), "bus 5 is not among its buses"),
        ("case.raw", TWO_BUS.replace("110.0,3", "high,3"), "PowSyBl cannot load it"),
        ("case.uct", UCTE.replace("FWEST_11 FEAST", "FNONE_11 FEAST"), "PowSyBl cannot load it"),
        ("g_EQ.xml", '<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#"/>', "one zip archive"),
        ("g.xiidm", '<!DOCTYPE n [<!ENTITY a "b">]><iidm:network/>', "never expanded"),
    ],
    ids=range(7),
)
def test_refusals(files, name, text, message):
    refusal = files.refusal(text, name)
    assert message in refusal and "java" not in refusal and "Exception" not in refusal
