"""PSS/E cases of versions 30 to 35, by hand and against PowSyBl's reader."""

import math

import numpy as np
import pytest

from reobserve.ingest.formats.power.grid import join_buses
from reobserve.ingest.formats.power.loading import Dialect
from reobserve.ingest.formats.power.powsybl import powsybl_grid
from reobserve.ingest.formats.power.psse import psse_grid
from reobserve.ingest.isolation import isolated
from reobserve.ingest.reader import ReadOptions, read_system
from reobserve.ingest.source import Source
from support.reading import SAMPLES, edges

TWO_BUS = (SAMPLES / "two_bus.raw").read_text()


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


def random_case(seed, version):
    """A ring of six buses with every code for a transformer's ratio and impedance, written in the version's layout."""
    rng = np.random.default_rng(seed)
    kv = dict(enumerate(rng.choice([110.0, 220.0, 400.0], 6).tolist(), 1))
    kv[2], new = kv[1], version >= 34

    def between(low, high):
        return round(rng.uniform(low, high), 4)

    def transformer(*buses):
        cw, cz = rng.integers(1, 4, 2)
        three = len(buses) == 3
        status = rng.choice([1, 1, 2, 3, 4]) if three else 1
        yield f"{buses[0]},{buses[1]},{buses[2] if three else 0},'1',{cw},{cz},1,0,0,2,'T',{status},1,1"
        pairs = [f"{2e5 if cz == 3 else 0.002},{between(0.1, 0.15)},{between(50, 300)}" for _ in range(3)]
        yield ",".join(pairs) + ",1.0,0.0" if three else pairs[0]
        for at, bus in enumerate(buses):
            ratio = between(0.9, 1.1) * (kv[bus] if cw == 2 else 1)
            yield f"{ratio},{kv[bus] * between(0.95, 1.05) * (cw == 3)}" + f",{between(-9, 9)}" * (not at and not three)

    name, rates = ("'L',", 12) if new else ("", 3)
    sections = [
        [f"{bus},'N{bus}',{kv[bus]},{3 if bus == 1 else 1}" + ",0,0" * (version == 30) + ",1,1" for bus in kv],
        [f"{bus},'1',{int(bus != 5)},1,1,{between(5, 50)},1.0" for bus in (2, 4, 5)],
        *[[]] * (version > 30),
        [f"1,'1',50,0,99,-99,1.0,0,{'0,' * (version == 35)}200,0,1,0,0,1,1,100,{between(80, 180)},0"],
        [f"1,2,'{c}',0.01,{between(0.05, 0.3)},0,{name}{'0,' * (rates + 4)}{int(c != 3)}" for c in (1, 2, 3)],
        *[[]] * new,
        [*transformer(2, 3), *transformer(3, 4), *transformer(4, 5), *transformer(6, 1), *transformer(2, 5, 6)],
    ]
    rows = [row for section in [[]] * new + sections for row in (*section, "0 / end")]
    return "\n".join([f"0, 250.0, {version}, 0, 0, 50.0", "", "", *rows, "Q", ""])


def susceptances(grid):
    grid = join_buses(grid)
    matrix = np.zeros((len(grid.buses),) * 2)
    np.add.at(matrix, (grid.starts, grid.ends), 1 / grid.reactances)
    return matrix + matrix.T


@pytest.mark.parametrize("version", range(30, 36))
def test_each_version_gives_the_grid_that_powsybl_reads(version):
    """PowSyBl has no reader for 30, 31 or 34, so it gets the same case as version 33."""
    for seed in range(4):
        ours = psse_grid(Source("case.raw", random_case(seed, version).encode()))
        twin = Source("case.raw", random_case(seed, version if version in (32, 35) else 33).encode())
        theirs = isolated("PowSyBl", powsybl_grid, twin, Dialect("a PSS/E case", "raw", 50, numbered=True))
        assert ours.buses == theirs.buses and ours.injects.tolist() == theirs.injects.tolist()
        assert susceptances(ours) == pytest.approx(susceptances(theirs), rel=1e-6)
        assert (ours.loads, ours.ratings) == (pytest.approx(theirs.loads), pytest.approx(theirs.ratings))
        assert sorted(ours.shifts[ours.shifts != 0]) == pytest.approx(sorted(theirs.shifts[theirs.shifts != 0]))


@pytest.mark.parametrize(
    ("name", "buses", "branches", "note"),
    [
        ("psse-v30", 2, 1, "read as version 30"),
        ("psse-v34", 3, 2, "1 of the branches, as out of service"),
        ("psse-substation-a", 3, 2, ""),
        ("psse-dead-branch-a", 3, 2, "1 of the branches, as out of service"),
        ("psse-metered-a", 3, 2, ""),
        ("psse-cw0", 3, 2, ""),
        ("psse-area-decimal", 3, 2, ""),
        ("psse-same-ckt", 3, 3, "repeat another's buses and circuit"),
        ("type4_load", 2, 1, "isolated (type 4)"),
    ],
)
def test_cases_as_people_have_them(field, name, buses, branches, note):
    grid = psse_grid(Source(name, (field / "open" / "grids" / f"{name}.raw").read_bytes()))
    assert (len(grid.buses), len(grid.starts)) == (buses, branches) and note in " ".join(grid.notes)


def test_an_isolated_bus_does_not_conduct(field):
    raw, twin = (read_system(field / "open" / "grids" / name) for name in ("psse-type4-a.raw", "type4-a-twin.m"))
    assert raw.states == twin.states and edges(raw) == pytest.approx(edges(twin))


def test_a_machine_with_no_limit_is_rated_by_its_base(field):
    grid = psse_grid(Source("mbase.raw", (field / "open" / "grids" / "mbase.raw").read_bytes()))
    assert grid.ratings.tolist() == [900, 0, 20]


def test_open_switches_in_a_substation(field):
    """Bus 2 has the line to 1 on node 2, the line to 3 on node 3 and its load on node 4. Node 1 is the busbar."""
    text = (field / "open" / "grids" / "psse-substation-a.raw").read_text()

    def branches(text):
        grid = psse_grid(Source("case.raw", text.encode()))
        return {(grid.buses[start], grid.buses[end]) for start, end in zip(grid.starts, grid.ends, strict=True)}

    opened = text.replace("'SW13',2,1", "'SW13',2,0")
    assert branches(opened) == {("1", "2")}
    second_load = opened.replace("3,'1',1,1,1", "2,'2',1,1,1,5.0\n3,'1',1,1,1").replace(
        "2,4,'L'", "2,3,'L','2'\n2,4,'L'"
    )
    assert branches(second_load) == {("1", "2"), ("2.3", "3")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO_BUS.replace("33,", "29,"), "PSS/E case of version 29"),
        (TWO_BUS.partition("0 / end of branches")[0], "cut off"),
        (TWO_BUS.replace("1,2,'1'", "1,5,'1'"), "bus 5 is not among its buses"),
        (TWO_BUS.replace("110.0,3", "110.0,slack"), "line 4: IDE is 'slack', but must be a number"),
        ("1" + TWO_BUS.lstrip()[1:], "changes to another case"),
    ],
    ids=range(5),
)
def test_refusals(files, text, message):
    assert message in files.refusal(text, "case.raw")
