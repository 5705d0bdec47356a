"""Where nodes go on the page."""

import numpy as np
from scipy.spatial.distance import pdist

from reobserve.dashboard.pictures.canvas import fitted


def test_states_at_one_place_are_drawn_apart_and_inside_the_box():
    points = fitted(np.array([[0, 0], [0, 0], [0.01, 0], [5, 5], [10, 10], [10, 10]], dtype=float), 500, 360, True)
    assert pdist(points).min() > 50 and np.all(np.abs(points) <= [250, 180])
    assert points[0, 0] < points[3, 0] < points[4, 0] and points[0, 1] > points[3, 1] > points[4, 1]
