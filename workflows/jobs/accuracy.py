"""The accuracy of a stored system: as a queued run, and as each state's `deviation` in the graph."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from reobserve.analytics.accuracy.deviations import accuracy
from reobserve.analytics.accuracy.solution import not_computable
from reobserve.analytics.errors import ConflictError, InputError
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.system import System
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.runs import Run, RunStatus, add_run, list_runs
from reobserve.store.jobs.snapshot import pack
from reobserve.store.read.reading import pull
from reobserve.store.read.stored import Stored
from reobserve.store.write.commit import Change, commit
from reobserve.workflows.jobs.solves import kept_solve


def queue_accuracy(db: Database, name: str, failed: Iterable[str] = (), *, actor: str | None = None) -> Run:
    """Queue `accuracy` on the system as it is now. A run that asks the same of this revision is given instead."""
    stored = pull(db, name)
    system, sensors = stored.system, stored.system.sensors
    if reason := not_computable(system):
        raise InputError(reason)
    supposed = np.unique(sensors.locate(failed))
    settings = {"failed": list(pick(sensors.names, supposed[sensors.working[supposed]]))}
    # An edit made with Cypher changes the system before it moves the revision.
    for run in () if stored.edited else list_runs(db, name, 100):
        asked = (run.kind, run.revision, run.settings) == ("accuracy", stored.revision, settings)
        if asked and run.status not in (RunStatus.FAILED, RunStatus.CANCELLED):
            return run
    return add_run(db, name, "accuracy", settings, stored.revision, pack(system), actor)


def accuracy_result(system: System, settings: Mapping[str, Any], execution: Execution) -> dict[str, Any]:
    """Compute a queued run."""
    with kept_solve(system):
        return accuracy(system, settings["failed"], execution=execution).to_dict()


def store_deviations(
    db: Database, name: str, revision: int, answer: Mapping[str, Any], actor: str | None = None
) -> None:
    """Write an answer with no what-if on the states, unless the system has changed since that revision."""

    def decide(current: Stored) -> Change:
        if current.edited or current.revision != revision:
            raise ConflictError(f"system {name!r} has changed.")
        deviations = {"deviation": np.array(answer["now"], dtype=float)}
        return Change(current.system, current.log, (), {"deviation_revision": revision}, deviations)

    if answer["exact"]:
        with suppress(ConflictError):
            commit(db, name, decide, actor)
