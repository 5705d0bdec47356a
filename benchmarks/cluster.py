"""Many trials of `simulate` on two Dask workers, beside one."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import reobserve
from reobserve.analytics.estimator.simulation import simulate
from reobserve.benchmarks.files import PAPER
from reobserve.benchmarks.measure import Comparison, agree, side_by_side
from reobserve.workflows.jobs.cluster import execution

TRIALS = 100_000


def trials() -> Iterator[Comparison]:
    """The whole call on the paper's example, from connecting to the scheduler to the result."""
    with _cluster(2) as on_two, _cluster(1) as on_one:
        two, one = side_by_side(on_two, on_one, 3)
    agree("dask", two.result, one.result)
    yield Comparison(f"{TRIALS:,} trials on two Dask workers", "one worker", two.seconds, one.seconds, 1.6)


@contextmanager
def _cluster(workers: int) -> Iterator[Callable[[], Any]]:
    from distributed import LocalCluster

    system = reobserve.load(PAPER)

    def run() -> Any:
        with patch.dict(os.environ, DASK_SCHEDULER_ADDRESS=local.scheduler_address), execution() as spread:
            return simulate(system, trials=TRIALS, execution=spread).simulated_mse.tolist()

    with LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as local:
        yield run
