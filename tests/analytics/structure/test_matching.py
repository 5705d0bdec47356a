import igraph
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from reobserve.analytics.analysis import analyze
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.system import System
from reobserve.analytics.structure import estimability
from reobserve.analytics.structure.components import strong_components
from reobserve.analytics.structure.kernels import first_fit
from reobserve.analytics.structure.matching import Bipartite, Pattern


def matched(matrix):
    """The size of the matching found, after checking that it is one."""
    columns = matrix.shape[1]
    mate = Bipartite.of(Pattern(matrix.indptr, matrix.indices), columns).maximum_matching()
    covered = np.flatnonzero(mate[:columns] >= 0)
    assert np.array_equal(mate[mate[covered]], covered)
    assert np.count_nonzero(mate[columns:] >= 0) == len(covered)
    assert not len(covered) or matrix[mate[covered] - columns, covered].all()
    return len(covered)


def igraph_size(matrix):
    rows, columns = matrix.shape
    coo = matrix.tocoo()
    graph = igraph.Graph(rows + columns, np.column_stack([coo.row, rows + coo.col]).tolist())
    return len(graph.maximum_bipartite_matching([False] * rows + [True] * columns))


def random_matrix(random, rows, columns, degree):
    edges = int(degree * rows)
    return sparse_matrix(random.integers(0, rows, edges), random.integers(0, columns, edges), 1.0, (rows, columns))


def test_size_equals_igraph(random, both_kernels):
    for _ in range(300):
        rows = random.integers(1, 120)
        matrix = random_matrix(random, rows, max(1, rows + random.integers(-5, 5)), random.uniform(0, 6))
        assert matched(matrix) == igraph_size(matrix)


@pytest.mark.slow
def test_the_one_pass_shortcut_and_the_full_search_both_equal_igraph(random, both_kernels):
    settled = 0
    for _ in range(400):
        n = random.integers(1, 12)
        loops = np.diag(random.random(n) < random.choice([0, 0.8, 1]))
        system = System.from_matrices(loops | (random.random((n, n)) < random.uniform(0, 2) / n))
        settled += first_fit(system.A.indptr, system.A.indices)[0]
        assert analyze(system).unmatched == n - igraph_size(system.A)
    assert 100 < settled < 300


def test_sccs_and_their_exits_equal_scipy(random, both_kernels):
    for _ in range(300):
        n = random.integers(1, 80)
        A = random_matrix(random, n, n, random.uniform(0, 3))
        count, expected = connected_components(A, connection="strong")
        found = strong_components(A)
        assert len(found.exits) == count == len(set(zip(found.of, expected, strict=True))) == len(set(found.of))
        targets, sources = A.nonzero()
        leaving = sources[expected[sources] != expected[targets]]
        assert np.array_equal(found.exits, np.bincount(found.of[leaving], minlength=count))


def test_a_large_graph_on_two_threads_equals_the_peers(random):
    A = random_matrix(random, 50_000, 50_000, 3)
    analysis = analyze(System.from_matrices(A))
    assert analysis.unmatched == 50_000 - igraph_size(A)
    assert analysis.sccs == connected_components(A, connection="strong")[0]


def layered(levels):
    """The graph on which a depth-first search that forgets dead ends takes 2^levels steps."""
    rows = [(i, column) for i in range(levels + 1) for column in (i, i + 1)]
    first_row, first_column = levels + 1, levels + 2
    for level in range(levels):
        for side in range(2):
            row = first_row + 2 * level + side
            rows.append((row, first_column + 2 * level + side))
            rows += [(row, first_column + 2 * level + 2 + other) for other in range(2) if level + 1 < levels]
    last = first_row + 2 * levels
    rows += [(last, 0), (last, first_column), (last, first_column + 1)]
    return sparse_matrix(*np.array(rows).T, 1.0, (last + 1, last + 1))


@pytest.mark.parametrize("levels", [3, 200, 5000])
def test_the_layered_worst_case_is_matched(levels):
    matrix = layered(levels)
    assert matched(matrix) == matrix.shape[0]


def test_augmenting_alone_survives_the_layered_worst_case():
    """Karp–Sipser solves that graph outright, so start from the greedy matching that sets the trap."""
    matrix = layered(500)
    n = matrix.shape[0]
    graph = Bipartite.of(Pattern(matrix.indptr, matrix.indices), n)
    mate = np.full(2 * n, -1, dtype=np.int32)
    rows = np.arange(n - 1)
    mate[n + rows] = matrix.indices[matrix.indptr[rows]]
    mate[mate[n + rows]] = n + rows
    graph.augment(mate, np.array([2 * n - 1], dtype=np.int32), np.ones(2 * n, dtype=bool))
    assert np.all(mate >= 0)


@pytest.mark.parametrize("n", [3000, 200_000])
def test_a_long_chain_needs_no_recursion(n):
    steps = np.arange(n - 1)
    bidiagonal = sparse_matrix(np.r_[steps, steps, n - 1], np.r_[steps, steps + 1, 0], 1.0, (n, n))
    assert matched(bidiagonal) == n
    chain = System.from_matrices(csr_array((np.ones(n - 1, dtype=bool), (steps + 1, steps)), shape=(n, n)))
    analysis = analyze(chain)
    assert (analysis.unmatched, analysis.sccs, analysis.parent_sccs, len(analysis.lost_states)) == (1, n, 1, n)


@pytest.mark.parametrize("phases", [1, 3, 50])
def test_raising_prices_together_finds_the_states_that_raising_them_one_by_one_does(
    random, both_kernels, monkeypatch, phases
):
    monkeypatch.setattr(estimability, "_TOGETHER_FROM", 1)
    hidden = 0
    for _ in range(60):
        n, sensors = random.integers(2, 90), random.integers(1, 8)
        A, H = random_matrix(random, n, n, random.uniform(0.8, 3)), random_matrix(random, sensors, n, 1.5)
        case = random.random(n) < 0.9, random.random(sensors) < 0.8, random.integers(0, n, 1, dtype=np.int32)
        found = []
        for most in (0, phases):
            monkeypatch.setattr(estimability, "_MOST_PHASES", most)
            found.append(estimability.Assignment(A, H).hidden(*case))
        assert np.array_equal(*found)
        hidden += found[0].sum()
    assert hidden > 500
