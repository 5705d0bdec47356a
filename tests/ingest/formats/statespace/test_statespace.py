"""MATLAB, NumPy and Matrix Market files."""

import io

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from reobserve.ingest import limits
from reobserve.ingest.objects import to_system
from reobserve.ingest.reader import ReadOptions, read_system
from support.reading import SAMPLES, edges

A, C = np.array([[0.5, 0], [2, 0]]), np.array([[0, 3]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def saved(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def mat(**variables):
    return saved(scipy.io.savemat, variables, do_compression=True)


def npz(**variables):
    return saved(np.savez_compressed, **variables)


@pytest.mark.parametrize(
    "data",
    [
        mat(A=A, C=C, E=[], R=np.eye(2)),
        mat(A=scipy.sparse.csc_array(A), H=C.astype(np.uint8)),
        mat(sys={"a": A, "c": C}, other=1),
        mat(A=A * [[2], [4]], C=C, E=np.diag([2, 4])),
        mat(A=np.array([[1, 1], [0, 1]]) @ A, C=C, E=[[1, 1], [0, 1]]),
        npz(A=A, H=C[0], notes=np.array([{}])),
    ],
    ids=range(6),
)
def test_each_row_of_C_is_a_sensor(files, data):
    system = files.read(data, "model")
    assert edges(system) == {("x1", "x1"): 0.5, ("x1", "x2"): 2}
    assert system.H.toarray().tolist() == [[0, 3]] and system.continuous is None


@pytest.mark.parametrize(
    "data",
    [saved(np.save, A), saved(np.savez, A), saved(scipy.sparse.save_npz, scipy.sparse.csr_array(A))],
    ids=range(3),
)
def test_a_lone_array_is_A(files, data):
    assert (files.read(data, "model.npz").A.toarray() == A).all()


@pytest.mark.parametrize(("period", "expected"), [(0, (True, None)), (0.1, (False, 0.1)), (-1, (False, None))])
def test_matlab_time_base_and_names(files, period, expected):
    system = files.read(mat(A=A, Ts=period, StateName=np.array(["speed", "arm"], dtype=object)), "m.mat")
    assert (system.continuous, system.dt) == expected and edges(system)[("speed", "arm")] == 2


def test_numpy_inputs(files):
    inputs = files.read(npz(A=A, B=[0, 4], inputs=["heater"]), "m.npz").inputs
    assert (inputs.names, inputs.B.toarray().tolist()) == (("heater",), [[0], [4]])


def test_dividing_by_E_makes_no_edge_out_of_rounding(files):
    random = np.random.default_rng(0)
    for _ in range(20):
        explicit = random.normal(size=(30, 30)) * (random.random((30, 30)) < 0.1)
        E = random.normal(size=(30, 30)) * np.logspace(-8, 8, 30)[:, None]
        assert np.array_equal(files.read(npz(A=E @ explicit, E=E), "m.npz").A.toarray() != 0, explicit != 0)


def test_complex_and_logical_matrices_are_patterns(files):
    for matrix in (A * 1j, A != 0):
        assert edges(files.read(mat(A=matrix), "m.mat")) == {("x1", "x1"): None, ("x1", "x2"): None}


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
def test_matrix_market_flavours(files, symmetry, layout):
    matrix = np.arange(9.0).reshape(3, 3) ** 2
    matrix = {"general": matrix, "symmetric": matrix + matrix.T, "skew-symmetric": matrix - matrix.T}[symmetry]
    data = saved(scipy.io.mmwrite, layout(matrix), symmetry=symmetry).decode().replace("\n", "\r\n").encode("utf-16")
    assert (files.read(data, "m.txt").A.toarray() == matrix).all()


@pytest.mark.parametrize(
    "entry", ["2 1 1.5D-3", "2 1 0,0015", "+2 1 +15e-4 % a comment", "2.0 1.0 .0015", "\t2\t1 1.5E-3 "]
)
def test_matrix_market_numbers_are_read_whole(files, entry):
    assert edges(files.read(f"{BANNER}2 2 1\n{entry}", "m.mtx")) == {("x1", "x2"): 0.0015}


def test_a_size_that_does_not_fit_in_memory_is_refused(files, monkeypatch):
    assert 0 < limits.free_memory() < 2**50
    monkeypatch.setattr(limits, "free_memory", lambda: 5 * 10**8)
    assert "about 0.7 GB of memory, and 0.5 GB is free" in files.refusal(f"{BANNER}4000000 4000000 0", "m.mtx")


def test_outputs_come_from_beside_A_or_from_the_option(files):
    path = files.write("plant_A.mtx", saved(scipy.io.mmwrite, A))
    outputs = files.write("other.mtx", saved(scipy.io.mmwrite, C))
    assert read_system(path, ReadOptions(sensors=outputs)).H.nnz == 1
    files.write("plant_H.mtx", saved(scipy.io.mmwrite, np.eye(2)))
    assert read_system(path).sensors.names == ("y1", "y2")
    files.write("plant_H.mtx", saved(scipy.io.mmwrite, np.eye(3)))
    assert "plant_H.mtx: it has 3 columns, but A has 2" in files.refusal(path.read_bytes(), path.name)


@pytest.mark.parametrize(
    ("suffix", "data", "message"),
    [
        ("mat", mat(A=np.ones((2, 3))), "m.mat: A must be square, but it is 2 × 3"),
        ("mat", mat(A=A, C=np.ones((1, 3))), "C has 3 columns, but A has 2"),
        ("mat", mat(A=A, E=np.eye(3)), "E is 3 × 3"),
        ("mat", mat(A=np.eye(2), E=[[0, 1], [0, 0]]), "index is above 1"),
        ("mat", mat(A=A, C=C, H=C), "both C and H"),
        ("mat", mat(A=A * np.nan), "A holds nan in row 1, column 1"),
        ("mat", mat(A="text"), "matrix of numbers"),
        ("mat", mat(Q=A), "no matrix named A, only Q"),
        ("mat", mat(A=A)[:-5], "cut off"),
        ("mat", (SAMPLES / "v73_plant.mat").read_bytes()[:900], "cut off, damaged or not a MATLAB file. Save"),
        ("npz", npz(A=np.array([{}])), "never unpickled"),
        ("npz", npz(A=A)[:-9], "cut off"),
        ("npz", npz(format="coo", shape=[10**12] * 2, data=[], row=[], col=[]), "1,000,000,000,000 states"),
        ("npz", npz(format="csr", shape=[1, 1], data=[1], indices=[9], indptr=[0, 1]), "damaged"),
        ("mtx", BANNER + f"{10**12} {10**12} 1\n1 1 1\n", "line 2: it declares 1,000,000,000,000 states"),
        ("mtx", BANNER + "2 2 2\n1 1 1\n", "declares 2 entries, but the file has 1"),
        ("mtx", BANNER + "2 2 2\n1 1 1\n2 1\n", "line 4: '2 1' is not an entry"),
        ("mtx", BANNER + "2 2 2\n1 1 1\n\n0 1 1\n", "line 5: the entry is outside"),
        ("mtx", BANNER + "2 2 1\n1 1 nan\n", "line 3: the entry is NaN"),
        ("mtx", BANNER + "2 2 1\n1 1 1 7\n", "line 3: '1 1 1 7' is not an entry"),
        ("mtx", BANNER + "2 2 2\n1 1 1 2\n2 1\n", "line 3: '1 1 1 2' is not an entry"),
        ("mtx", BANNER + "2 2 1\n1 1 1.2.3\n", "line 3: '1 1 1.2.3' is not an entry"),
        ("mtx", BANNER + "2 2 1\n1 1 1.0-100\n", "line 3: '1 1 1.0-100' is not an entry"),
        ("mtx", BANNER + "2 2 1\n1 1.5 1\n", "line 3: the entry is outside"),
        ("mtx", (SAMPLES / "under-limit.mtx").read_text(), "need about 8.1 GB of memory"),
        ("mtx", BANNER, "rows, columns and entries are missing"),
        ("mtx", "2 2 1\n1 1 1\n", "must start with"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_refusals(files, suffix, data, message):
    assert message in files.refusal(data, f"m.{suffix}")


@pytest.mark.parametrize("save", [mat, npz])
def test_unpacked_size_is_limited(files, monkeypatch, save):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 2**20)
    assert "unpacks to more than" in files.refusal(save(A=np.zeros((600, 600))), "model")


def test_a_python_control_model_keeps_its_inputs():
    system = to_system(control.ss(A, [[1, 2], [3, 4]], C, [[0, 1]], inputs=["wind", "fuel"]))
    assert (system.inputs.names, system.inputs.B.toarray().tolist()) == (("fuel", "wind"), [[2, 1], [4, 3]])
    assert system.sensors.feedthrough == ('{"fuel": 1.0}',)
