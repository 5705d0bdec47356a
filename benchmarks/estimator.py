"""The estimator's speed, quality and growth. Each comparison also checks that the answers agree."""

import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np

from reobserve.analytics.estimator import curves
from reobserve.analytics.estimator.design import METHODS, Design, assess, design
from reobserve.analytics.estimator.equations import JointEstimator
from reobserve.analytics.estimator.simulation import simulate
from reobserve.analytics.execution import LOCAL
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.plant import plant_of
from reobserve.analytics.structure.network import fusion
from reobserve.benchmarks.files import PAPER
from reobserve.benchmarks.measure import Comparison, require, side_by_side, timed
from reobserve.ingest.reader import read_system
from reobserve.tests.support.estimation import nodes_of, paper_shaped, plain_trial

SIZES = ((10, 3), (50, 4), (50, 10), (100, 10), (170, 10))
SYSTEMS, WITH_LMI = 60, 8


def speed() -> Iterator[Comparison]:
    """The trials and the gains of the paper's example."""
    yield _monte_carlo()
    yield _gains()


def _monte_carlo(trials: int = 1000, steps: int = 100) -> Comparison:
    """With the gains given: the batched trials beside a loop over trials."""
    system = read_system(PAPER)
    found = design(system)
    estimator, nodes = found.estimator, nodes_of(system, found)
    segments = [curves.Segment(estimator, range(steps), estimator.inputs.nodes, estimator.W)]
    plant, random = estimator.inputs.plant, np.random.default_rng(0)

    def one_trial() -> list[list[float]]:
        v = random.standard_normal((steps, len(plant.A))) * np.sqrt(np.diag(plant.Q))
        errors = plain_trial(plant.A, [nodes] * steps, v, {name: random.standard_normal(steps) for name in nodes})
        return [list(step.values()) for step in errors]

    ours, theirs = side_by_side(
        lambda: curves.simulated(segments, len(nodes), trials, 0, LOCAL),
        lambda: np.mean([one_trial() for _ in range(trials)], axis=0),
        3,
    )
    batched, margin, looped = ours.result.mean, ours.result.margin, theirs.result
    require(np.all(np.abs(batched.mse - looped) < 4 * margin), "the batched trials and the loop disagree")
    return Comparison(
        f"{trials:,} trials of the paper's example", "a loop over trials", ours.seconds, theirs.seconds, 30
    )


def _gains() -> Comparison:
    """Neither method pays for imports, which fall in the warm-up, or for being judged."""
    system = read_system(PAPER)
    start = JointEstimator.without_gains(plant_of(system), fusion(system))

    def found(gain: str) -> JointEstimator:
        # Fresh inputs each time, so that no repeat profits from what another has cached.
        return METHODS[gain].gains(replace(start, inputs=replace(start.inputs)), False, LOCAL)

    ours, theirs = side_by_side(partial(found, "h2"), partial(found, "lmi"), 5)
    ratios = _ratio(assess(ours.result, "h2")), _ratio(assess(theirs.result, "lmi"))
    require(ratios[0] <= ratios[1] < np.inf, "both gains must be stable, and h2 no worse than lmi")
    return Comparison("h2 gain on the paper's example", "the lmi gain", ours.seconds, theirs.seconds, 20)


def quality() -> Iterator[str]:
    """Each method on random systems of the paper's shape, then `lmi` and, to compare with it, `h2` on the first few."""
    drawn = [paper_shaped(seed) for seed in range(SYSTEMS)]
    ratios = {gain: [_ratio(design(system, gain)) for system in drawn] for gain in ("local", "one-step", "h2")}
    require(np.all(np.array(ratios["h2"]) <= np.array(ratios["one-step"])), "h2 is worse than one-step")
    few = [("lmi", [_ratio(design(system, "lmi")) for system in drawn[:WITH_LMI]]), ("h2", ratios["h2"][:WITH_LMI])]
    for gain, found in (*ratios.items(), *few):
        yield (
            f"{gain}: stable on {np.isfinite(found).sum()} of {len(found)}, "
            f"MSE over centralised: median {median(found):.2f}, worst {max(found):.2f}"
        )


def survival() -> Iterator[str]:
    """On how many of those systems the error stays bounded after a failure, with no repair."""
    for kind, failed in (("α-sensor", ["y1"]), ("both β-sensors", ["y2", "y3"])):
        new, old = (
            [simulate(paper_shaped(seed), steps=2, trials=0, failed=failed, redesign=choice) for seed in range(SYSTEMS)]
            for choice in (True, False)
        )
        yield (
            f"{kind} failed, bounded of {SYSTEMS}: centralised {sum(run.central_mse is not None for run in new)}, "
            f"new gains {sum(run.stable for run in new)}, old gains {sum(run.stable for run in old)}"
        )


def growth() -> Iterator[str]:
    """A whole default run on a random sparse plant with spectral radius 0.98. The peak is of the run's own arrays."""
    simulate(paper_shaped(0), steps=1)  # Loads the libraries, so that no row pays for them.
    for states, sensors in SIZES:
        random = np.random.default_rng(states)
        A = random.standard_normal((states, states)) * (random.random((states, states)) < 3 / states) + np.eye(states)
        H = np.eye(states)[random.choice(states, sensors, replace=False)]
        system = System.from_matrices(0.98 * A / np.abs(np.linalg.eigvals(A)).max(), H)
        tracemalloc.start()
        seconds, run = timed(partial(simulate, system))
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        require(run.stable, f"no stable gain for {states} states and {sensors} sensors")
        yield f"{states} states, {sensors} sensors, {run.phases[-1].gain}: {seconds:.3g} s, peak {peak:,.0f} MiB"


def _ratio(found: Design) -> float:
    return found.steady_mse / found.central_mse if found.steady_mse and found.central_mse else np.inf
