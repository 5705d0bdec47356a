import os
import signal
import subprocess
import sys
from functools import partial

import cloudpickle
import numpy as np
import pytest
from distributed import Client, LocalCluster

import reobserve
from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.estimator.simulation import simulate
from reobserve.analytics.repair.failures import single_failures
from reobserve.analytics.repair.placement import place
from reobserve.workflows.jobs import cluster
from support.estimation import paper_shaped, with_sensors_on
from support.neo4j import refusing_port


@pytest.fixture(scope="module")
def client():
    """A real scheduler with two worker processes."""
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as local, Client(local, set_as_default=False) as client:
        yield client


@pytest.fixture
def address(client, monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", client.scheduler.address)


def test_without_an_address_the_pieces_run_here():
    heard = []
    with cluster.execution(lambda done, message: heard.append(done)) as execution:
        assert list(execution.each(lambda item: (item, os.getpid()), "ab", "")) == [
            (each, os.getpid()) for each in "ab"
        ]
    assert heard == [0, 0.5, 1]


def test_a_large_function_is_sent_once_and_results_keep_their_order(client, address):
    table, scheduler = np.arange(500_000.0), client.cluster.scheduler
    with cluster.execution() as execution:
        results = execution.each(partial(np.take, table), range(40), "")
        first = next(results)
        sizes = [len(cloudpickle.dumps(task.run_spec)) for task in list(scheduler.tasks.values())]
        assert [first, *results] == list(range(40))
        assert list(execution.each(abs, [], "")) == []
        assert list(execution.each(abs, range(0, -203, -1), "")) == list(range(203))  # Several to a task.
    assert len(sizes) >= 40
    assert table.nbytes <= sum(sizes) < 2 * table.nbytes


def test_an_error_in_a_piece_arrives_as_itself(address):
    with cluster.execution() as execution, pytest.raises(ValueError, match="'two'"):
        list(execution.each(int, ["1", "two"], ""))


def test_a_seed_gives_the_local_result_although_a_worker_is_killed(client, address):
    system, settings = paper_shaped(1), {"gain": "one-step", "steps": 40, "trials": 60_000, "seed": 5}
    workers, unfinished = client.run(os.getpid), []

    def kill_one_that_is_busy(done, message):
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        if done > 0.81 and busy and not unfinished:
            unfinished.append(done)
            os.kill(workers[busy[0]], signal.SIGKILL)

    with cluster.execution(kill_one_that_is_busy) as execution:
        spread = simulate(system, **settings, execution=execution)
    assert unfinished and unfinished[0] < 1
    assert spread.to_dict() == simulate(system, **settings).to_dict()


def test_failures_and_candidates_are_updated_on_the_cluster(address):
    grid = with_sensors_on(reobserve.load("matpower:case118"), [0, 40, 80])
    spread = reobserve.single_failures(grid).failures, reobserve.place(grid, budget=1, objective="accuracy").plan
    here = single_failures(grid).failures, place(grid, budget=1, objective="accuracy").plan
    assert [row.worst.ratio for row in spread[0]] == pytest.approx([row.worst.ratio for row in here[0]])
    assert spread[1] == here[1]


def test_a_scheduler_without_workers_is_not_waited_for_for_ever(monkeypatch):
    monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 0)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", empty.scheduler_address)
        with cluster.execution() as execution, pytest.raises(ReobserveError, match="has no workers"):
            list(execution.each(abs, [1], ""))


def test_a_wrong_address_gives_one_line(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with refusing_port() as port:
        for wrong, error in ((f"tcp://127.0.0.1:{port}", ReobserveError), (f"nonsense://127.0.0.1:{port}", InputError)):
            monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", wrong)
            with pytest.raises(error, match="DASK_SCHEDULER_ADDRESS"), cluster.execution():
                pass


BARE_CLUSTER = """
import sys
sys.modules["reobserve"] = None
from distributed import LocalCluster
with LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0") as c:
    print(c.scheduler_address, flush=True)
    sys.stdin.read()
"""


def test_the_scheduler_needs_no_reobserve_and_a_worker_without_it_is_named(monkeypatch):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", BARE_CLUSTER], **pipes) as bare:
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", bare.stdout.readline().strip())
        with cluster.execution() as execution:
            assert list(execution.each(abs, [-1, -2], "")) == [1, 2]
            with pytest.raises(ReobserveError, match=r"a Dask worker at .* cannot import reobserve"):
                list(execution.each(str, [InputError("a piece")], ""))
