"""A vector autoregression (VAR) of the readings, with running means in place of lags, chosen by cross-validation.

Each sensor's next change is regressed on the readings, on their running means over a few time scales, and on the
inputs. The means are states too. They smooth noise, carry trends and follow a drifting level, which would take dozens
of lags. What is left over is the process noise, whose correlation is what lets the others stand in for a sensor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import Execution
from reobserve.analytics.monitoring.fitting.sample import Sample
from reobserve.analytics.monitoring.fitting.stepwise import stepwise
from reobserve.analytics.monitoring.fitting.validation import Candidate, Residuals, Staging, rms
from reobserve.analytics.numerics.plant import Plant

# The rows over which running means are taken.
_MEMORIES = ((), (3,), (2, 8), (3, 20), (2, 8, 40), (4, 30, 200))
# What a term must add to twice the log likelihood, to be kept in a sparse model.
_GAINS = (30.0, 10.0)
# Errors that differ by less than this share are as good as each other, and then the fewest edges win.
_AS_GOOD = 0.02
# Held-out rows lie among the fitted ones, but later rows wander further. So a model with random walks gets this
# much off its log error.
_CREDIT = 0.1
_FOLDS, _MOST_STATES, _MOST_JUDGED = 3, 160, 24


class _Ridge(NamedTuple):
    """Penalties as shares of the data's own weight: on what sensors have just done, and on their levels.

    They draw towards sensors that return to their means, or with `drifts` towards random walks.
    """

    changes: float
    levels: float
    drifts: bool = False


_RIDGES = (
    *(_Ridge(0, 0), _Ridge(0, 0.2), _Ridge(0, 1), _Ridge(0.3, 1)),
    *(_Ridge(0.3, 5, drifts=True), _Ridge(0, np.inf, drifts=True), _Ridge(1, np.inf, drifts=True)),
)
# Whether each setting, the ridges and then the sparse models, is drawn towards random walks.
_DRIFTS = (*(ridge.drifts for ridge in _RIDGES), *(True for _ in _GAINS))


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

        group = np.concatenate([np.arange(n) // m, np.full(k, n // m - 1), np.full(k, -1)])
        level, found = group == n // m - 1, []
        for ridge in _RIDGES:
            # The ridge draws towards each sensor's own autoregression.
            weights, free = np.zeros((size, m)), np.flatnonzero(~level | (ridge.levels < np.inf))
            for sensor, at in enumerate(np.arange(n - m * ridge.drifts).reshape(-1, m).T):
                weights[at, sensor] = np.linalg.solve(gram[np.ix_(at, at)], cross[at, sensor])
            shares = np.where(level, ridge.levels, ridge.changes)[free]
            normal = gram[np.ix_(free, free)] * (1 + (group[free] == group[free, None]) * shares)
            weights[free] += np.linalg.solve(normal, (cross - gram @ weights)[free])
            found.append(weights)
        precision = np.linalg.inv(noise(found[0])) * max(len(rows) - size, 1)
        found += stepwise(gram, cross, precision, [term * m + term % m for term in range(n - m)], _GAINS)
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


def autoregression(sample: Sample, execution: Execution) -> tuple[Autoregression, Staging, Residuals]:
    """The model whose stand-ins are best in held-out rows, with its errors there. The sample must be standardised."""
    m, k, rows = sample.values.shape[1], sample.inputs.shape[1], sample.transitions
    edges = [0, *(int(part[0]) for part in np.array_split(rows, _FOLDS)[1:]), len(sample)]
    staging = Staging(sample, [slice(*edges[fold : fold + 2]) for fold in range(_FOLDS)])
    everyone = np.arange(m, dtype=np.int32)
    judged = everyone[np.unique(np.linspace(0, m - 1, _MOST_JUDGED).round().astype(int))]

    def folds(design: _Design) -> list[tuple[Autoregression, ...]]:
        outside = (rows[(rows < part.start - 1) | (rows >= part.stop)] for part in staging.parts)
        return list(zip(*map(design.models, outside), strict=True))

    def errors(design: _Design, models: Sequence[Autoregression], sensors: IntArray) -> Residuals | None:
        pairs = zip(models, staging.parts, strict=True)
        parts = [staging.errors(design.candidate(model), part, sensors) for model, part in pairs]
        return None if None in parts else Residuals.pooled(list(filter(None, parts)))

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
            execution.progress((done + setting / len(_DRIFTS)) / len(tried), "Staging outages")
            if (found := errors(design, models, judged)) is not None:
                score = np.nansum(np.log(rms(found.errors) + 1e-4)) / len(judged) - _CREDIT * _DRIFTS[setting]
                scored.append((score, sum(model.edges for model in models), memories, setting, models))
    best = min((score for score, *_ in scored), default=0.0)
    for _, _, memories, setting, models in sorted(scored, key=lambda each: (max(each[0], best + _AS_GOOD), each[1])):
        design = _Design(sample, memories)
        if (found := errors(design, models, everyone)) is not None:
            return list(design.models(rows))[setting], staging, found
    raise InputError("no linear model of these readings has a steady filter. Leave out columns that repeat others.")
