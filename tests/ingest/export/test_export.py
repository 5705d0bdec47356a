"""Export, then ingest, gives the same system."""

import csv
from dataclasses import replace

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from reobserve.analytics.errors import InputError
from reobserve.analytics.labelling import label
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import apply_plan
from reobserve.analytics.repair.recovery import recover
from reobserve.analytics.structure.network import with_network
from reobserve.ingest.export.files import export_system
from reobserve.ingest.export.writing import write_table
from reobserve.ingest.reader import ReadOptions, read_system
from support.reading import content, edges

TARGETS = ["folder", "plant.toml", "plant.xlsx", "plant.graphml", "plant.mtx", "plant.mtx.gz"]
NAMES = ["=1+1", "+a", "-1", "@b", "'=c", "#3", "1.0", "1", "NA", 'a,"b";', " lead", "source", "target", "é\nx", "<&>"]


@pytest.fixture(scope="module")
def repaired():
    """Awkward names, an isolated state, every attribute, a failed sensor and its replacement."""
    random, count = np.random.default_rng(0), len(NAMES)
    A = np.roll(np.diag(random.normal(size=count)), 1, axis=0)
    A[-1], A[:, -1], A[0, -2] = 0, 0, 1 / 3
    H = np.eye(count)[[0, -1, 3]] * 0.1
    H[2, 5] = -2
    system = System.from_matrices(
        A, H, states=NAMES, sensors=["=y", "2.0", "z"], process_noise=random.random(count), sensor_noise=0.1, dt=1 / 30
    )
    given = {"cost": random.random(count), "allowed": np.arange(count) != 2, "x": random.normal(size=count)}
    attributes = replace(system.attributes, description=("=cmd|x", "two\nlines", "1.0", *[""] * (count - 3)), **given)
    system = with_network(replace(system, attributes=attributes, name='the "plant"', assumptions=("One.", "=Two.")))
    recovery = recover(system.with_status(["z"], "offline"), ["=y"])
    system = with_network(apply_plan(recovery.system, recovery.plan))
    assert system.sensors.added.any()
    return system


@pytest.mark.parametrize("target", TARGETS)
def test_everything_survives(repaired, tmp_path, target):
    export_system(repaired, tmp_path / target, label(repaired))
    again = read_system(tmp_path / target)
    assert content(again) == content(repaired) and "ignored" not in " ".join(again.notes)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    "system",
    [
        System.from_matrices(np.eye(3, k=1, dtype=bool), np.array([[True, True, False], [False] * 3]), continuous=None),
        System.from_matrices(np.zeros((2, 2)), continuous=True),
        System.from_matrices([[0, 0], [True, 0]], states=["source", "target"], continuous=None, dt=2),
    ],
    ids=["pattern", "no edges", "header for names"],
)
def test_bare_systems_survive(system, tmp_path, target):
    export_system(system, tmp_path / target)
    assert content(read_system(tmp_path / target)) == content(system)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.lists(
        st.text("ab01.,;'\"#%=- \t\n\xa0\u0301", min_size=1, max_size=5).filter(lambda s: not s[-1].isspace()),
        min_size=1,
        max_size=4,
        unique=True,
    )
)
def test_any_names_survive(tmp_path_factory, names):
    folder, ones = tmp_path_factory.mktemp("names"), np.tri(len(names), dtype=bool)
    system = System.from_matrices(ones, ones, states=names, sensors=names)
    export_system(system, folder)
    assert content(read_system(folder)) == content(system)


def test_given_links_survive(files):
    links = "source,target,kind\np,q,\nq,p,\np,q,measurement\n"
    system = files.read("source,target\na,b\n", sensors="sensor,state\np,a\nq,b\n", links=links)
    export_system(system, files.folder / "out")
    assert content(read_system(files.folder / "out")) == content(system)


def test_other_sensors_discard_the_designed_network(repaired, files):
    export_system(repaired, files.folder / "out")
    network = read_system(
        files.folder / "out", ReadOptions(sensors=files.write("s.csv", "sensor,state\nn,NA\n"))
    ).network
    assert (network.W, network.hubs, network.designed) == (None, None, frozenset())


def test_one_csv_holds_the_graph(repaired, tmp_path):
    export_system(repaired, tmp_path / "plant.csv")
    again = read_system(tmp_path / "plant.csv")
    assert (again.states, edges(again)) == (repaired.states, edges(repaired))


def test_other_programs_read_the_exports(repaired, tmp_path):
    export_system(repaired, tmp_path / "g.graphml", label(repaired))
    graph = nx.read_graphml(tmp_path / "g.graphml")
    assert nx.get_edge_attributes(graph, "weight") == edges(repaired)
    assert len(set(nx.get_node_attributes(graph, "scc").values())) == nx.number_strongly_connected_components(graph)
    export_system(repaired, tmp_path / "set", format="mtx")
    for letter, matrix in (("A", repaired.A), ("C", repaired.H)):
        assert (scipy.io.mmread(tmp_path / "set" / f"{letter}.mtx", spmatrix=False) != matrix).nnz == 0


def test_no_text_is_a_formula(tmp_path):
    frame = pd.DataFrame({"=head": ["=1+1", "-x", None], "value": [-1.5, np.nan, 2]})
    write_table(frame, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file)) == [["'=head", "value"], ["'=1+1", "-1.5"], ["'-x", ""], ["", "2.0"]]
    write_table(frame, tmp_path / "t.xlsx")
    cells = [
        (cell.value, cell.data_type)
        for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active["A1:B2"]
        for cell in row
    ]
    assert cells == [("=head", "s"), ("value", "s"), ("=1+1", "s"), (-1.5, "n")]


def test_a_failed_export_changes_nothing(repaired, files):
    old = files.write("edges.csv", "precious")
    (files.folder / "system.toml").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        export_system(repaired, files.folder)
    with pytest.raises(InputError, match="cannot export as 'pdf'"):
        export_system(repaired, files.folder / "plant.pdf")
    with pytest.raises(InputError, match="cannot be written"):
        export_system(repaired, old / "plant.csv")
    assert old.read_text() == "precious" and len(list(files.folder.iterdir())) == 2
