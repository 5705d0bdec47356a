"""A plant that can be simulated for any length of time, even if it is unstable.

With ρ(A) = 1.1 a free run swamps its own noise within 400 steps. But x⁺ = A x + v also has a stationary solution, in
which the growing modes depend on the noise to come. Its v is white with covariance Q all the same, so an estimator's
errors behave as on any other run. That solution is a Markov process, and is drawn here step by step.
"""

import numpy as np
from scipy.linalg import schur, solve_discrete_lyapunov

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.numerics.kalman import noise_units
from reobserve.analytics.numerics.plant import Plant

# A mode that grows more slowly than this is left to run free.
_GROWING = 1 + 1e-6


class SimulatedPlant:
    """The `state`, as its departure from the operating point. It is 0 before the first step."""

    def __init__(self, plant: Plant, seed: int = 0) -> None:
        self.state: FloatArray = np.zeros(len(plant.A))
        self._random = np.random.default_rng(seed)
        units = noise_units(plant.A, plant.Q)
        A, Q = plant.A * units / units[:, None], plant.Q / np.outer(units, units)
        T, U, count = schur(A.T, sort=lambda real, imaginary: np.hypot(real, imaginary) > _GROWING)
        if count:
            # z = Uᵀ x holds the growing modes. Backwards in time they are stable, with the covariance `spread`.
            U, back = U[:, :count], np.linalg.inv(T[:count, :count].T)
            spread = solve_discrete_lyapunov(back, back @ U.T @ Q @ U @ back.T)
            cross = -Q @ U @ back.T
            given = cross @ np.linalg.pinv(spread, hermitian=True)
            A, Q = A + given @ U.T, Q - given @ cross.T
        variances, axes = np.linalg.eigh(Q)
        self._A, self._root = A * units[:, None] / units, units[:, None] * axes * np.sqrt(variances.clip(0))

    def step(self) -> FloatArray:
        """Move on by a step, and give the new state."""
        self.state = np.asarray(self._A @ self.state + self._root @ self._random.standard_normal(len(self.state)))
        return self.state

    def read(self, H: FloatArray, variances: FloatArray) -> FloatArray:
        """What sensors with these rows and noises read of the present state."""
        return np.asarray(H @ self.state + np.sqrt(variances) * self._random.standard_normal(len(variances)))
