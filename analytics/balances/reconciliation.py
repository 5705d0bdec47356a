"""Data reconciliation: each row of a record is fitted to the balances, less its readings with gross errors.

A reading is suspect when its normalised residual is the largest of its row and is too large for chance. It is left out,
and the row is fitted again. Rows with the same working meters share one factorisation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.balances.topology import Topology
from reobserve.analytics.balances.weighing import Weighing
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.outputs import known_gains
from reobserve.analytics.model.system import System, balances_of

# The chance that a healthy record has any reading accused, and the least normalised residual that is ever suspect.
_FALSE_ALARM, _LEAST_LIMIT = 0.01, 3.0
# A meter whose squared normalised residual is within this of the suspect's explains the row almost as well.
_RIVAL = 4.0
# A residual with less than this share of its meter's variance is lost in rounding.
_LEAST_REDUNDANCY = 1e-7
# What the DC model leaves out, as shares of the flows concerned: the effect of voltages and resistance on a branch's
# flow, and the losses, by which its two ends differ.
BRANCH_ERROR, LOSSES = 0.08, 0.02


@dataclass(frozen=True, eq=False)
class Fit:
    """Rows × states, and then rows × sensors. All are less their offsets, and NaN where they cannot be estimated.

    `scores` are the normalised residuals, which are 0 for a reading that nothing checks. `errors` are by how much each
    reading differs from what the others make of it.
    """

    states: FloatArray
    states_sd: FloatArray
    readings: FloatArray
    readings_sd: FloatArray
    scores: FloatArray
    errors: FloatArray


@dataclass(frozen=True, eq=False)
class Reconciled:
    """The `fit` without the `suspect` readings, and the `errors` that those had.

    `rivals` has, for a row and a suspect sensor, the others that would explain it. `unexplained` marks the rows that
    disagree with the model in too many places to blame meters, and `unchecked` the sensors that no row could check.
    """

    fit: Fit
    suspect: BoolArray
    errors: FloatArray
    rivals: dict[tuple[int, int], IntArray]
    unexplained: BoolArray
    unchecked: BoolArray


def reconcile(system: System, values: FloatArray, execution: Execution) -> Reconciled:
    """`values` are rows × sensors, less their offsets, with NaN for no reading."""
    found = _reconciled(_Fitter.of(system, values), values, execution.part(0, 0.5))
    if not (found.suspect.any() and len(Topology.of(system).angles)):
        return found
    # A wild reading swells the flows from which the model's error is judged, and could hide a second one.
    return _reconciled(_Fitter.of(system, np.where(found.suspect, np.nan, values)), values, execution.part(0.5, 1))


def _reconciled(fitter: _Fitter, values: FloatArray, execution: Execution) -> Reconciled:
    fit = fitter.fit(values, execution.part(0, 0.6))
    first, checked = fit.scores.copy(), ~np.isnan(fit.errors)
    limit = max(_LEAST_LIMIT, -NormalDist().inv_cdf(_FALSE_ALARM / 2 / max(int(checked.sum()), 1)))
    suspect, errors, rivals = np.zeros(values.shape, dtype=bool), fit.errors.copy(), {}

    def refit(rows: IntArray) -> None:
        again = fitter.fit(np.where(suspect, np.nan, values)[rows], execution.part(0.6, 1))
        for name, part in vars(again).items():
            getattr(fit, name)[rows] = part

    # More gross errors at once than this point to the model: a switch that has moved, or noises that are too small.
    for _ in range(3 + min(values.shape[1] // 50, 20)):
        if not len(rows := indices(abs(fit.scores).max(axis=1) > limit)):
            break
        squares = fit.scores[rows] ** 2
        worst = squares.round(6).argmax(axis=1)
        for row, sensor, each in zip(rows.tolist(), worst.tolist(), squares, strict=True):
            rivals[row, sensor] = np.setdiff1d(indices(each >= each[sensor] - _RIVAL), sensor)
        suspect[rows, worst], errors[rows, worst] = True, fit.errors[rows, worst]
        refit(rows)
    unexplained = np.asarray(abs(fit.scores).max(axis=1) > limit)
    found, suspect[unexplained] = suspect.copy(), False
    suspect |= _lasting(suspect, (abs(first) > 1) & ~unexplained[:, None] & ~suspect.any(axis=1, keepdims=True), first)
    if len(rows := indices((suspect != found).any(axis=1))):
        refit(rows)
    unchecked = np.asarray(~checked.any(axis=0) & ~np.isnan(values).all(axis=0))
    return Reconciled(fit, suspect, errors, rivals, unexplained, unchecked)


def runs(marks: BoolArray) -> Iterator[tuple[int, int]]:
    """The start and end of each run of marked rows."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def _lasting(suspect: BoolArray, doubtful: BoolArray, scores: FloatArray) -> BoolArray:
    """A fault near the limit passes it only in some rows. It also takes the doubtful rows that join or adjoin those."""
    lasting = np.zeros_like(suspect)
    for sensor in np.flatnonzero(suspect.any(axis=0)).tolist():
        for sign in (-1, 1):
            for start, end in runs((suspect[:, sensor] | doubtful[:, sensor]) & (sign * scores[:, sensor] > 0)):
                found = start + np.flatnonzero(suspect[start:end, sensor])
                strong = start + np.flatnonzero(abs(scores[start:end, sensor]) > _LEAST_LIMIT)
                if len(found):
                    lasting[strong.min(initial=found[0]) : strong.max(initial=found[-1]) + 1, sensor] = True
    return lasting


@dataclass(frozen=True, eq=False)
class _Fitter:
    """`weighing` has the noises and the balances' slack, for whichever meters read."""

    weighing: Weighing

    @classmethod
    def of(cls, system: System, values: FloatArray) -> _Fitter:
        weighing, grid = Weighing.of(system, system.sensors.working), Topology.of(system)
        if not len(grid.angles):
            return cls(weighing)
        # The model's error grows with the flows. They are taken near their peak, from a first fit that allows for none.
        some = values[:: max(len(values) // 50, 1)]
        found = abs(cls(weighing).fit(some, Execution()).states + system.attributes.offset)
        flows = np.quantile(np.nan_to_num(found), 0.9, axis=0) * grid.is_flow
        # A light flow is as much disturbed by the voltages as a usual one.
        flows = np.hypot(flows, np.median(flows[flows > 0]) / 2 if flows.any() else 0) * grid.is_flow
        M, H = balances_of(system).M, known_gains(system)
        share = np.where(M.astype(bool) @ grid.is_angle, BRANCH_ERROR, LOSSES)
        noise = np.hypot(weighing.noise, LOSSES * np.sqrt(H.power(2) @ flows**2))
        return cls(replace(weighing, noise=noise, slack=share * np.sqrt(M.power(2) @ flows**2)))

    def fit(self, values: FloatArray, execution: Execution) -> Fit:
        system, noise, H = self.weighing.system, self.weighing.noise, known_gains(self.weighing.system)
        fit = Fit(*np.full((2, len(values), H.shape[1]), np.nan), *np.full((4, *values.shape), np.nan))
        fit.scores[:] = 0
        patterns, group = np.unique(~np.isnan(values), axis=0, return_inverse=True)
        for at, working in enumerate(patterns):
            execution.progress(at / len(patterns), "Reconciling")
            rows = indices(group.ravel() == at)
            weighing = replace(self.weighing, working=working, rank=self.weighing.rank_with(working))
            solution, known = weighing.solved(values[rows][:, working].T), weighing.rank.known
            fit.states[rows] = np.where(known, solution.estimates.T, np.nan)
            fit.states_sd[rows] = np.where(known, weighing.deviations_of(solution), np.nan)
            fitted, variances = (H @ solution.estimates).T, solution.variances_of(H)
            seen = working | weighing.rank.determines(system.H)
            fit.readings[rows] = np.where(seen, fitted, np.nan)
            # The band of a stand-in is for what a healthy meter would read, so it has that meter's noise too.
            fit.readings_sd[rows] = np.where(seen, np.sqrt(np.maximum(variances, 0) + ~working * noise**2), np.nan)
            checked = indices(working)[weighing.rank.dependence >= 0]
            checked = checked[variances[checked] < (1 - _LEAST_REDUNDANCY) * noise[checked] ** 2]
            redundancy, cells = 1 - variances[checked] / noise[checked] ** 2, np.ix_(rows, checked)
            residuals = values[cells] - fitted[:, checked]
            fit.scores[cells] = residuals / noise[checked] / np.sqrt(redundancy)
            fit.errors[cells] = residuals / redundancy
        return fit
