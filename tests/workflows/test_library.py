"""What makes the library pleasant: attributes for keys, matrices and graphs as input, and help."""

import inspect
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_are
from scipy.sparse import csr_array

import reobserve
from reobserve import InputError, System

PAPER = Path(reobserve.__file__).parent / "examples" / "paper"
A, H = np.array([[0.9, 0.3], [0, 0.8]]), np.array([[1.0, 0], [1, 1]])


def missing(result, answer):
    for key, value in answer.items():
        if not hasattr(result, key):
            yield f"{type(result).__name__}.{key}"
            continue
        inner = getattr(result, key)
        inner, value = (inner[0], value[0]) if isinstance(value, list) and value else (inner, value)
        if isinstance(value, dict) and not isinstance(inner, dict):
            yield from missing(inner, value)


@pytest.mark.slow
def test_every_key_is_an_attribute():
    system = reobserve.load(PAPER)
    readings = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 3)), columns=system.sensors.names)
    results = (
        *(call(system) for call in (reobserve.analyze, reobserve.single_failures)),
        *(call(system, ["beta2"]) for call in (reobserve.recover, reobserve.accuracy)),
        reobserve.place(system, robust=True),
        reobserve.plan_traffic(system, gain="one-step"),
        reobserve.estimate(system, readings, gain="local"),
        reobserve.fit(readings),
        run := reobserve.simulate(system, steps=4, trials=2, gain="local"),
    )
    assert [key for result in results for key in missing(result, result.to_dict())] == [] and run.gain == "local"


@pytest.mark.parametrize("name", [name for name in reobserve.__all__ if name.islower()])
def test_help_gives_parameters_returns_and_an_example(name):
    function = getattr(reobserve, name)
    text, parameters = inspect.getdoc(function), set(inspect.signature(function).parameters) - {"execution"}
    assert "\nReturns\n" in text and ">>> " in text
    listed = {word.strip("*,") for line in text.splitlines() if line[:1] != " " for word in line.split()}
    assert parameters <= listed and ("\nParameters\n" in text or not parameters)


def test_full_covariances_give_scipys_accuracy():
    Q, R = np.array([[4.0, -1.5], [-1.5, 1]]), np.diag([0.25, 9])
    P = solve_discrete_are(A.T, H.T, Q, R)
    expected = np.sqrt(np.diag(P - P @ H.T @ np.linalg.solve(H @ P @ H.T + R, H @ P)))
    system = System.from_matrices(A, H, Q=csr_array(Q), R=R, states=["b", "a"])
    assert reobserve.accuracy(system).now == pytest.approx(expected[::-1]) and not system.assumptions
    assert (
        "independent, though R correlates them by 0.5" in System.from_matrices(A, H, R=[[1, 1], [1, 4]]).assumptions[0]
    )


@pytest.mark.parametrize(
    "Q", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[-1, 0], [0, 1]], [[0, 1], [1, 1]], [[1]], [1, 1]]
)
def test_what_is_no_covariance_is_refused(Q):
    with pytest.raises(InputError, match="Q "):
        System.from_matrices(A, H, Q=Q)


def test_links_may_be_a_matrix_or_a_graph():
    names, W = ["alpha", "beta1", "beta2"], np.array([[0.6, 0, 0.4], [0.3, 0.7, 0], [0, 0.2, 0.8]])
    labelled = pd.DataFrame(W, names, names).iloc[::-1, [1, 0, 2]]
    graph = nx.from_pandas_adjacency(pd.DataFrame(W.T, names, names), create_using=nx.DiGraph)
    for links in (W, W.tolist(), csr_array(W), labelled, graph):
        assert reobserve.load(PAPER, links=links).network.W.toarray() == pytest.approx(W)
    for links in (W > 0, np.roll(np.eye(3), 1, axis=0), nx.cycle_graph(names, nx.DiGraph)):
        designed = reobserve.analyze(reobserve.load(PAPER, links=links))
        assert designed.distributed_observable and np.array_equal(designed.system.network.W.toarray() > 0, W > 0)
    with pytest.raises(InputError, match="2 × 2, but there are 3 sensors"):
        reobserve.load(PAPER, links=np.eye(2))


def test_readings_may_be_an_array():
    system, values = System.from_matrices(A, H), np.random.default_rng(0).normal(size=(30, 2))
    values[5, 1] = np.nan
    expected = reobserve.estimate(system, pd.DataFrame(values, columns=["y1", "y2"]), gain="local")
    assert np.array_equal(reobserve.estimate(system, values, gain="local").best, expected.best)
    with pytest.raises(InputError, match="30 columns, but need one for each of y1 and y2"):
        reobserve.estimate(system, values.T)


def test_an_analysis_gives_the_papers_classes_as_sets():
    analysis = reobserve.analyze(reobserve.load(PAPER))
    assert analysis.parent_components == ({"x1", "x2", "x3"}, {"x4", "x5", "x6"})
    assert analysis.contractions == ({"x8", "x9", "x10"},)
