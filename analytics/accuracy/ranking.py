"""The steady centralised error that one more sensor leaves, for many candidate states at once."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.chandrasekhar import Steady
from reobserve.analytics.numerics.detectability import detectability
from reobserve.analytics.numerics.kalman import steady_filter
from reobserve.analytics.numerics.plant import DEFAULT_NOISE, Plant, plant_of

MAX_STATES = 300
MAX_SENSORS = 600

# A Riccati equation takes about n³ steps. Within this many, every candidate is solved; beyond, the best few.
_SOLVE_ALL_STEPS = 2 * 10**7
_BEST_FEW = 5
_SCREEN_ENTRIES = 3 * 10**8
_WEAK = 1e4


@dataclass(frozen=True)
class SteadyError:
    """The steady centralised error, or None with the `drifting` states when it is unbounded."""

    error: float | None
    drifting: tuple[str, ...]
    assumptions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Scores:
    """For each candidate: `hidden` is 0 when it leaves the plant detectable, 1 when it sees only some of the hidden
    modes, and 2 when it sees none. `error` is NaN unless detectable, and an estimate unless `exact`.
    """

    hidden: IntArray
    error: FloatArray
    exact: BoolArray


def rankable(system: System) -> bool:
    """Whether the weights are known and the system is small enough for its options to be ranked by error."""
    return len(system.states) <= MAX_STATES and len(system.sensors) <= MAX_SENSORS and system.has_weights


def steady_error(system: System) -> SteadyError:
    """How well a filter that hears every working sensor does."""
    plant = _working_plant(system)
    verdict = detectability(plant, np.ones(len(plant.r), dtype=bool))
    steady = steady_filter(plant.A, plant.Q, plant.H, plant.r) if verdict.detectable else None
    return SteadyError(steady.mse if steady else None, pick(system.states, verdict.drifting), plant.assumptions)


def score(system: System, candidates: IntArray, noise: float, tier: IntArray, execution: Execution) -> Scores:
    """Score one more sensor, of gain 1 and this noise, on each candidate. Exact solves go to the lowest tiers first."""
    plant = _working_plant(system)
    variance = max((DEFAULT_NOISE if np.isnan(noise) else noise) ** 2, 1e-12 * np.diag(plant.Q).min())
    verdict = detectability(plant, np.ones(len(plant.r), dtype=bool))
    restores = verdict.restored_by(candidates)
    hidden = np.where(restores, 0, np.where(np.isin(candidates, verdict.drifting), 1, 2)).astype(np.int32)
    error, exact, good = np.full(len(candidates), np.nan), ~restores, indices(restores)
    few = len(good)
    if few > _BEST_FEW and few * len(plant.A) ** 3 > _SOLVE_ALL_STEPS:
        few = _BEST_FEW
        error[good] = screened_errors(plant, candidates[good], variance, verdict.detectable)
    # Solving can move a candidate down the order, so go on until the best few are all solved.
    while len(unsolved := (best := good[np.lexsort((error[good], tier[good]))][:few])[~exact[best]]):
        solve = partial(_solved, plant, variance)
        error[unsolved] = list(execution.each(solve, candidates[unsolved].tolist(), "Ranking the options by error"))
        exact[unsolved] = True
    return Scores(hidden, error, exact)


def screened_errors(plant: Plant, candidates: IntArray, variance: float, detectable: bool) -> FloatArray:
    """Estimate each candidate's steady error in about n² steps a sample, where solving takes n³ many times over.

    It is the Chandrasekhar recursion from the steady filter without that sensor. A plant that has no steady filter yet
    borrows a very noisy sensor to start from.
    """
    for borrowed in [None] if detectable else candidates[:: max(1, len(candidates) // 4)]:
        start = plant if borrowed is None else _with_sensor(plant, borrowed, _WEAK * variance)
        steady = steady_filter(start.A, start.Q, start.H, start.r)
        if steady is not None:
            break
    else:
        return np.full(len(candidates), np.nan)
    entries = len(candidates) * (len(start.r) + 1) * (len(start.A) + len(start.r))
    samples = int(np.clip(_SCREEN_ENTRIES // entries, 10, 600))
    batches = np.array_split(candidates, min(len(candidates), 1 + entries // 500_000))
    known = Steady.of(start.A, start.H, start.r, steady)
    with np.errstate(all="ignore"):
        error = np.concatenate([_error_after(samples, known, batch, variance) for batch in batches])
    # Where rounding broke the recursion, the error without the sensor is still an upper bound.
    return np.where(error > 0, error, steady.mse)


def _error_after(samples: int, steady: Steady, states: IntArray, variance: float) -> FloatArray:
    error = np.full(len(states), steady.variances.sum())
    for count, fall in enumerate(steady.falls(states, np.full(len(states), variance), samples + 1)):
        drop = fall.sum(axis=1)
        error -= drop
        if count and not np.any((drop > 1e-7 * error) & (error > 0)):
            break
    return error


def _solved(plant: Plant, variance: float, state: int) -> float:
    plant = _with_sensor(plant, state, variance)
    steady = steady_filter(plant.A, plant.Q, plant.H, plant.r)
    return np.nan if steady is None else steady.mse


def _with_sensor(plant: Plant, state: int, variance: float) -> Plant:
    return replace(plant, H=np.vstack([plant.H, np.arange(len(plant.A)) == state]), r=np.append(plant.r, variance))


def _working_plant(system: System) -> Plant:
    plant, working = plant_of(system), system.sensors.working
    return replace(plant, H=plant.H[working], r=plant.r[working])
