"""The published files: each gives its known figures, or is refused for its known reason."""

import csv

import numpy as np
import pytest
import scipy.io

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.ingest.reader import ReadOptions, read_system, source_files
from support.reading import edges, entries


@pytest.mark.slow
def test_every_expected_row(data):
    with (data / "expected.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) >= 27
    for row in rows:
        name = row.pop("file")
        found = analyze(read_system(data / name)).to_dict()
        assert {key: str(found[key]) for key in row} == row, name


def test_matrices_hold_what_scipy_reads(data):
    for path in (data / "matrixmarket").glob("*/*.mtx"):
        if path.stem != "lp_afiro":
            A, expected = read_system(path).A.toarray(), scipy.io.mmread(path, spmatrix=False)
            expected = expected if isinstance(expected, np.ndarray) else expected.toarray()
            assert np.array_equal(A != 0, expected != 0), path
            assert np.array_equal(A[~np.isnan(A)], expected[~np.isnan(A)]), path


@pytest.mark.parametrize(
    ("name", "reason"),
    [("statespace/slicot/MNA_1.mat", "E is singular"), ("matrixmarket/suitesparse/lp_afiro.mtx", "square.*27 × 51")],
)
def test_refused(data, name, reason):
    with pytest.raises(InputError, match=reason):
        read_system(data / name)


def test_complex_and_infinite_entries_give_structure_only(data):
    young = read_system(data / "matrixmarket/suitesparse/young1c.mtx")
    assert len(young.states) == 841 and np.isnan(young.A.data).all()
    skew = read_system(data / "matrixmarket/flavours/skew_fp64.mtx")
    assert np.isnan(skew.A.data).all() and "infinite" in " ".join(skew.notes)


def test_zeros_and_repeats_are_counted(data):
    assert "25,877 explicit zeros" in " ".join(read_system(data / "matrixmarket/suitesparse/zenios.mtx").notes)
    assert "14 repeated edges" in " ".join(read_system(data / "networks/gml/celegansneural.gml").notes)


def test_a_set_of_matrix_files_equals_the_matlab_file(data):
    folder, matlab = read_system(data / "statespace/mtx/build"), read_system(data / "statespace/slicot/build.mat")
    assert edges(folder) == pytest.approx(edges(matlab))
    for system in (folder, matlab):
        assert entries(system.H, system.sensors.names, system.states) == {("x25", "y1"): 1}
        assert system.continuous is None and np.isnan(system.attributes.noise).all()


def test_two_outputs_observe_the_cd_player(data):
    system = read_system(data / "statespace/slicot/CDplayer.mat", ReadOptions(dt=1e-4))
    assert len(system.sensors) == 2 and analyze(system).observable and system.continuous


def test_E_is_divided_out(data):
    rail = data / "statespace/mtx/rail_371/rail_371_c60.A"
    assert [file.suffix for file in source_files(rail)] == [".A", ".C", ".E"]
    heat = scipy.io.loadmat(data / "statespace/slicot/heat-disc.mat", spmatrix=False)
    for path, A, E in (
        (rail, *(scipy.io.mmread(rail.with_suffix(suffix), spmatrix=False) for suffix in (".A", ".E"))),
        (data / "statespace/slicot/heat-disc.mat", heat["A"], heat["E"]),
    ):
        assert abs(E @ read_system(path).A - A).max() < 1e-12 * abs(A).max()
