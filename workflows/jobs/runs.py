"""Queue estimator runs on stored systems, follow them and cancel them. `worker` computes them."""

from collections.abc import Iterable
from typing import Any

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.design import method_for
from reobserve.analytics.estimator.size import check_size, whole_number
from reobserve.analytics.estimator.timeline import timeline
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.monitoring.record import record_of
from reobserve.analytics.repair.plan import Plan
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.runs import Run, RunStatus, add_run, cancel_run, get_run, list_runs, run_result
from reobserve.store.jobs.snapshot import pack
from reobserve.store.read.reading import pull
from reobserve.workflows.jobs.accuracy import queue_accuracy

__all__ = [
    "Run",
    "RunStatus",
    "cancel_run",
    "get_run",
    "list_runs",
    "queue_accuracy",
    "queue_estimate",
    "queue_simulation",
    "run_result",
]

# A result is one JSON property, at about 20 bytes a number.
MAX_NUMBERS = 2_000_000


def queue_simulation(
    db: Database,
    name: str,
    *,
    gain: str = "auto",
    steps: int = 100,
    trials: int | None = None,
    seed: int = 0,
    failed: Iterable[str] = (),
    offline: Iterable[str] = (),
    fail_at: int | None = None,
    repair: bool | Plan = False,
    repair_at: int | None = None,
    redesign: bool = False,
    restore: bool = False,
    actor: str | None = None,
) -> Run:
    """Queue `simulate` with these settings, on the system as it is now. Bad settings are refused here, not later."""
    stored = pull(db, name)
    check_size(stored.system, steps, trials)
    if whole_number("seed", seed, 0) >= 2**63:
        raise InputError(f"the seed of a queued run must be below 2**63, not {seed}.")
    failed, offline = ([names] if isinstance(names, str) else list(names) for names in (failed, offline))
    stages = timeline(stored.system, steps, failed, offline, fail_at, repair, repair_at, restore).stages
    for stage in stages:
        check_size(stage.system, steps, trials)
        method_for(stage.system, gain, lean=True)
    _check_result_size(steps, 4 * len(stages[-1].system.sensors), "simulate")
    counts = {"steps": steps, "trials": trials, "seed": seed, "fail_at": fail_at, "repair_at": repair_at}
    settings: dict[str, Any] = {
        "gain": gain,
        **{key: None if value is None else int(value) for key, value in counts.items()},
        "failed": failed,
        "offline": offline,
        "repair": repair.to_dict() if isinstance(repair, Plan) else repair,
        "redesign": bool(redesign),
        **({"restore": True} if restore else {}),
    }
    return add_run(db, name, "simulate", settings, stored.revision, pack(stored.system), actor)


def queue_estimate(
    db: Database, name: str, readings: Readings, *, gain: str = "auto", actor: str | None = None, file: str = ""
) -> Run:
    """Queue `estimate` over recorded readings, on the system as it is now. `file` says where they came from."""
    stored = pull(db, name)
    system = stored.system
    if not system.static:
        method_for(system, gain)
    _check_result_size(len(readings.times), 2 * (len(system.states) + len(system.sensors)), "estimate")
    record_of(system, readings)  # Refuses readings that do not fit the system.
    data, settings = pack(system, readings), {"gain": gain, **({"file": file} if file else {})}
    return add_run(db, name, "estimate", settings, stored.revision, data, actor)


def _check_result_size(steps: int, numbers_each: int, command: str) -> None:
    if steps * numbers_each > MAX_NUMBERS:
        raise InputError(
            f"the result of {counted(steps, 'step')} is too large to keep in Neo4j. At most "
            f"{MAX_NUMBERS // numbers_each:,} steps fit in a queued run; 'reobserve {command}' takes more."
        )
