"""The hydraulic model against EPANET itself: the response to a leak, the test's hits and false alarms, and speed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

import reobserve
from reobserve.analytics.hydraulics.coverage import LeakCoverage
from reobserve.analytics.hydraulics.detection import DEVIATIONS
from reobserve.analytics.hydraulics.uncertainty import total_demand
from reobserve.benchmarks.measure import Comparison, agree, alone, peak_memory, side_by_side, timed
from reobserve.ingest.formats.packaged import resolve
from reobserve.tests.support.epanet import Moment, instruments, seconds_of

NETWORKS = (
    "epanet:L-TOWN",
    "epanet:Richmond_standard",
    "epanet:Net3",
    "epanet:ky10",
    "epanet:Balerma",
    "wntr:Net6",
)
# These played no part in choosing the model or its figures.
UNSEEN = ("epanet:ky6", "epanet:exnet-3")
LARGEST = "epanet:BWSN_Network_2"
LEAKS, DRAWS = 100, 1_000


@dataclass(frozen=True)
class Agreement:
    """Median errors of the response, and the shares of leaks caught and of tests that alarm with no leak."""

    network: str
    junctions: int
    sensors: int
    error: float
    gauge_error: float
    caught: float
    alarms: float
    worst_alarms: float

    @property
    def met(self) -> bool:
        """Whether the targets hold."""
        return max(self.error, self.gauge_error) <= 0.1 and self.caught >= 0.9 and self.alarms <= 0.02

    def __str__(self) -> str:
        return (
            f"{self.network}, {self.junctions:,} junctions and {self.sensors} sensors: "
            f"response off by {self.error:.1%} (gauges alone {self.gauge_error:.1%}), {self.caught:.1%} caught, "
            f"{self.alarms:.2%} false alarms (worst junction {self.worst_alarms:.1%}) "
            f"[{'met' if self.met else 'MISSED'}]"
        )


def _watched(network: str) -> LeakCoverage:
    system = reobserve.load(network, sensors=instruments(reobserve.load(network, time="static")))
    return LeakCoverage(system, system.sensors.device_of)


def agreement(network: str, leaks: int = LEAKS, draws: int = DRAWS) -> Agreement:
    """Demands are drawn as the model assumes, and each sensor's noise is added. Tanks stay at their levels."""
    now, random = _watched(network), np.random.default_rng(1)
    system, detector = now.system, now.detector
    showing = np.flatnonzero(np.isfinite(now.leaks) & (now.priority[now.junctions] > 0))
    places = [system.states[state].partition("_")[2] for state in now.junctions]
    tests = detector.signatures[:, showing] / np.sqrt(detector.information[showing])
    with Moment(resolve(network), seconds_of(system)) as epanet:
        read = [epanet.index[system.states[state]] for state in system.H.indices]
        usual, small = epanet.solve()[read], total_demand(system) / 100
        gauges = np.array([epanet.names[at].startswith("pressure") for at in read])
        slopes = detector.response.of_sensors(system.H)[:, detector.response.outlets]

        def errors(at: int) -> list[float]:
            true = (epanet.solve(epanet.leak(places[at], small))[read] - usual) / detector.noise
            off = small * slopes[:, at] / detector.noise - true
            return [math.hypot(*off[part]) / max(math.hypot(*true[part]), 1e-9) for part in (slice(None), gauges)]

        def readings(leak: np.ndarray | float = 0.0) -> np.ndarray:
            added = leak + 0.3 * epanet.demand * random.normal(size=len(places))
            return detector.whitened(epanet.solve(added)[read] - usual + detector.noise * random.normal(size=len(read)))

        error, gauge_error = np.median([errors(at) for at in random.choice(showing, leaks)], axis=0)
        caught = [
            readings(epanet.leak(places[showing[at]], 2 * now.leaks[showing[at]])) @ tests[:, at] > DEVIATIONS
            for at in random.integers(len(showing), size=draws)
        ]
        alarms = np.mean([readings() @ tests > DEVIATIONS for _ in range(draws)], axis=0)
    return Agreement(network, len(places), len(read), error, gauge_error, np.mean(caught), alarms.mean(), alarms.max())


def agreements() -> Iterator[Agreement]:
    """On every network."""
    return map(agreement, (*NETWORKS, *UNSEEN))


def speed() -> Iterator[object]:
    """The smallest leak at each of Net6's junctions, and the memory that the largest network takes."""
    system = _watched("wntr:Net6").system
    balances = system.balances
    assert balances is not None

    def afresh() -> int:
        """With other balances, so that their factors are not kept."""
        return len(LeakCoverage(replace(system, balances=replace(balances)), system.sensors.device_of).leaks)

    with Moment(resolve("wntr:Net6"), seconds_of(system), accuracy=None) as epanet:
        size = total_demand(system) / 100
        ours, theirs = side_by_side(
            afresh, lambda: sum(1 for name in epanet.junctions if len(epanet.solve(epanet.leak(name, size)))), 1
        )
    work = "the smallest leak at each junction of Net6"
    agree(work, ours.result, theirs.result)
    yield Comparison(
        work, "one EPANET solve for each", ours.seconds, theirs.seconds, 20, theirs.processor / ours.processor
    )
    yield alone(_largest)


def _largest() -> str:
    now = _watched(LARGEST)
    system = now.system
    worst = reobserve.single_failures(system, details=1).failures[0].sensor
    seconds = {
        "recover": timed(lambda: reobserve.recover(system, [worst]).to_dict())[0],
        "accuracy": timed(lambda: reobserve.accuracy(system, [worst]).to_dict())[0],
        "place --budget 10": timed(lambda: reobserve.place(system, budget=10).to_dict())[0],
    }
    times = ", ".join(f"{command} {each:.0f} s" for command, each in seconds.items())
    return f"{len(now.junctions):,} junctions and {len(system.sensors)} sensors: {times}, {peak_memory():,.0f} MiB"
