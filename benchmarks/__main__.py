"""`make bench`, or `make bench ONLY="what-if csv"`: each peer runs beside the product, and their answers must agree."""

import sys
from collections.abc import Callable, Iterable
from functools import partial

from reobserve.benchmarks import (
    accuracy,
    cluster,
    commands,
    dashboard,
    estimator,
    faults,
    files,
    leaks,
    live,
    long_record,
    meters,
    ranking,
    readings,
    soak,
    store,
    structure,
    water,
    whole_path,
)

TARGETS: dict[str, Callable[[], Iterable[object]]] = {
    "analysis": structure.analysis,
    "shapes": structure.shapes,
    "what-if": structure.what_if,
    "plan": structure.plan,
    "csv": files.csv,
    "start": files.start,
    "first-answer": files.first_answer,
    "store": store.moving,
    "commands": commands.quick,
    "dask": cluster.trials,
    "estimator": estimator.speed,
    "accuracy": accuracy.solving,
    "simulate-water": partial(accuracy.simulating, "L-TOWN"),
    "simulate-grid": partial(accuracy.simulating, "case1354pegase"),
    "leak-speed": leaks.speed,
    "meters": meters.static,
    "live": live.pace,
    "live-incident": live.incident,
    "dashboard": dashboard.clicks,
}
# These take minutes each, and run only when named.
STUDIES: dict[str, Callable[[], Iterable[object]]] = {
    "growth": structure.growth,
    "commands-million": partial(commands.quick, 10**6, 4),
    "whole-path": whole_path.steps,
    "estimator-growth": estimator.growth,
    "accuracy-net6": accuracy.largest,
    "quality": estimator.quality,
    "survival": estimator.survival,
    "ranking": ranking.screening,
    "soak": soak.syncs,
    "leaks": leaks.agreements,
    "water": water.networks,
    "long-record": long_record.year,
    "node-memory": live.node_memory,
    "sync-memory": live.sync_memory,
    "faults": faults.rates,
    "readings": readings.scores,
}


def main(names: list[str]) -> int:
    """Print a line for each result. The exit code is 1 if a target is missed."""
    known = TARGETS | STUDIES
    if not set(names) <= set(known):
        print(f"The benchmarks are: {' '.join(known)}", file=sys.stderr)
        return 2
    missed = False
    for name in names or TARGETS:
        for result in known[name]():
            print(result, flush=True)
            missed |= not getattr(result, "met", True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
