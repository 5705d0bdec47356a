"""Proofs, without any eigenvalue, that a block of A has no lasting mode other than an integrator."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.numerics.blocks import Blocks
from reobserve.analytics.numerics.elimination import sparse_lu

STABLE_BELOW = 1 - 1e-9

_ROUNDING = 1e-13


def gershgorin(blocks: Blocks, continuous: bool) -> tuple[BoolArray, BoolArray]:
    """The blocks that Gershgorin's discs prove stable, and those that average as a consensus does.

    Such a block has weights of one sign and rows that balance. By Perron and Frobenius its only lasting mode is one
    integrator, in which all its states move alike.
    """
    inner, own = blocks.inner, blocks.A.diagonal()
    radius, pull = (np.bincount(inner.row, weights, len(own)) for weights in (np.abs(inner.data), inner.data))
    if continuous:
        stable, even = own + radius < -1e-11 * radius, np.abs(own + radius) <= _ROUNDING * radius
    else:
        stable, even = np.abs(own) + radius < STABLE_BELOW, (np.abs(own + radius - 1) <= _ROUNDING) & (own > 0)
    return blocks.everywhere(stable), blocks.everywhere(even & (pull == radius))


def dissipative(blocks: Blocks, chosen: BoolArray, continuous: bool) -> BoolArray:
    """Those of the chosen blocks in which nothing grows or rings for ever, whatever the units of the states.

    The comparison matrix is an M-matrix exactly when some units make the block diagonally dominant. A damped second
    order model M ẍ + D ẋ + K x = 0 with symmetric K loses energy when K is positive semidefinite (Kelvin, Tait and
    Chetaev). Either holds when elimination without exchanges meets only positive pivots.
    """
    states, count = blocks.ordered(chosen[blocks.of]), len(chosen)
    A, of = csr_array(blocks.balanced[states][:, states]), blocks.of[states]
    if continuous:
        A, kept = _without_velocities(A)
        second_order, of = marked(count, np.delete(of, kept)), of[kept]
        symmetric = ~marked(count, of[_asymmetric(A)])
        own, links = A.diagonal(), (A - diags_array(A.diagonal())).tocoo()
        links.data = np.where(symmetric[of[links.row]], links.data, np.abs(links.data))
        test, chosen = diags_array(1e-12 * np.abs(own) + 1e-300 - own) - links, chosen & (symmetric | ~second_order)
    else:
        # A positive weight on the diagonal leaves z = 1 as the only place on the unit circle (Wielandt).
        test, chosen = (1 + 1e-12) * eye_array(len(of)) - abs(A), chosen & marked(count, of[A.diagonal() > 0])
    try:
        factors = sparse_lu(test, pivoting=0)
    except np.linalg.LinAlgError:
        return np.zeros(count, dtype=bool)
    positive = (factors.U.diagonal()[factors.perm_c] > 0) & (factors.perm_r == factors.perm_c)
    return chosen & ~marked(count, of[~positive])


def _without_velocities(A: csr_array) -> tuple[csr_array, IntArray]:
    """−D⁻¹K, and the states that remain. A velocity is damped, and drives one position that nothing else drives."""
    own, count = A.diagonal(), A.shape[0]
    positions = indices((np.diff(A.indptr) == 1) & (own == 0))
    velocities = A.indices[A.indptr[positions]]
    paired = (own[velocities] < 0) & (np.bincount(A.indices, minlength=count)[velocities] == 2)
    positions, velocities = positions[paired], velocities[paired]
    source, weight = np.arange(count), np.ones(count)
    source[positions], weight[positions] = velocities, -A.data[A.indptr[positions]] / own[velocities]
    kept = indices(~marked(count, velocities))
    return csr_array(diags_array(weight[kept]) @ A[source[kept]][:, kept]), kept


def _asymmetric(A: csr_array) -> IntArray:
    """The rows that no choice of units makes equal to their columns."""
    edges, logs = A.tocoo(), Blocks.split(A).least_squares_logs
    scaled = csr_array((edges.data * np.exp(logs[edges.col] - logs[edges.row]), edges.coords), shape=A.shape)
    excess = (abs(scaled - scaled.T) - 1e-7 * abs(scaled)).tocoo()
    return np.asarray(excess.row[excess.data > 0])
