"""Stepwise selection of the terms of several regressions whose errors are correlated (seemingly unrelated ones)."""

from collections.abc import Sequence

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray

# The factor holds a number for each term that is kept and each that might be.
_MOST_NUMBERS = 20_000_000


def stepwise(
    gram: FloatArray, cross: FloatArray, precision: FloatArray, forced: Sequence[int], gains: Sequence[float]
) -> list[FloatArray]:
    """Sparse weights, as regressors × equations, for each of some falling `gains`.

    A term is kept if it is `forced`, or adds that gain to twice the log likelihood. Terms are numbered as the weights
    are when flattened. The normal matrix is gram ⊗ precision, and its Cholesky factor grows by a row for each term.
    """
    from scipy.linalg import solve_triangular

    m, score = len(precision), (cross @ precision).ravel()
    left = np.outer(gram.diagonal(), precision.diagonal()).ravel()
    floor, most = 1e-11 * left, min(len(left), max(len(forced), _MOST_NUMBERS // len(left)))
    factor, waiting, found = np.zeros((most, len(left))), list(forced), []
    chosen: list[int] = []
    sizes: list[float] = []
    for least in gains:
        while len(chosen) < most:
            adds = np.where(left > floor, score**2 / np.maximum(left, floor), 0)
            if not waiting and not adds.max() >= least:
                break
            term = waiting.pop() if waiting else int(adds.argmax())
            if left[term] > floor[term]:
                root, earlier = np.sqrt(left[term]), factor[: len(chosen)]
                row = (np.outer(gram[term // m], precision[term % m]).ravel() - earlier[:, term] @ earlier) / root
                sizes.append(score[term] / root)
                factor[len(chosen)], score, left = row, score - row * sizes[-1], left - row**2
                left[term] = 0
                chosen.append(term)
        inverse, weights = solve_triangular(factor[: len(chosen), chosen], np.eye(len(chosen))), np.zeros(len(left))
        weights[chosen] = _eliminated(inverse @ sizes, inverse @ inverse.T, ~np.isin(chosen, forced), least)
        found.append(weights.reshape(-1, m))
    return found


def _eliminated(weights: FloatArray, covariance: FloatArray, optional: BoolArray, least: float) -> FloatArray:
    """Backward elimination of the terms that later ones have made needless."""
    kept = np.ones(len(weights), dtype=bool)
    while len(open_ := np.flatnonzero(kept & optional)):
        adds = weights[open_] ** 2 / covariance.diagonal()[open_]
        if adds.min() >= least:
            break
        term = open_[adds.argmin()]
        share = covariance[term] / covariance[term, term]
        weights, covariance = weights - share * weights[term], covariance - np.outer(share, covariance[term])
        kept[term] = False
    return np.where(kept, weights, 0)
