"""Numerical detectability: do the working sensors see every mode that does not die out by itself?

The lasting modes are split by a Schur form into groups of nearly equal eigenvalues, and each group is reduced by an
orthogonal staircase. For a lone eigenvalue that is the PBH test; for a repeated one it stays right where eigenvectors
are ill-defined. No power of A is formed. The plant is sampled, so a continuous eigenvalue 0 is a lasting mode at 1.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.numerics.plant import Plant

STABLE_BELOW = 1 - 1e-9

_UNSEEN = 1e-9
# Rounding splits an eigenvalue of a Jordan block of size k by about eps^(1/k). This keeps blocks up to 3 together.
_SAME_EIGENVALUE = 1e-4

ComplexArray = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class _Modes:
    """An invariant subspace: A V = V T, where V has orthonormal columns."""

    T: ComplexArray
    V: ComplexArray

    def leading(self, keep: BoolArray) -> "_Modes":
        """The part that belongs to the marked diagonal entries of a triangular T."""
        from scipy.linalg.lapack import ztrsen

        count = int(keep.sum())
        T, turn = ztrsen(keep.astype(np.int32), self.T, np.eye(len(keep), dtype=complex), job="N")[:2]
        return _Modes(T[:count, :count], self.V @ turn[:, :count])

    def unseen(self, seen: ComplexArray) -> "_Modes":
        """The largest invariant part on which the rows `seen`, in the coordinates of V, read nothing."""
        T, V = self.T, self.V
        tolerance = _UNSEEN * max(1.0, np.abs(T).max())
        while len(T) and len(seen):
            _, sizes, turn = np.linalg.svd(seen)
            rank = int((sizes > tolerance).sum())
            if rank == 0:
                break
            rest = turn[rank:].conj().T
            seen, T, V = turn[:rank] @ T @ rest, rest.conj().T @ T @ rest, V @ rest
        return _Modes(T, V)


@dataclass(frozen=True, eq=False)
class Detectability:
    """The lasting modes that no working sensor sees. `drifting` holds the states whose error they leave unbounded."""

    drifting: IntArray
    _hidden: tuple[_Modes, ...]

    @property
    def detectable(self) -> bool:
        """Whether some estimator can keep the error bounded."""
        return not self._hidden

    def restored_by(self, states: IntArray) -> BoolArray:
        """For each of the states, whether one more sensor on it alone leaves the plant detectable.

        Only the hidden modes take part, so this is cheap for any number of candidates.
        """
        restores = np.ones(len(states), dtype=bool)
        for modes in self._hidden:
            restores &= np.linalg.norm(modes.V[states], axis=1) > _UNSEEN
            if len(modes.T) > 1:
                for candidate in np.flatnonzero(restores):
                    restores[candidate] = len(modes.unseen(modes.V[states[[candidate]]]).T) == 0
        return restores


def detectability(plant: Plant, working: BoolArray) -> Detectability:
    """Test the plant with the sensors that `working` marks.

    >>> plant = Plant(np.diag([1.0, 0.5, 2.0]), np.eye(3), np.array([[1.0, 0, 0]]), np.ones(1))
    >>> detectability(plant, np.array([True])).drifting.tolist()
    [2]
    """
    from scipy.linalg import matrix_balance, schur

    # Balancing and rows of length 1 keep the units of states and sensors out of the tolerances.
    A, (scale, _) = matrix_balance(plant.A, permute=False, separate=True)
    H = plant.H[working & plant.H.any(axis=1)] * scale
    H /= np.linalg.norm(H, axis=1, keepdims=True)
    hidden = []
    moves = np.zeros(len(A), dtype=bool)
    for group in _lasting_groups(A):
        unseen = group.unseen(H @ group.V)
        if len(unseen.T):
            T, turn = schur(unseen.T, output="complex")
            lasting = _lasting(np.abs(np.diag(T)))
            if lasting.any():
                hidden.append(_Modes(T, unseen.V @ turn).leading(lasting))
                moves |= np.linalg.norm(hidden[-1].V, axis=1) > _UNSEEN
    return Detectability(indices(moves), tuple(hidden))


def _lasting(sizes: FloatArray) -> BoolArray:
    """When rounding splits an eigenvalue on the unit circle, the parts that fall just inside it last as well."""
    excess = np.clip(sizes.max() - 1, 0, _SAME_EIGENVALUE)
    return np.asarray(sizes >= STABLE_BELOW - 2 * excess)


def _lasting_groups(A: FloatArray) -> list[_Modes]:
    from scipy.linalg import rsf2csf, schur

    modes = _Modes(*rsf2csf(*schur(A)))
    values = np.diag(modes.T)
    # Each lasting eigenvalue gathers those near it, and merges the groups that they already belong to.
    group = np.full(len(values), -1)
    for mode in np.flatnonzero(np.abs(values) >= STABLE_BELOW):
        near = np.abs(values - values[mode]) < _SAME_EIGENVALUE
        group[near | np.isin(group, group[near & (group >= 0)])] = mode
    modes, group = modes.leading(group >= 0), group[group >= 0]
    return [modes.leading(group == label) for label in np.unique(group)]
