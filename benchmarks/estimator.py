"""The estimator's speed, quality and growth. Each comparison also checks that the answers agree."""

import time
import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import TypeVar

import numpy as np

from reobserve.analytics.estimation import curves
from reobserve.analytics.estimation.design import METHODS, Design, assess, design
from reobserve.analytics.estimation.estimator import Estimator
from reobserve.analytics.estimation.plant import plant_of
from reobserve.analytics.estimation.simulation import simulate
from reobserve.analytics.execution import LOCAL
from reobserve.analytics.model import System
from reobserve.analytics.structure.network import fusion
from reobserve.ingest.reader import read_system
from reobserve.tests.support.estimation import nodes_of, paper_shaped, plain_trial

Result = TypeVar("Result")

PAPER = Path(__file__).parent.parent / "examples" / "paper" / "system.toml"
SIZES = ((10, 3), (50, 4), (50, 10), (100, 10), (170, 10), (200, 20), (500, 8))


@dataclass(frozen=True)
class Quality:
    """How a gain method does on random systems of the paper's shape. Ratios are to the centralised filter's MSE."""

    gain: str
    systems: int
    stable: int
    median_ratio: float
    worst_ratio: float


@dataclass(frozen=True)
class Survival:
    """On how many random systems of the paper's shape the error stays bounded after a failure, with no repair."""

    failed: str
    systems: int
    centralised: int
    new_gains: int
    old_gains: int


@dataclass(frozen=True)
class Growth:
    """A whole run of 100 steps and 1,000 trials with the default gain. The peak is of the run's own arrays."""

    states: int
    sensors: int
    gain: str
    seconds: float
    peak_mib: float


def monte_carlo(trials: int = 1000, steps: int = 100) -> tuple[float, float]:
    """Seconds for the paper's example with its gains given: the batched trials, and a loop over trials."""
    system = read_system(PAPER)
    found = design(system)
    estimator, nodes = found.estimator, nodes_of(system, found)
    legs = [curves.Leg(estimator, range(steps), estimator.inputs.nodes, estimator.W)]
    plant, random = estimator.inputs.plant, np.random.default_rng(0)

    def one_trial() -> list[list[float]]:
        v = random.standard_normal((steps, len(plant.A))) * np.sqrt(np.diag(plant.Q))
        errors = plain_trial(plant.A, [nodes] * steps, v, {name: random.standard_normal(steps) for name in nodes})
        return [list(step.values()) for step in errors]

    (batched, margin), seconds = _timed(lambda: curves.simulated(legs, len(nodes), trials, 0, LOCAL), repeats=7)
    looped, peer = _timed(lambda: np.mean([one_trial() for _ in range(trials)], axis=0))
    _require(np.all(np.abs(batched.mse - looped) < 4 * margin), "the batched trials and the loop disagree")
    return seconds, peer


def gains() -> tuple[float, float]:
    """Seconds to find gains for the paper's example: `h2`, and `lmi`. Neither pays for imports or for being judged."""
    system = read_system(PAPER)
    start = Estimator.without_gains(plant_of(system), fusion(system))
    # Fresh inputs each time, so that no repeat profits from what another has cached.
    refined, seconds = _timed(
        lambda: METHODS["h2"].gains(replace(start, inputs=replace(start.inputs)), False, LOCAL), 9
    )
    papers, peer = _timed(lambda: METHODS["lmi"].gains(replace(start, inputs=replace(start.inputs)), False, LOCAL), 3)
    ratios = _ratio(assess(refined, "h2")), _ratio(assess(papers, "lmi"))
    _require(ratios[0] <= ratios[1] < np.inf, "both gains must be stable, and h2 no worse than lmi")
    return seconds, peer


def quality(systems: int = 60, with_lmi: int = 8) -> tuple[Quality, ...]:
    """Each method on all the systems, then `lmi` and, to compare with it, `h2` on the first few."""
    drawn = [paper_shaped(seed) for seed in range(systems)]
    ratios = {gain: [_ratio(design(system, gain)) for system in drawn] for gain in ("local", "one-step", "h2")}
    _require(np.all(np.array(ratios["h2"]) <= np.array(ratios["one-step"])), "h2 is worse than one-step")
    few = [("lmi", [_ratio(design(system, "lmi")) for system in drawn[:with_lmi]]), ("h2", ratios["h2"][:with_lmi])]
    return tuple(
        Quality(gain, len(found), int(np.isfinite(found).sum()), median(found), max(found))
        for gain, found in (*ratios.items(), *few)
    )


def survival(systems: int = 60) -> tuple[Survival, ...]:
    """A row for the α-sensor, and one for both β-sensors."""
    rows = []
    for kind, failed in (("α-sensor", ["y1"]), ("both β-sensors", ["y2", "y3"])):
        new, old = (
            [simulate(paper_shaped(seed), steps=2, trials=0, failed=failed, redesign=choice) for seed in range(systems)]
            for choice in (True, False)
        )
        bounded = sum(run.central_mse is not None for run in new)
        rows.append(Survival(kind, systems, bounded, sum(run.stable for run in new), sum(run.stable for run in old)))
    return tuple(rows)


def growth(sizes: Sequence[tuple[int, int]] = SIZES) -> tuple[Growth, ...]:
    """A row for each (states, sensors), on a random sparse plant with spectral radius 0.98."""
    rows = []
    for states, sensors in sizes:
        random = np.random.default_rng(states)
        A = random.standard_normal((states, states)) * (random.random((states, states)) < 3 / states) + np.eye(states)
        H = np.eye(states)[random.choice(states, sensors, replace=False)]
        system = System.from_matrices(0.98 * A / np.abs(np.linalg.eigvals(A)).max(), H)
        simulate(paper_shaped(0), steps=1)  # Loads the libraries, so that no row pays for them.
        tracemalloc.start()
        start = time.perf_counter()
        run = simulate(system)
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        _require(run.stable, f"no stable gain for {states} states and {sensors} sensors")
        rows.append(Growth(states, sensors, run.phases[-1].gain, seconds, peak / 2**20))
    return tuple(rows)


def _ratio(found: Design) -> float:
    return found.steady_mse / found.central_mse if found.steady_mse and found.central_mse else np.inf


def _timed(work: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def _require(holds: bool | np.bool_, problem: str) -> None:
    if not holds:
        raise AssertionError(problem)
