"""Simulated records with their true states, for the tests and the benchmarks."""

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.plant import plant_of


def recorded(system: System, rows: int, seed: int) -> tuple[Readings, FloatArray]:
    """What every sensor reads at each step of the plant, and the true states. The plant starts near 0."""
    plant, random = plant_of(system), np.random.default_rng(seed)
    states = random.multivariate_normal(np.zeros(len(plant.A)), plant.Q, rows, check_valid="ignore", method="eigh")
    for row in range(1, rows):
        states[row] += plant.A @ states[row - 1]
    values = states @ plant.H.T + np.sqrt(plant.r) * random.standard_normal((rows, len(plant.r)))
    seconds = np.arange(rows, dtype=np.float64) * np.float64(plant.dt or 1.0)
    return Readings(tuple(f"{second:.10g}" for second in seconds), seconds, system.sensors.names, values), states


def chain() -> System:
    """Four coupled states that decay slowly, so that a record can be of any length. All but x3 have a sensor."""
    A = [[0.85, 0.2, 0, 0], [-0.1, 0.8, 0.2, 0], [0, 0, 0.7, 0.3], [0.1, 0, -0.2, 0.8]]
    return System.from_matrices(A, np.eye(4)[[0, 1, 3]], process_noise=0.2, sensor_noise=0.25)
