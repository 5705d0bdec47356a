"""`make bench`, or `make bench ONLY="what-if csv"`: each peer runs beside the product, and their answers must agree."""

import sys
from collections.abc import Callable, Iterable, Iterator

from reobserve.benchmarks import dashboard, estimator, faults, files, ranking, store, structure, whole_path
from reobserve.benchmarks.measure import Comparison
from reobserve.benchmarks.server import own_server


def _store() -> Iterator[Comparison]:
    with own_server() as db:
        yield Comparison("store 100,000 states with labels", "batched MERGE of dicts", *store.storing(db), 1.5)
        yield Comparison("pull them back", "streaming records", *store.pulling(db), 8)


def _estimator() -> Iterator[Comparison]:
    yield Comparison("1,000 trials of the paper's example", "a loop over trials", *estimator.monte_carlo(), 30)
    yield Comparison("h2 gain on the paper's example", "the lmi gain", *estimator.gains(), 20)


def _dashboard() -> Iterator[Comparison]:
    with own_server() as db:
        yield Comparison("a click on 10,876 states", "the paper's example", *dashboard.clicks(db), 1 / 3)


TARGETS: dict[str, Callable[[], Iterable[object]]] = {
    "analysis": structure.analysis,
    "shapes": structure.shapes,
    "what-if": structure.what_if,
    "plan": structure.plan,
    "csv": files.csv,
    "start": files.start,
    "store": _store,
    "estimator": _estimator,
    "dashboard": _dashboard,
}
# These take minutes each, and run only when named.
STUDIES: dict[str, Callable[[], Iterable[object]]] = {
    "growth": structure.growth,
    "whole-path": whole_path.steps,
    "estimator-growth": estimator.growth,
    "quality": estimator.quality,
    "survival": estimator.survival,
    "ranking": ranking.screening,
    "faults": faults.rates,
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
            missed |= isinstance(result, Comparison) and not result.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
