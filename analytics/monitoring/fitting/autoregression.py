"""A vector autoregression (VAR) of the readings, with running means in place of lags, chosen by cross-validation.

Each sensor's next change is regressed on the readings, on their running means over a few time scales, and on the
inputs. The means are states too. They smooth noise, carry trends and follow a drifting level, which would take dozens
of lags. What is left over is the process noise, whose correlation is what lets the others stand in for a sensor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import Execution
from reobserve.analytics.monitoring.fitting.sample import Sample
from reobserve.analytics.monitoring.fitting.validation import Candidate, Errors, Staging, rms
from reobserve.analytics.numerics.plant import Plant

# The rows over which running means are taken.
_MEMORIES = ((), (3,), (2, 8), (3, 20), (2, 8, 40), (4, 30, 200))
# Ridge penalties, as shares of the data's own weight: on what other sensors have just done, and on their levels.
_RIDGES = ((0.0, 0.0), (0.0, 0.2), (0.0, 1.0), (0.3, 1.0), (0.0, 10.0))
# What a term must add to twice the log likelihood, to be kept in a sparse model.
_GAINS = (30.0, 10.0)
# Errors that differ by less than this share are as good as each other, and then the fewest edges win.
_AS_GOOD = 0.02
_FOLDS, _MOST_STATES, _MOST_JUDGED = 3, 160, 24
# A sparse fit holds a number for each term that it keeps and each that it might.
_MOST_NUMBERS = 20_000_000


@dataclass(frozen=True, eq=False)
class Autoregression:
    """x⁺ = A x + B u + v, in deviations from the means. The states are the readings, then each running mean of them.

    B has a column for each input, and then one for each input's next value.
    """

    memories: tuple[int, ...]
    A: FloatArray
    B: FloatArray
    Q: FloatArray

    @property
    def edges(self) -> int:
        """The entries of A and B."""
        return int(np.count_nonzero(self.A) + np.count_nonzero(self.B))

    @cached_property
    def plant(self) -> Plant:
        """With sensors that are all but exact, as the states are the readings themselves, noise included."""
        m, n = len(self.Q), len(self.A)
        noise = (0.01 / np.repeat(self.memories, m)) ** 2 * np.tile(self.own_noise, len(self.memories))
        Q = np.diag(np.append(np.zeros(m), noise))
        Q[:m, :m] = self.Q
        return Plant(self.A, Q, np.eye(m, n), 1e-4 * self.own_noise)

    @cached_property
    def own_noise(self) -> FloatArray:
        """The variance of each reading's change that the others' changes do not share."""
        return 1 / np.linalg.inv(self.Q).diagonal()


@dataclass(frozen=True, eq=False)
class _Design:
    """The regressors of a standardised sample.

    They are the gap from each reading or mean to the next slower mean, the slowest mean, the inputs, and their changes.
    """

    sample: Sample
    memories: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of sensors, states and inputs."""
        m = self.sample.values.shape[1]
        return m, m * (1 + len(self.memories)), self.sample.inputs.shape[1]

    @cached_property
    def inputs(self) -> FloatArray:
        """Each row's inputs, and the next row's."""
        now = self.sample.inputs
        return np.hstack([now, np.vstack([now[1:], now[-1:]])])

    @cached_property
    def gaps(self) -> FloatArray:
        """The matrix from the states and `inputs` to the regressors."""
        m, n, k = self.shape
        matrix = np.eye(n + 2 * k)
        matrix[:n, :n] -= np.eye(n, k=m)
        matrix[n + k :, n : n + k] = -np.eye(k)
        return matrix

    @cached_property
    def columns(self) -> FloatArray:
        """The regressors of each row, and then the change of each reading."""
        from scipy.signal import lfilter

        values = self.sample.filled
        means = np.empty((len(self.memories), *values.shape))
        for mean, rows in zip(means, self.memories, strict=True):
            for part in self.sample.segments:
                first = values[part.start]
                mean[part] = lfilter([0, 1 / rows], [1, 1 / rows - 1], values[part] - first, axis=0) + first
        states = np.hstack([values, *means, self.inputs])
        return np.hstack([states @ self.gaps.T, np.diff(values, axis=0, append=values[-1:])])

    def models(self, rows: IntArray) -> Iterator[Autoregression]:
        """The model of each setting, fitted on some rows. The dense ones come first."""
        (m, n, k), columns = self.shape, self.columns[rows]
        moments = columns.T @ columns / len(rows)
        size = n + 2 * k
        gram, cross = moments[:size, :size] + 1e-10 * np.eye(size), moments[:size, size:]

        def noise(weights: FloatArray) -> FloatArray:
            residual = np.vstack([-weights, np.eye(m)])
            Q = residual.T @ moments @ residual
            return np.asarray((Q + Q.T) / 2 + np.diag(1e-8 * moments.diagonal()[size:] + 1e-10))

        # The ridge draws towards each sensor's own autoregression.
        own, terms = np.zeros((size, m)), np.arange(n).reshape(-1, m).T
        for sensor, at in enumerate(terms):
            own[at, sensor] = np.linalg.solve(gram[np.ix_(at, at)], cross[at, sensor])
        group = np.concatenate([np.arange(n) // m, np.full(k, n // m - 1), np.full(k, -1)])
        found = []
        for changes, levels in _RIDGES:
            penalty = gram * (group == group[:, None]) * np.where(group == n // m - 1, levels, changes)
            found.append(own + np.linalg.solve(gram + penalty, cross - gram @ own))
        precision = np.linalg.inv(noise(found[0])) * max(len(rows) - size, 1)
        found += _forward_selection(gram, cross, precision, (terms * m + np.arange(m)[:, None]).ravel().tolist())
        return (self._model(weights, noise(weights)) for weights in found)

    def _model(self, weights: FloatArray, Q: FloatArray) -> Autoregression:
        m, n, k = self.shape
        step = np.eye(n, n + 2 * k)
        step[:m] += weights.T @ self.gaps
        for at, rows in enumerate(self.memories, 1):
            step[at * m : at * m + m] += (np.eye(m, n + 2 * k) - step[at * m : at * m + m]) / rows
        # A record cannot show that a mode outlasts it, and a stand-in on one that grows would run away.
        radius = np.abs(np.linalg.eigvals(step[:, :n])).max()
        return Autoregression(
            self.memories, step[:, :n] / max(1.0, radius / (1 - 0.1 / len(self.sample))), step[:, n:], Q
        )

    def candidate(self, model: Autoregression) -> Candidate:
        """A model as validation takes it."""
        m, n, k = self.shape
        forcing = np.roll(self.inputs, 1, axis=0) @ model.B.T if k else np.broadcast_to(0.0, (len(self.sample), n))
        return Candidate(model.plant, np.zeros(m), forcing, np.tile(np.eye(m), (n // m, 1)))


def _forward_selection(
    gram: FloatArray, cross: FloatArray, precision: FloatArray, forced: Sequence[int]
) -> list[FloatArray]:
    """Sparse weights for each of the `_GAINS`, by adding the term that raises the likelihood most.

    The equations are fitted together (seemingly unrelated regressions), so the normal matrix is gram ⊗ precision. Its
    Cholesky factor grows by a row for each term.
    """
    from scipy.linalg import solve_triangular

    m, score = len(precision), (cross @ precision).ravel()
    left = np.outer(gram.diagonal(), precision.diagonal()).ravel()
    floor, most = 1e-11 * left, min(len(left), max(len(forced), _MOST_NUMBERS // len(left)))
    factor, found = np.zeros((most, len(left))), []
    chosen: list[int] = []
    sizes: list[float] = []
    waiting = list(forced)
    for least in _GAINS:
        while len(chosen) < most:
            gains = np.where(left > floor, score**2 / np.maximum(left, floor), 0)
            must = bool(waiting)
            term = waiting.pop() if must else int(gains.argmax())
            if not must and gains[term] < least:
                break
            if not left[term] > floor[term]:
                continue
            root, row = np.sqrt(left[term]), factor[len(chosen)]
            row[:] = np.outer(gram[term // m], precision[term % m]).ravel()
            row[:] = (row - factor[: len(chosen), term] @ factor[: len(chosen)]) / root
            sizes.append(score[term] / root)
            score, left = score - row * sizes[-1], left - row**2
            left[term] = 0
            chosen.append(term)
        weights = np.zeros(len(left))
        weights[chosen] = solve_triangular(factor[: len(chosen), chosen], sizes)
        found.append(weights.reshape(-1, m))
    return found


def autoregression(sample: Sample, execution: Execution) -> tuple[Autoregression, Staging, Errors]:
    """The model whose stand-ins are best in held-out rows, with its errors there. The sample must be standardised."""
    m, k, rows = sample.values.shape[1], sample.inputs.shape[1], sample.transitions
    edges = [0, *(int(part[0]) for part in np.array_split(rows, _FOLDS)[1:]), len(sample)]
    staging = Staging(sample, [slice(*edges[fold : fold + 2]) for fold in range(_FOLDS)])
    everyone = np.arange(m, dtype=np.int32)
    judged = everyone[np.unique(np.linspace(0, m - 1, _MOST_JUDGED).round().astype(int))]

    def folds(design: _Design) -> list[tuple[Autoregression, ...]]:
        outside = (rows[(rows < part.start - 1) | (rows >= part.stop)] for part in staging.parts)
        return list(zip(*map(design.models, outside), strict=True))

    def errors(design: _Design, models: Sequence[Autoregression], sensors: IntArray) -> Errors | None:
        pairs = zip(models, staging.parts, strict=True)
        parts = [staging.errors(design.candidate(model), part, sensors) for model, part in pairs]
        return None if None in parts else Errors.pooled(list(filter(None, parts)))

    tried = [
        memories
        for memories in _MEMORIES
        if not memories
        or (m * (1 + len(memories)) <= min(_MOST_STATES, len(rows) / 6 - 2 * k) and 15 * memories[-1] <= len(rows))
    ]
    scored = []
    for done, memories in enumerate(tried):
        design = _Design(sample, memories)
        for setting, models in enumerate(folds(design)):
            execution.progress((done + setting / (len(_RIDGES) + len(_GAINS))) / len(tried), "Staging outages")
            if (found := errors(design, models, judged)) is not None:
                score = np.nansum(np.log(rms(found.errors) + 1e-4)) / len(judged)
                scored.append((score, sum(model.edges for model in models), memories, setting, models))
    best = min((score for score, *_ in scored), default=0.0)
    for _, _, memories, setting, models in sorted(scored, key=lambda each: (max(each[0], best + _AS_GOOD), each[1])):
        design = _Design(sample, memories)
        if (found := errors(design, models, everyone)) is not None:
            return list(design.models(rows))[setting], staging, found
    raise InputError("no linear model of these readings has a steady filter. Leave out columns that repeat others.")
