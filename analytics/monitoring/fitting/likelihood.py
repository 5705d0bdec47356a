"""Maximum likelihood for a given model, by expectation–maximisation (EM) on the Rauch–Tung–Striebel smoother.

It learns the noise, the offsets, and whichever weights of A and B are unknown. States need no sensor, and blanks are
handled exactly.
"""

from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.execution import Execution
from reobserve.analytics.monitoring.fitting.sample import Sample
from reobserve.analytics.monitoring.fitting.validation import Candidate
from reobserve.analytics.monitoring.innovations import Filtered, filtered, rerun, scores
from reobserve.analytics.monitoring.propagation import Propagator, linear_recursion
from reobserve.analytics.numerics.kalman import noise_root
from reobserve.analytics.numerics.plant import Plant
from reobserve.analytics.numerics.sampling import discretise

# A round that adds less than this to the log likelihood of each reading is the last.
_CONVERGED = 2e-5
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 200
# All rounds together take about this many multiplications. Python's overhead for a row counts as the second number.
_EFFORT, _OVERHEAD = 4e9, 50_000


@dataclass(frozen=True, eq=False)
class Parameters:
    """x⁺ = A x + B u + v and y = offsets + H x + r. `weights` is [A B], and `free` marks those that are learnt.

    For a continuous model, `rates` is its own A, and `noise` is the intensity that is sampled every `dt`.
    """

    weights: FloatArray
    free: BoolArray
    H: FloatArray
    noise: FloatArray
    r: FloatArray
    offsets: FloatArray
    rates: FloatArray | None = None
    dt: float = 1.0

    def plant(self) -> Plant:
        """One step, without the inputs."""
        Q = self.noise if self.rates is None else discretise(self.rates, self.noise, self.dt)[1]
        return Plant(self.weights[:, : len(Q)], Q, self.H, self.r)

    def candidate(self, sample: Sample) -> Candidate:
        """The model as validation takes it."""
        forcing = np.roll(sample.inputs, 1, axis=0) @ self.weights[:, len(self.noise) :].T
        return Candidate(
            self.plant(), self.offsets, forcing * ~sample.fresh[:, None], np.asarray(np.linalg.pinv(self.H))
        )


def maximise(start: Parameters, sample: Sample, execution: Execution) -> Parameters:
    """The likeliest parameters near `start`."""
    now, best, least = start, (-np.inf, start), 1e-6 * start.r
    present, rounds, done = ~np.isnan(sample.values), _MOST_ROUNDS, 0
    while done < rounds:
        execution.progress(done / rounds, "Fitting")
        if done in (0, 4, 16, 64):
            now = _with_offsets(now, sample)
        plant, run = _filter(now, sample)
        likelihood = _log_likelihood(run) / present.sum()
        if not np.isfinite(likelihood) or (done > _FEWEST_ROUNDS and likelihood < best[0] + _CONVERGED):
            break
        best = (likelihood, now)
        effort = len(run.stretches) * (len(plant.A) ** 3 + _OVERHEAD) + len(sample) * len(plant.A) ** 2
        rounds, done = int(np.clip(_EFFORT / effort, _FEWEST_ROUNDS, _MOST_ROUNDS)), done + 1
        now = _improved(now, plant, run, sample)
        now = replace(now, r=np.maximum(now.r, least))
    return _with_offsets(best[1], sample)


def _filter(now: Parameters, sample: Sample) -> tuple[Plant, Filtered]:
    model = now.candidate(sample)
    strides = np.where(sample.fresh, 0.0, 1.0)
    return model.plant, filtered(Propagator(model.plant), sample.values - now.offsets, strides, model.forcing)


def _log_likelihood(run: Filtered) -> float:
    """The sum of each row's log likelihood given the rows before it. A row that starts afresh adds nothing."""
    total = 0.0
    for rows, update in run.stretches:
        if update.plant.A.any():
            precision = update.precision + np.diag(update.precision.diagonal() == 0)
            surprise = np.vdot(run.innovations[rows] @ update.precision, run.innovations[rows])
            total += ((rows.stop - rows.start) * np.linalg.slogdet(precision)[1] - surprise) / 2
    return float(total)


def _with_offsets(now: Parameters, sample: Sample) -> Parameters:
    """Generalised least squares, as the innovations are linear in the offsets. One that no reading settles stays."""
    run, blanks = _filter(now, sample)[1], 0 * sample.values
    rest = np.zeros(run.estimates.shape)
    responses = (rerun(run.stretches, blanks + unit, rest, rest[0]) for unit in np.eye(len(now.r)))
    information = np.array([scores(response)[0].sum(axis=0) for response in responses])
    prior = np.diag(1e-2 / (np.nanvar(sample.values, axis=0) + now.r))
    return replace(now, offsets=now.offsets + np.linalg.solve(information + prior, scores(run)[0].sum(axis=0)))


def _smoothed(plant: Plant, run: Filtered, forcing: FloatArray, follows: BoolArray) -> tuple[FloatArray, ...]:
    """Each row's state given all rows, and the variance of H x.

    Then the sums, over the rows that follow another, of the covariances: before, across and after the step.
    """
    A, H, n = plant.A, plant.H, len(plant.A)
    means, seen = run.estimates.copy(), np.zeros((len(forcing), len(H)))
    before, across, after, P = np.zeros((4, n, n))
    for rows, update in reversed(run.stretches):
        prior = A @ update.covariance @ A.T + plant.Q
        back, stop = np.linalg.solve(prior, A @ update.covariance).T, rows.stop
        if stop == len(means) or not follows[stop]:
            P, stop = update.covariance, stop - 1
            seen[stop] = np.vecdot(H @ P, H)
        own = means[rows.start : stop]
        if len(own):
            terms = (own - (own @ A.T + forcing[rows.start + 1 : stop + 1]) @ back.T)[::-1].copy()
            terms[0] += back @ means[stop]
            own[:] = linear_recursion(np.asarray(back), terms)[::-1]
        for row in reversed(range(rows.start, stop)):
            later, P = P, update.covariance + back @ (P - prior) @ back.T
            times = row - rows.start + 1 if (abs(P - later).diagonal() <= 1e-8 * P.diagonal()).all() else 1
            before, across, after = before + times * P, across + times * later @ back.T, after + times * later
            seen[row - times + 1 : row + 1] = np.vecdot(H @ P, H)
            if times > 1:
                break
    return means, seen, before, across, after


def _improved(now: Parameters, plant: Plant, run: Filtered, sample: Sample) -> Parameters:
    """The maximisation step."""
    n, at = len(plant.A), np.flatnonzero(~sample.fresh)
    means, seen, before, across, after = _smoothed(plant, run, now.candidate(sample).forcing, ~sample.fresh)
    causes = np.hstack([means, sample.inputs])[at - 1]
    gram, cross = causes.T @ causes, means[at].T @ causes
    gram[:n, :n] += before
    cross[:, :n] += across
    precision, weights = np.linalg.inv(plant.Q), now.weights.copy()
    if len((free := np.nonzero(now.free))[0]):
        normal = precision[np.ix_(free[0], free[0])] * gram[np.ix_(free[1], free[1])]
        normal += np.diag(1e-10 * normal.diagonal() + (normal.diagonal() == 0))
        weights[free] += np.linalg.solve(normal, (precision @ (cross - weights @ gram))[free])
    steps, A = means[at] - causes @ weights.T, weights[:, :n]
    Q = (steps.T @ steps + after - A @ across.T - across @ A.T + A @ before @ A.T) / len(at)
    if now.rates is not None:
        # The gradient is taken back through the sampling, and the intensity moves by a factor, to stay positive.
        root, slope = noise_root(now.noise), discretise(now.rates.T, precision @ (Q - plant.Q) @ precision, now.dt)[1]
        growth, directions = np.linalg.eigh(root.T @ slope @ root)
        Q = root @ (directions * np.clip(1 + growth, 0.5, 4)) @ directions.T @ root.T
    # No record shows how the noise of a state without a sensor goes with another's.
    read = plant.H.any(axis=0)
    Q = (Q + Q.T) / 2 * (np.outer(read, read) | np.eye(n, dtype=bool)) * (1 + 1e-8 * np.eye(n))
    r = np.nanmean((sample.values - now.offsets - means @ plant.H.T) ** 2 + seen, axis=0)
    return replace(now, weights=weights, noise=Q, r=r)
