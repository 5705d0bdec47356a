"""W, the weights of prediction fusion: row-stochastic, nonsingular and with a positive diagonal."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, eye_array

from reobserve.analytics.arrays import FloatArray, IntArray, marked
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.matrices import sparse_matrix

_ROW_SUM_TOLERANCE = 0.0101
_DENSE_UP_TO = 500


def _uneven(sources: IntArray, targets: IntArray) -> FloatArray:
    """A fixed number in [0, 1) for each link, with no pattern among them.

    Two nodes with the same links and the same weights form a mode that no third node can see, so chosen weights must
    never be symmetric.
    """
    return np.asarray(((sources + 1.0) ** 1.5 * 0.6180339887 + (targets + 1.0) ** 1.5 * 0.7548776662) % 1)


def link_weights(pattern: csr_array) -> csr_array:
    """Weights for given links. Each node keeps over half for itself, so W stays nonsingular whichever nodes go."""
    links = pattern.tocoo()
    between = links.row != links.col
    return extended_weights(csr_array(pattern.shape), links.col[between], links.row[between])


def extended_weights(W: csr_array, sources: IntArray, targets: IntArray) -> csr_array:
    """Make W stochastic again after it gained nodes and copied links, and add the given links.

    A node keeps its own weight, and its links share the rest. Rows that gained nothing keep their exact values.
    """
    count, coo = W.shape[0], W.tocoo()
    between = coo.row != coo.col
    nodes, own = np.arange(count, dtype=np.int32), W.diagonal()
    changed = (abs(W.sum(axis=1) - 1) > 1e-9) | (own == 0) | marked(count, targets)
    degree = np.bincount(coo.row[between], minlength=count)
    usual = np.where((degree > 0) & (own < 1), (1 - own) / np.maximum(degree, 1), 1.0)
    shares = np.append(coo.data[between], usual[targets])
    targets, sources = np.append(coo.row[between], targets), np.append(coo.col[between], sources)
    shares = shares * (1 + changed[targets] * _uneven(sources, targets) / 4)
    total = np.bincount(targets, shares, minlength=count)
    own = np.where(total == 0, 1.0, np.where((own == 0) | (own >= 1), 0.55 + _uneven(nodes, nodes) / 10, own))
    shares = np.where(changed[targets], shares / total[targets] * (1 - own[targets]), shares)
    return sparse_matrix(np.append(targets, nodes), np.append(sources, nodes), np.append(shares, own), W.shape)


def checked_weights(W: csr_array, names: Sequence[str]) -> csr_array:
    """A user's W, with rows that are within 1% of 1 scaled to exactly 1. Anything else is refused."""
    if np.any(~(W.data > 0)):
        target = int(W.tocoo().row[np.argmin(W.data > 0)])
        raise InputError(f"a prediction link into sensor {names[target]!r} has no positive weight.")
    if np.any(W.diagonal() == 0):
        name = names[int(np.argmin(W.diagonal()))]
        raise InputError(f"sensor {name!r} gives its own prediction no weight. Add a link from {name!r} to itself.")
    sums = W.sum(axis=1)
    if np.any(abs(sums - 1) > _ROW_SUM_TOLERANCE):
        target = int(np.argmax(abs(sums - 1)))
        raise InputError(f"the prediction weights into sensor {names[target]!r} add up to {sums[target]:g}, not 1.")
    return W if np.allclose(sums, 1, rtol=0, atol=1e-12) else normalised(W)


def normalised(W: csr_array) -> csr_array:
    """Scale each row to add up to 1. A row that already does, to rounding, keeps its exact values."""
    sums = W.sum(axis=1)
    sums[abs(sums - 1) < 1e-12] = 1
    return csr_array((W.data / np.repeat(sums, np.diff(W.indptr)), W.indices, W.indptr), shape=W.shape)


def dominant(W: csr_array) -> csr_array:
    """Mix a stochastic W with the identity, which keeps its links and makes it nonsingular."""
    mixed = (0.45 * W + 0.55 * eye_array(W.shape[0])).tocoo()
    return sparse_matrix(mixed.row, mixed.col, mixed.data, W.shape)


def is_singular(W: csr_array) -> bool:
    """Whether a stochastic W loses a direction, as uniform weights on an even ring do."""
    if np.all(W.diagonal() > 0.5 + 1e-9):
        return False
    if W.shape[0] <= _DENSE_UP_TO:
        return bool(np.linalg.svd(W.toarray(), compute_uv=False)[-1] < 1e-10)
    from scipy.sparse.linalg import splu

    try:
        return bool(abs(splu(W.tocsc()).U.diagonal()).min() < 1e-10)
    except RuntimeError:
        return True
