"""Other libraries' objects, in and out."""

import control
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System
from reobserve.ingest.objects import to_control, to_networkx, to_system, to_tables
from reobserve.ingest.reader import ReadOptions
from support.reading import content, edges

A, C = np.array([[0.5, 0], [2, 0]]), np.array([[0.0, 3]])
NAMES = ["x1", "x2"]


@pytest.mark.parametrize(
    "source",
    [
        A,
        A.tolist(),
        scipy.sparse.csc_matrix(A),
        pd.DataFrame(A),
        pd.DataFrame(A, NAMES, NAMES),
        pd.DataFrame({"From": ["x1", "x1"], "To": NAMES, "weight": [0.5, 2]}),
        nx.DiGraph([("x1", "x1", {"weight": 0.5}), ("x1", "x2", {"weight": np.int64(2)})]),
        control.ss(A, np.ones((2, 1)), C, 0),
        scipy.signal.StateSpace(A, np.ones((2, 1)), C, 0),
    ],
    ids=lambda source: type(source).__name__,
)
def test_in(source):
    assert edges(to_system(source)) == {("x1", "x1"): 0.5, ("x1", "x2"): 2}


def test_a_graph_with_tables_beside_it():
    graph = nx.Graph([(1, 2)])
    graph.add_node(3, cost=4, allowed=False, pos=(5, 6))
    found = content(to_system(graph, ReadOptions(sensors=pd.DataFrame({"sensor": ["#s"], "state": [3.0]}))))
    assert found["A"] == {("1", "2"): None, ("2", "1"): None} and found["H"] == {("3", "#s"): 1}
    assert (found["cost"][2], found["allowed"][2], found["y"][2]) == (4, False, 6)


@pytest.mark.parametrize(("continuous", "dt"), [(True, None), (False, 0.1), (False, None), (None, None)])
@pytest.mark.parametrize("out", [to_control, to_networkx])
def test_out_and_in(out, continuous, dt):
    system = System.from_matrices(A, C, states=["speed", "arm"], sensors=["eye"], continuous=continuous, dt=dt)
    assert content(to_system(out(system))) == content(system)


def test_tables_out_and_in():
    system = System.from_matrices(A, C, states=["=a", "007"], sensor_noise=[2] * len(C), continuous=None)
    assert to_tables(system).edges["source"].tolist() == ["=a", "=a"]
    assert content(to_system(to_tables(system))) == content(system)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "a dict is not a model"),
        (nx.DiGraph([(1, "1")]), "name of its own"),
        (nx.DiGraph([(1, 2, {"weight": np.nan})]), "finite"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(InputError, match=message):
        to_system(source)


def test_a_state_space_needs_weights():
    with pytest.raises(InputError, match="no weights"):
        to_control(System.from_matrices(A != 0))
