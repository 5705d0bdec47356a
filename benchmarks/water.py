"""Coverage, the worst failure and a budget's plan, held to EPANET's tracer and to Chama's plan from the injections."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

import reobserve
from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import locate, numbered
from reobserve.analytics.model.system import Sensors, System
from reobserve.analytics.structure.arrival import DAY, HOUR, starting_times
from reobserve.benchmarks.accuracy import REAL
from reobserve.benchmarks.measure import Comparison, timed
from reobserve.benchmarks.tracer import traced

WITHIN, BUDGET, SETS, SENSORS = 6 * HOUR, 5, 200, 10
C_TOWN = REAL / "C-Town.inp"
# The last three played no part in building the model.
NETWORKS = ("wntr:Net3", C_TOWN, "epanet:L-TOWN", "epanet:BWSN_Network_1", "epanet:Richmond_skeleton", "epanet:Anytown")


@dataclass(frozen=True)
class Figure:
    """A measured value, and the bounds that it must keep."""

    what: str
    value: float
    least: float = -np.inf
    most: float = np.inf

    @property
    def met(self) -> bool:
        """Whether the target holds."""
        return self.least <= self.value <= self.most

    def __str__(self) -> str:
        target = f"at least {self.least:g}" if self.most == np.inf else f"at most {self.most:g}"
        return f"{self.what}: {self.value:.3g} [{target}: {'met' if self.met else 'MISSED'}]"


def truth(network: str | Path, system: System, starts: FloatArray) -> BoolArray:
    """For each start, injected state and watching state: whether the tracer shows in time."""
    names, seen = traced(network, starts.astype(int).tolist(), WITHIN)
    order = np.argsort(locate(system.states, names, "state"))
    return seen[:, order][:, :, order]


def other_starts(cycle: float) -> FloatArray:
    """Twelve times on the half hour, two hours apart on the clock, on days that are spread over the run."""
    turn = np.arange(12)
    return np.sort(((turn + 0.5) * np.ceil(cycle / DAY) // 12 * DAY + (5 * turn % 12 * 2 + 0.5) * HOUR) % cycle)


def true_share(system: System, seen: BoolArray, sites: IntArray) -> float:
    """The share of priority whose tracer the sites see, as a mean over the starts."""
    return float(np.average(seen[:, :, sites].any(axis=2).mean(axis=0), weights=system.attributes.priority))


def sensor_sets(system: System, count: int) -> Iterator[IntArray]:
    """Ten random nodes, up to three of them tanks."""
    random, kinds = np.random.default_rng(0), np.array(system.attributes.description)
    tanks, junctions = np.flatnonzero(kinds == "tank"), np.flatnonzero(kinds == "junction")
    for _ in range(count):
        some = random.choice(tanks, min(int(random.integers(4)), len(tanks)), replace=False)
        yield np.append(some, random.choice(junctions, SENSORS - len(some), replace=False))


def agreement(system: System, seen: BoolArray, sets: int = SETS) -> tuple[float, float]:
    """The mean error of coverage in points, and how often our worst failure loses 80% of what the true worst does."""
    errors, found = [], []
    for sites in sensor_sets(system, sets):
        H = eye_array(len(system.states), format="csr")[sites]
        ours = coverage(replace(system, sensors=Sensors.installed(numbered("y", SENSORS), H)))
        whole = true_share(system, seen, sites)
        losses = [whole - true_share(system, seen, np.delete(sites, each)) for each in range(SENSORS)]
        errors.append(abs(ours.share - whole))
        found.append(losses[ours.stakes.argmax()] >= 0.8 * max(losses))
    return 100 * float(np.mean(errors)), 100 * float(np.mean(found))


def by_chama(network: str | Path, system: System, starts: FloatArray) -> IntArray:
    """Inject at every node from each start, and let Chama choose the sites that see the most injections."""
    from chama.optimize import CoverageFormulation

    seen = truth(network, system, starts)[:, system.attributes.priority > 0].reshape(-1, len(system.states))
    table = pd.DataFrame({"Sensor": system.states, "Coverage": [np.flatnonzero(site).tolist() for site in seen.T]})
    found = CoverageFormulation().solve(table, sensor_budget=BUDGET, mip_solver_name="appsi_highs")
    return locate(system.states, found["Sensors"], "state")


def by_product(network: str | Path) -> IntArray:
    """From the file to the plan, with no solved hydraulics at hand."""
    with TemporaryDirectory() as home, patch.dict(os.environ, REOBSERVE_HOME=home):
        system = reobserve.load(network, within=WITHIN)
        plan = reobserve.place(system, budget=BUDGET).plan
    assert plan is not None
    return locate(system.states, plan.add, "state")


def one(network: str | Path) -> Iterator[Comparison | Figure | str]:
    """Chama gets six of the product's starting hours, and both plans are judged on twelve others."""
    system = reobserve.load(network, within=WITHIN)
    name, cycle = f"{system.name}, {len(system.states):,} nodes", system.cycle or 0.0
    starts = starting_times(cycle)
    same, other = (truth(network, system, each) for each in (starts, other_starts(cycle)))
    error, found = agreement(system, same)
    yield Figure(f"{name}: points by which coverage is off", error, most=2.5)
    yield Figure(f"{name}: % of sets whose worst failure is found", found, least=90)
    yield "{}: on other starting hours, {:.3g} points and {:.3g}%".format(name, *agreement(system, other))
    # EPANET's source at a tank doses only what flows out, so an analyser in that tank never sees it.
    tanks = np.flatnonzero(np.array(system.attributes.description) == "tank")
    same[:, tanks, tanks] = True
    yield "{}: were a tank's own dose seen in it, {:.3g} points and {:.3g}%".format(name, *agreement(system, same))
    seconds, ours = timed(lambda: by_product(network), 3)
    peer, theirs = timed(lambda: by_chama(network, system, starts[np.argsort(starts % DAY)][::4]))
    mine, chamas = (100 * true_share(system, other, plan) for plan in (ours, theirs))
    yield Figure(f"{name}: points by which the plan's {mine:.1f}% is ahead of Chama's", mine - chamas, least=-1.5)
    yield Comparison(f"{name}: from the file to that plan", "injecting and Chama", seconds, peer, 20)


def networks() -> Iterator[Comparison | Figure | str]:
    """Every network that is at hand."""
    for network in NETWORKS:
        if isinstance(network, Path) and not network.exists():
            print(f"{network.name} is not in ../shared/field/real, and is left out.", file=sys.stderr)
        else:
            yield from one(network)
