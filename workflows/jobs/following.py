"""Wait for a queued run, and compute it here if no worker takes it."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from reobserve.analytics.accuracy.deviations import accuracy
from reobserve.analytics.accuracy.solution import is_quick, not_computable
from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.execution import Execution
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.runs import Run, cancel_run, get_run, run_result
from reobserve.workflows.jobs.accuracy import queue_accuracy, store_deviations
from reobserve.workflows.jobs.worker import POLL_SECONDS, work
from reobserve.workflows.systems.operations import pull, refresh


def stored_accuracy(
    db: Database, name: str, failed: Sequence[str], execution: Execution, notify: Callable[[str], None]
) -> dict[str, Any]:
    """The JSON of a stored system's accuracy: at once where that is quick, and otherwise through the queue."""
    stored = pull(db, name)
    if stored.edited and not failed:
        stored = refresh(db, name, execution=execution)
    if stored.stale_notice:
        notify(stored.stale_notice)
    if not (is_quick(stored.system) or not_computable(stored.system)):
        return result_of(db, queue_accuracy(db, name, failed), execution.progress)
    answer = accuracy(stored.system, failed, execution=execution).to_dict()
    try:
        if not failed:
            store_deviations(db, name, stored.revision, answer)
    except ReobserveError as error:
        notify(f"The deviations were not stored: {error}")
    return answer


def result_of(db: Database, run: Run, progress: Callable[[float, str], None]) -> dict[str, Any]:
    """The run's result, once it has one. An interruption cancels the run."""
    stop, due = threading.Event(), time.monotonic() + 2 * POLL_SECONDS
    helper = threading.Thread(target=work, args=(stop,), kwargs={"only": run.id}, daemon=True)
    try:
        while not (run := get_run(db, run.id)).finished:
            progress(run.progress, run.message)
            if helper.ident is None and time.monotonic() > due:
                helper.start()
            elif helper.ident and not helper.is_alive():
                raise ReobserveError(f"run {run.id} could not be computed here. Try 'reobserve worker'.")
            time.sleep(POLL_SECONDS / 2)
    except KeyboardInterrupt:
        with suppress(ReobserveError):
            cancel_run(db, run.id)
        raise
    finally:
        stop.set()
        if helper.ident:
            helper.join()
    return run_result(db, run.id)
