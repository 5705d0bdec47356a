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

_TRIED = 20


def quick(states: int = 200_000, most: float = 2) -> Iterator[Comparison | str]:
    """Whole processes, on a random graph with the sensors that `--place` adds. One fails and is mended in turn.

    Each lost state is relabelled in Neo4j, so of the first few sensors both the least and the greatest loss are timed.
    """
    with own_server():
        large = reobserve.push(generated("random", states, sensors=0), "large", place=True)
        small = reobserve.push(reobserve.load(PAPER), "small")
        losses = {sensor: reobserve.recover(large, [sensor]).lost_states for sensor in large.sensors.names[:_TRIED]}
        ranked = sorted(losses, key=lambda sensor: len(losses[sensor]))
        yield f"the first {_TRIED} sensors lose {[len(losses[sensor]) for sensor in ranked]} states"
        for sensor in (ranked[0], ranked[-1]):
            reobserve.set_status("small", small.sensors.names[:1], "working")
            ours, theirs = side_by_side(_incident("large", sensor), _incident("small", small.sensors.names[0]), 4)
            agree("the lost states", ours.result, list(losses[sensor]))
            reobserve.set_status("large", [sensor], "working")
            work = f"sensor, then recover: {states:,} states, of which {len(ours.result):,} are lost"
            yield Comparison(work, "the paper's example", ours.seconds, theirs.seconds, 1 / most)


def _incident(system: str, sensor: str) -> Callable[[], list[str]]:
    statuses = cycle(("failed", "working"))

    def run(*arguments: str) -> Any:
        return json.loads(subprocess.run([COMMAND, *arguments, "--json"], check=True, capture_output=True).stdout)

    def incident() -> list[str]:
        run("sensor", system, sensor, "--status", next(statuses))
        return list(run("recover", system)["lost_states"])

    return incident
