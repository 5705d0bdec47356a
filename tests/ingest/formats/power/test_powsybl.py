"""CGMES, UCTE, IEEE CDF and XIIDM files as the swing model."""

import io
import re
import zipfile

import numpy as np
import pypowsybl
import pytest

from support.reading import SAMPLES, edges

UCTE = """##C 2007.05.01
##N
##ZFR
FWEST_11 West         0 2 400.00 0.00000 0.00000 -100.00 0.00000 0.00000 -500.00 100.000 -100.00
FEAST_11 East         0 0        100.000 0.00000
##L
FWEST_11 FEAST_11 1 0 1.0000 16.000 0.000000   2000
"""
CDF = (SAMPLES / "two_bus.cdf").read_text()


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


@pytest.mark.parametrize("version", ["16", "100"], ids=["2.4.15", "3.0"])
def test_a_cgmes_bus_with_no_busbar_has_its_node_s_name(files, version):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.remove_elements("S3VL1_BBS")
    data = network.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": version}).getvalue()
    with zipfile.ZipFile(io.BytesIO(data)) as given, zipfile.ZipFile(named := io.BytesIO(), "w") as archive:
        for name in given.namelist():
            archive.writestr(name, re.sub(rb"name>S3VL1_\d+<", b"name>Hilltop<", given.read(name)))
    assert "angle_Hilltop" in files.read(named.getvalue(), "grid.zip").states


def test_ucte_x_nodes_that_are_not_the_middle_of_a_tie_line(files, field):
    text = (field / "open" / "grids" / "ucte-xx.uct").read_text()
    assert files.read(text, "open.uct").states == ("angle_FAAAAA11", "angle_FBBBBB11", "frequency_FAAAAA11")
    closed = edges(files.read(text.replace("XBBBBB11 1 9", "XBBBBB11 1 0"), "closed.uct", damping=1))
    assert closed["angle_XAAAAA11", "angle_XBBBBB11"] == closed["angle_FAAAAA11", "angle_XAAAAA11"] > 0


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("case.uct", UCTE.replace("FWEST_11 FEAST", "FNONE_11 FEAST"), "PowSyBl cannot load it"),
        ("g_EQ.xml", '<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#"/>', "one zip archive"),
        ("g.xiidm", '<!DOCTYPE n [<!ENTITY a "b">]><iidm:network/>', "never expanded"),
    ],
    ids=range(3),
)
def test_refusals(files, name, text, message):
    refusal = files.refusal(text, name)
    assert message in refusal and "java" not in refusal and "Exception" not in refusal


def test_a_line_that_powsybl_drops_without_a_word_is_noted(files):
    whole, broken = pypowsybl.network.create_ieee9().save_to_binary_buffer("CGMES"), io.BytesIO()
    with zipfile.ZipFile(whole) as profiles, zipfile.ZipFile(broken, "w") as archive:
        for name in profiles.namelist():
            archive.writestr(name, re.sub(rb"<cim:ACLineSegment.x>.*", b"", profiles.read(name), count=1))
    noted, clean = (" ".join(files.read(each.getvalue(), "grid.zip").notes) for each in (broken, whole))
    assert "dropped 1 record, first: ACLineSegment L7-8-0" in noted and "dropped" not in clean


def test_a_rating_that_stands_for_no_limit_leaves_the_inertia_finite(files):
    network = pypowsybl.network.create_ieee9()
    expected = edges(files.read(network.save_to_string("XIIDM"), "grid.xml"))
    network.update_generators(id="B1-G", rated_s=np.finfo(float).max)
    assert edges(files.read(network.save_to_string("XIIDM"), "grid.xml")) == expected
