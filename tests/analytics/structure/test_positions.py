"""Where states go on a map."""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, diags_array, eye_array, kron
from scipy.spatial.distance import pdist

from reobserve import System
from reobserve.analytics.structure.positions import positions, undirected_edges


def lattice(rows, columns):
    down, across = (diags_array(np.ones(count - 1), offsets=1) for count in (rows, columns))
    return kron(down, eye_array(columns)) + kron(eye_array(rows), across)


def placed(system, x, y):
    return replace(system, attributes=replace(system.attributes, x=np.array(x, float), y=np.array(y, float)))


def test_a_lattice_is_laid_out_as_one_with_its_long_side_level():
    points, surveyed = positions(System.from_matrices(lattice(20, 50)))
    true = np.argwhere(np.ones((20, 50)))
    assert not surveyed and np.corrcoef(pdist(points), pdist(true))[0, 1] > 0.99
    assert pdist(points).min() > 0.4 and np.ptp(points[:, 0]) > 2 * np.ptp(points[:, 1])


def test_components_and_lone_states_do_not_overlap():
    system = System.from_matrices(block_diag([lattice(3, 4), eye_array(5), lattice(1, 2), lattice(6, 6)]))
    points, _ = positions(system)
    low, high = points[-36:].min(axis=0), points[-36:].max(axis=0)
    assert pdist(points).min() > 0.5 and not ((points[:-36] >= low) & (points[:-36] <= high)).all(axis=1).any()
    assert np.array_equal(points, positions(system)[0])


def test_a_state_without_coordinates_stands_beside_the_nearest_that_has_them():
    chain = System.from_matrices(block_diag([lattice(1, 4), eye_array(1)]))
    points, surveyed = positions(placed(chain, [0, 5, 10, np.nan, np.nan], [0, 2, 0, np.nan, np.nan]))
    assert surveyed and np.isfinite(points).all() and np.allclose(points[:3] * 10, [[0, 0], [5, 2], [10, 0]])
    assert 0 < np.hypot(*(points[3] - points[2])) < 0.2
    assert not positions(placed(chain, [1] * 5, [1] * 5))[1]


def test_a_two_way_pair_is_one_line_and_a_loop_is_none():
    assert undirected_edges(System.from_matrices([[1, 1, 0], [1, 0, 0], [0, 1, 1]]))[0].tolist() == [[0, 1], [1, 2]]
