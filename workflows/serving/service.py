"""Run the dashboard, a worker and scheduled ingest together, and leave nothing behind when they stop."""

import gc
import os
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from reobserve.analytics.errors import ReobserveError
from reobserve.store.server.processes import end_children
from reobserve.workflows import database

DEFAULT_PORT = 8501

Job = Callable[[threading.Event], None]


@contextmanager
def until_interrupted() -> Iterator[threading.Event]:
    """An event that Ctrl-C, SIGTERM or a closed terminal sets, in place of ending the process."""
    # A short command puts off collecting garbage. One that runs on would hold 10 MiB of paho-mqtt's.
    gc.set_threshold(700)
    stop = threading.Event()
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, stays so.
    numbers = [number for number in numbers if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def borrowed_database(notify: Callable[[str], None]) -> Iterator[database.Database]:
    """A connection. If it has to start the managed server, it stops that at the end, even when interrupted early."""
    found = database.status()
    ours = found.managed and found.pid is None
    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with database.connect(notify=notify) as db:
            ours = db.started
            yield db
    finally:
        with until_interrupted():
            if ours and database.stop(notify):
                notify("Stopped Neo4j. Its data stays.")
        signal.signal(signal.SIGTERM, terminate)


def free_port(host: str, wanted: int | None) -> int:
    """The wanted port, or the first free one from 8501."""
    problem = None
    for port in range(DEFAULT_PORT, DEFAULT_PORT + 100) if wanted is None else [wanted]:
        try:
            with socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET):
                return port
        except OSError as error:
            problem = error
    cause = os.strerror(problem.errno) if problem and problem.errno and problem.errno > 0 else problem
    raise ReobserveError(f"cannot listen on {host}, port {wanted or DEFAULT_PORT}: {cause}. Choose another.")


def serve(
    arguments: Sequence[str],
    environment: Mapping[str, str],
    address: tuple[str, int],
    jobs: Sequence[Job],
    ready: Callable[[], None],
) -> None:
    """Run the dashboard's process and the jobs until interrupted. If one of them ends, all do, and that is an error."""
    failures: list[Exception] = []

    def run(job: Job) -> None:
        try:
            job(stop)
        except Exception as error:
            failures.append(error)
        stop.set()

    with until_interrupted() as stop:
        # Streamlit's own greeting would repeat ours. Its warnings go to standard error.
        dashboard = subprocess.Popen(arguments, env={**os.environ, **environment}, stdout=subprocess.DEVNULL)
        threads = [threading.Thread(target=run, args=(job,)) for job in jobs]
        try:
            for thread in threads:
                thread.start()
            announced = False
            while not stop.wait(0.2):
                if dashboard.poll() is not None and not stop.wait(0.5):
                    raise ReobserveError(f"the dashboard stopped with exit code {dashboard.returncode}.")
                if not announced and (announced := _listens(address)):
                    ready()
        finally:
            stop.set()
            end_children([dashboard])
            for thread in threads:
                thread.join()
    if failures:
        raise failures[0]


def _listens(address: tuple[str, int]) -> bool:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address[0], address[0])
    try:
        with socket.create_connection((host, address[1]), timeout=1):
            return True
    except OSError:
        return False
