"""What MATLAB and Octave save: objects, version 7.3, Octave's text, and descriptor models."""

import io

import h5py
import matio
import numpy as np
import pytest
import scipy.linalg
from matio.utils.matclass import MatlabOpaque
from scipy.io import savemat
from scipy.sparse import csc_array

from reobserve.analytics.analysis import analyze
from reobserve.ingest.formats.statespace.octave import variables_of
from reobserve.ingest.reader import read_system
from reobserve.ingest.source import open_source
from support.reading import SAMPLES, edges

A, C = np.array([[0.0, 1], [-2, -3]]), np.array([[1.0, 0]])


def ss(data=None, classname="ss", **properties):
    data = {"a": A, "b": np.ones((2, 1)), "c": C, "Ts": np.zeros((1, 1)), **(data or {})}
    return MatlabOpaque({"Data_": MatlabOpaque(data, "ltipack.ssdata"), **properties}, classname)


def cell(*texts):
    return np.array([[np.array([text])] for text in texts] + [[None]], dtype=object)[:-1]


@pytest.fixture(params=["v7", "v7.3"])
def saved(request, tmp_path):
    def save(**variables):
        matio.save_to_mat(tmp_path / "saved.mat", variables, version=request.param)
        return (tmp_path / "saved.mat").read_bytes()

    return save


def mat(**variables):
    savemat(file := io.BytesIO(), variables)
    return file.getvalue()


@pytest.mark.parametrize(("name", "states"), [("ss_object", 2), ("v73_plant", 2), ("octave_text", 3)])
def test_samples(name, states):
    system = read_system(SAMPLES / f"{name}.mat")
    assert (len(system.states), len(system.sensors)) == (states, 1) and analyze(system).observable


def test_an_object_that_matlab_saved(field):
    system = read_system(field / "real/linsys.mat")
    assert (len(system.states), system.A.nnz, system.continuous) == (3, 7, True)
    assert edges(system)["prelab1.Capacitor1.vc", "prelab1.Capacitor2.vc"] == 1000
    assert system.sensors.names == ("PS-Simulink Converter",)


def test_an_object_with_its_names_sample_time_and_E(files, saved):
    data = {"e": 2 * np.eye(2), "Ts": np.array([[0.5]]), "StateName": cell("Motor", "Motor")}
    system = files.read(saved(sys=ss(data, OutputName_=cell("tacho"), TimeUnit_=np.array(["minutes"]))), "m.mat")
    assert edges(system)["Motor(1)", "Motor(2)"] == -1
    assert (system.continuous, system.dt, system.sensors.names) == (False, 30, ("tacho",))


def test_inputs_and_units_follow_their_names(files, saved):
    data = {
        "b": np.array([[1.0, 2], [3, 4]]),
        "d": np.ones((1, 2)),
        "StateName": cell("speed", "arm"),
        "StateUnit": cell("m/s", "m"),
    }
    named = {"InputName_": cell("wind", "fuel"), "InputUnit_": cell("N", "kg/s"), "OutputUnit_": cell("V")}
    system = files.read(saved(sys=ss(data, **named, TimeUnit_=np.array(["milliseconds"]))), "m.mat")
    assert (system.states, system.attributes.unit, system.sensors.unit) == (("arm", "speed"), ("m", "m/s"), ("V",))
    assert (system.inputs.names, system.inputs.unit) == (("fuel", "wind"), ("kg/s", "N"))
    assert system.inputs.B.toarray().tolist() == [[4000, 3000], [2000, 1000]]
    assert system.sensors.feedthrough == ('{"fuel": 1.0, "wind": 1.0}',)


@pytest.mark.parametrize("other", [{"b": [[1], [2]]}, {"B": np.ones((3, 1))}, {"B": "text"}, {"B": [[np.nan], [1]]}])
def test_what_is_no_input_matrix_is_ignored(files, other):
    system = files.read(mat(A=A, **other), "m.mat")
    assert system.inputs is None and f"ignored {next(iter(other))}" in system.notes[-1]


@pytest.mark.parametrize("mixed", [False, True])
def test_inputs_keep_their_transfer_function_through_an_elimination(files, mixed):
    random = np.random.default_rng(0)
    A, B, E = random.normal(size=(5, 5)), random.normal(size=(5, 2)), np.diag([1.0, 0, 2, 3, 0])
    system = files.read(mat(A=A, B=B, E=(E := random.normal(size=(5, 5)) @ E if mixed else E)), "m.mat")
    found = np.linalg.solve(2j * np.eye(3) - system.A.toarray(), system.inputs.B.toarray())
    assert system.states == ("x1", "x3", "x4") and np.allclose(found, np.linalg.solve(2j * E - A, B)[[0, 2, 3]])
    assert "B is left out" in " ".join(files.read(mat(A=A, B=B, E=E @ random.normal(size=(5, 5))), "m.mat").notes)


def test_continuous_time_is_converted_to_seconds(files, saved):
    assert edges(files.read(saved(sys=ss(TimeUnit_=np.array(["hours"]))), "m.mat"))["x2", "x1"] == 1 / 3600


def test_an_object_does_not_block_plain_matrices(files, saved):
    system = files.read(saved(sys=ss(), controller=ss(), A=5 * A, C=C), "m.mat")
    assert edges(system)["x2", "x1"] == 5 and "sys" in system.notes[-1] and "controller" in system.notes[-1]


def test_objects_that_are_not_one_model(files, saved):
    assert "each hold a model" in files.refusal(saved(plant=ss(), loop=ss()), "m.mat")
    assert "sys = ss(G" in files.refusal(saved(G=MatlabOpaque({"Variable": np.array(["s"])}, "tf")), "m.mat")
    delay = np.array([[(np.zeros((1, 1)), np.ones((1, 1)))]], dtype=[("Input", "O"), ("Internal", "O")])
    assert "internal delays" in files.refusal(saved(sys=ss({"Delay": delay})), "m.mat")


def test_version_7_3_keeps_to_its_own_file_and_size(files):
    for add, message in (
        (lambda file: file.__setitem__("B", h5py.ExternalLink("other.mat", "/A")), "never followed"),
        (lambda file: file.create_dataset("B", (10**5, 10**5), float, chunks=True), "unpacks to more than"),
    ):
        path = files.write("m.mat", (SAMPLES / "v73_plant.mat").read_bytes())
        with h5py.File(path, "r+") as file:
            add(file)
        assert message in files.refusal(path.read_bytes(), "m.mat")


def test_a_suitesparse_problem(files):
    problem = {"A": csc_array(A), "b": [[1], [2]], "aux": {"E": csc_array(2 * np.eye(2)), "C": C}}
    system = files.read(mat(Problem=problem), "m.mat")
    assert edges(system)["x1", "x2"] == -1 and system.H.toarray().tolist() == [[1, 0]]
    problem["aux"]["M"] = np.eye(2)
    system = files.read(mat(Problem=problem), "m.mat")
    assert edges(system)["x1", "x2"] == -2 and "second-order" in system.notes[-1]


def test_every_kind_of_value_that_octave_saves():
    found = variables_of(open_source(SAMPLES / "octave_workspace.mat"))
    assert " ".join(found) == "A C E I L N P S Ts Z b ch e em f g r sa sb sg states t"
    assert found["I"].tolist() == found["sg"].tolist() == [[1, 2], [3, 4]]
    assert found["S"].toarray().tolist() == [[0, 1.5], [0, 2]] and found["Z"][0, 0] == 1 + 2j
    assert found["L"].dtype == found["sb"].dtype == bool and found["t"].tolist() == ["a\n# name: A"]


@pytest.mark.parametrize(("name", "weight", "dt"), [("octave_workspace", -2, 0.5), ("octave_dss", -1, 0.1)])
def test_models_that_octave_saved(name, weight, dt):
    system = read_system(SAMPLES / f"{name}.mat")
    assert (edges(system)["pos", "vel"], system.dt) == (weight, dt)


def test_octave_text_that_is_cut_off(files):
    text = (SAMPLES / "octave_text.mat").read_text()
    assert "the matrix A does not hold what it declares" in files.refusal(text[:85], "m.mat")


def test_a_bare_matrix_under_the_suffix(files):
    assert edges(files.read(" 0.0e+00 1.5e+00\n -2.0e+00 0.0e+00\n", "m.mat")) == {("x2", "x1"): 1.5, ("x1", "x2"): -2}


def test_an_algebraic_state_is_eliminated():
    system = read_system(SAMPLES / "dae_index1.mat")
    assert system.A.toarray().tolist() == [[0, 1], [-1.5, -1]] and system.H.toarray().tolist() == [[0.5, 0]]
    assert analyze(system).observable and "eliminated 1 algebraic state, x3" in " ".join(system.notes)


@pytest.mark.parametrize("form", ["semi-explicit", "mixed equations", "mixed states too"])
@pytest.mark.parametrize("seed", range(5))
def test_the_explicit_model_moves_as_the_pencil_does(files, form, seed):
    """Each finite eigenvector of (A, E), on the states that are kept, is one of the result's, with the same output."""
    random = np.random.default_rng(seed)
    A, C, E = (
        random.normal(size=(7, 7)),
        random.normal(size=(2, 7)),
        np.diag(random.permutation([1.0, 2, 3, 4, 0, 0, 0])),
    )
    E = E if form == "semi-explicit" else random.normal(size=(7, 7)) @ E
    E = E @ random.normal(size=(7, 7)) if form == "mixed states too" else E
    names, units = np.array(list("gfedcba"), dtype=object), np.logspace(-5, 5, 7)[:, None]
    system = files.read(mat(A=units * A, C=C, E=units * E, states=names), "m.mat")
    values, vectors = scipy.linalg.eig(A, E)
    finite = np.argsort(abs(values))[:4]
    kept = vectors[[list(names).index(state) for state in system.states]][:, finite]
    assert np.allclose(system.A @ kept, kept * values[finite]) and np.allclose(system.H @ kept, C @ vectors[:, finite])


def test_matrix_market_outputs_on_an_algebraic_state(files):
    for letter, rows in {"A": "2 2\n-1\n1\n0\n-2", "E": "2 2\n1\n0\n0\n0", "B": "2 1\n3\n0", "C": "1 2\n0\n1"}.items():
        path = files.write(f"{letter}.mtx", f"%%MatrixMarket matrix array real general\n{rows}\n")
    system = read_system(path.parent)
    assert (system.H.toarray().tolist(), system.inputs.B.toarray().tolist()) == ([[0.5]], [[3]])
    (path.parent / "E.mtx").unlink()
    assert read_system(path.parent).inputs.B.toarray().tolist() == [[3], [0]]
