"""`sensor` and then `recover` on a large stored system, beside the same on the paper's example."""

import json
import subprocess
from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import reobserve
from reobserve.benchmarks.files import COMMAND, PAPER
from reobserve.benchmarks.graphs import generated
from reobserve.benchmarks.measure import Comparison, agree, side_by_side
from reobserve.benchmarks.server import own_server


def quick(states: int = 200_000, most: float = 2) -> Iterator[Comparison]:
    """Whole processes, on a random graph with the sensors that `--place` adds. One fails and is mended in turn."""
    with own_server():
        large = reobserve.push(generated("random", states, sensors=0), "large", place=True)
        small = reobserve.push(reobserve.load(PAPER), "small")
        ours, theirs = side_by_side(_incident(large), _incident(small), 4)
    for found, system in ((ours, large), (theirs, small)):
        expected = reobserve.recover(system, failed=system.sensors.names[:1]).lost_states
        agree("the lost states", found.result, list(expected))
    work = f"sensor, then recover: {states:,} states, {len(large.sensors):,} sensors"
    yield Comparison(work, "the paper's example", ours.seconds, theirs.seconds, 1 / most)


def _incident(system: reobserve.System) -> Callable[[], list[str]]:
    statuses = cycle(("failed", "working"))

    def run(*arguments: str) -> Any:
        return json.loads(subprocess.run([COMMAND, *arguments, "--json"], check=True, capture_output=True).stdout)

    def incident() -> list[str]:
        run("sensor", system.name, system.sensors.names[0], "--status", next(statuses))
        return list(run("recover", system.name)["lost_states"])

    return incident
