"""A fit as a queued run. It stores no system: its result holds one, for the user to look at first."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.fitting.fit import fit, prepared
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.runs import Run, add_run
from reobserve.store.jobs.snapshot import pack, unpack
from reobserve.store.read.reading import pull

# The readings wait in one property of Neo4j, at up to 8 bytes each.
MAX_READINGS = 5_000_000


def queue_fit(
    db: Database,
    name: str,
    readings: Readings,
    *,
    use_model: bool = False,
    inputs: Sequence[str] = (),
    actor: str | None = None,
    file: str = "",
) -> Run:
    """Queue `fit` among the runs of a stored system, which with `use_model` is also the model to start from."""
    stored = pull(db, name)
    _check_size(readings)
    prepared(readings, stored.system if use_model else None, inputs)
    # A fit from the readings alone needs nothing of the system, however large that is.
    data = pack(stored.system if use_model else System.from_matrices([[0]]), readings)
    settings = {"use_model": bool(use_model), "inputs": list(inputs), **({"file": file} if file else {})}
    return add_run(db, name, "fit", settings, stored.revision, data, actor)


def fit_now(readings: Readings, inputs: Sequence[str], execution: Execution) -> dict[str, Any]:
    """What a queued fit from the readings alone would give, computed in this process."""
    _check_size(readings)
    return fit_result(System.from_matrices([[0]]), readings, {"use_model": False, "inputs": inputs}, execution)


def _check_size(readings: Readings) -> None:
    if readings.values.size > MAX_READINGS:
        raise InputError(
            f"a queued fit takes {MAX_READINGS:,} readings, and these are {readings.values.size:,}. "
            "'reobserve fit' takes more."
        )


def fit_result(system: System, readings: Readings, settings: Mapping[str, Any], execution: Execution) -> dict[str, Any]:
    """Compute a queued fit. The JSON of the result gains `snapshot`, which `fitted_system` opens."""
    found = fit(readings, system if settings["use_model"] else None, settings["inputs"], execution=execution)
    return found.to_dict() | {"snapshot": base64.b64encode(pack(found.system)).decode()}


def fitted_system(result: Mapping[str, Any], name: str | None = None) -> System:
    """The system in the result of a queued fit."""
    if "snapshot" not in result:
        raise InputError("that run is not a fit, so it holds no system.")
    system = unpack(base64.b64decode(result["snapshot"]))[0]
    return replace(system, name=name or system.name)
