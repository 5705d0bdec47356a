"""Spread a computation's pieces over Dask when DASK_SCHEDULER_ADDRESS is set, and keep them here otherwise."""

import logging
import os
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from reobserve.analytics.errors import InputError, ReobserveError, import_extra
from reobserve.analytics.execution import LOCAL, Execution

CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 60
# A task costs the scheduler milliseconds, so pieces travel together while each thread still gets this many tasks.
_MOST_TOGETHER, _TASKS_A_THREAD = 5, 16


@contextmanager
def execution(progress: Callable[[float, str], None] = LOCAL.progress) -> Iterator[Execution]:
    """The Execution to pass to a computation. Its results do not depend on where the pieces ran."""
    address = os.environ.get("DASK_SCHEDULER_ADDRESS", "").strip()
    if not address:
        yield Execution(progress)
        return
    distributed = import_extra("distributed", "dask", "DASK_SCHEDULER_ADDRESS")
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # Its tracebacks would repeat our one line.
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"DASK_SCHEDULER_ADDRESS {address!r} is not an address such as tcp://host:8786.") from error
    except OSError as error:
        raise ReobserveError(
            f"the Dask scheduler at {address} does not answer. Start it, or unset DASK_SCHEDULER_ADDRESS."
        ) from error
    try:
        yield Execution(progress, partial(_map, client, address))
    finally:
        client.close()


def _map(client: Any, address: str, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    import dask
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    # The scheduler unpickles every task. A nested function travels by value and the rest as bytes, so it needs no
    # reobserve. Each task unpickles a copy of its own, or a worker's threads would share the function's scratch space.
    def apply(some: bytes, function: bytes) -> list[Any]:
        return list(map(pickle.loads(function), pickle.loads(some)))

    if not len(items):
        return
    try:
        threads = sum(client.nthreads().values()) or len(items)
        size = min(len(items) // (_TASKS_A_THREAD * threads), _MOST_TOGETHER) or 1
        tasks = [pickle.dumps(items[start : start + size]) for start in range(0, len(items), size)]
        # The function is sent once, as a task and not as scattered data, so the scheduler can make it again when the
        # workers that held it die.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            shared = client.submit(bytes, pickle.dumps(function, pickle.HIGHEST_PROTOCOL), pure=False)
            waiting = deque(client.map(apply, tasks, function=shared, pure=False))
        while waiting:
            yield from _result(client, address, waiting.popleft())
    except ImportError as error:
        raise ReobserveError(
            f"a Dask worker at {address} cannot import {error.name or 'a module'}. Install this reobserve there."
        ) from error
    except KilledWorker as error:
        raise ReobserveError(
            f"the Dask workers at {address} keep dying on one piece. Give them more memory, and this reobserve version."
        ) from error
    except (FutureCancelledError, OSError) as error:
        raise ReobserveError(f"the Dask scheduler at {address} went away. Start it again and retry.") from error


def _result(client: Any, address: str, future: Any) -> Any:
    last_seen = time.monotonic()
    while True:
        try:
            return future.result(timeout=2)
        except TimeoutError:
            if client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > NO_WORKER_SECONDS:
                raise ReobserveError(f"the Dask scheduler has no workers. Run: dask worker {address}") from None
