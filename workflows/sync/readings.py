"""Search a system's latest readings for faulty sensors. They become suspects, and are failed only if that is asked."""

from __future__ import annotations

import hashlib
import json
import threading
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reobserve.analytics.arrays import indices
from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.readings import StandIn
from reobserve.analytics.model.system import Status, System
from reobserve.ingest.telemetry.fetch import fetch
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.syncing import sync_state, with_sync_time
from reobserve.store.read.reading import pull
from reobserve.store.read.stored import Stored, stand_ins_in
from reobserve.store.write.commit import Change, Note, commit
from reobserve.store.write.statuses import StatusLog
from reobserve.workflows.sync.config import Config, SyncedSystem
from reobserve.workflows.sync.following import differences, with_statuses
from reobserve.workflows.sync.model import ACTOR
from reobserve.workflows.sync.publishing import publish
from reobserve.workflows.sync.searching import SearchMemory, search

if TYPE_CHECKING:
    from reobserve.workflows.sync.listening import Listener

_STAND_INS_KEPT = 100
_NO_FIT = "The model fits the readings too badly to tell a bias or noise. 'reobserve fit' learns a better one."


@dataclass(frozen=True)
class ReadingsOutcome:
    """The sensors that changed, and each suspect with its finding. Only a dry run gives the system as it would be.

    `notes` say how the export was read. They come with the first search and with a dry run. `stand_ins` are
    those of the down and suspect sensors, and `unsent` says why any were not published.
    """

    statuses: tuple[tuple[str, str], ...]
    suspects: tuple[tuple[str, str], ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    system: System | None = None
    stand_ins: tuple[StandIn, ...] = ()
    unsent: tuple[str, ...] = ()


def sync_readings(
    db: Database,
    config: Config,
    synced: SyncedSystem,
    listener: Listener | None,
    stop: threading.Event | None,
    dry_run: bool = False,
    previewed: System | None = None,
) -> ReadingsOutcome:
    """Store the suspects and their stand-ins. The same readings of the same system are not searched again.

    Readings from a broker come through its `listener`, which publishes the stand-ins itself.
    """
    from reobserve.analytics.monitoring.record import columns_for
    from reobserve.ingest.telemetry.readings import read_readings

    name, source = synced.name, synced.readings
    assert source is not None
    content, state = None if listener else fetch(config.request(source), stop).source, sync_state(db, name)
    last, data, unsent = SearchMemory.of(state), content.data if content else b"", tuple[str, ...]()

    def digest(revision: int) -> str:
        return hashlib.sha256(repr((revision, source.set_status, *synced.publish)).encode() + data).hexdigest()

    def unchanged(*warnings: str) -> ReadingsOutcome | None:
        if not state or previewed or last.digest != digest(state.revision):
            return None
        warnings += (_NO_FIT,) * (not last.fits)
        return ReadingsOutcome((), state.suspects, warnings, stand_ins=stand_ins_in(state.properties), unsent=unsent)

    if content and (same := unchanged()):
        return same
    stored = pull(db, name) if state or not previewed else None
    system = previewed or (stored.system if stored else None)
    assert system is not None
    if listener and system.static:
        raise InputError(
            f"{name} is a static model, and readings from a broker need a dynamic one. Give a file or URL."
        )
    if (listener or synced.publish) and not system.has_weights:
        raise InputError(f"{name} has no weights, so nothing can stand in for a sensor. 'reobserve fit' learns them.")
    log = (stored.log if stored else StatusLog.empty()).following(system.sensors.names, system.sensors.status, 0)
    judged = with_statuses(system, np.where(last.failed_by_readings(log), Status.WORKING.value, log.status))
    known, remarks, warnings = last.open_faults(log), tuple[str, ...](), tuple[str, ...]()
    searching = partial(search, judged, source, last.read, known)
    if listener:
        listener.follow(judged, known)
        heard = listener.heard(searching)
        data, warnings, unsent = repr(heard.stand_ins).encode(), heard.warnings, heard.unsent
        if same := unchanged(*warnings):
            return same
        found, stand_ins = heard.search, heard.stand_ins or stand_ins_in(state.properties if state else {})
    else:
        assert content is not None
        readings = read_readings(content, columns_for(system), system.dt)
        found, remarks = searching(readings), readings.notes if dry_run or not last.digest else ()
        needed = synced.publish or found.ongoing or not judged.sensors.working.all()
        stand_ins = found.stand_ins() if needed and system.has_weights else ()
        for destination in () if dry_run else config.destinations(synced):
            try:
                publish(name, stand_ins, destination, stop)
            except ReobserveError as error:
                unsent += (str(error),)
    if found is None:
        # Until a broker has sent enough rows, as after a restart, what was found before still holds.
        memory = replace(last, faults=list(map(asdict, known)))
        suspects, faulty = state.suspects if state else (), list(last.acted)
    else:
        memory = found.memory
        suspects = tuple((each.sensor, config.secrets.hide(each.message)) for each in found.ongoing)
        # A fault that may as well be another sensor's sets no status, but does not lift one either.
        certain = (each for each in found.ongoing if not each.alternatives or each.sensor in last.acted)
        faulty = [each.sensor for each in certain if each.kind in source.set_status]
    wanting = {*dict(suspects), *pick(log.names, indices(~judged.sensors.working))}
    stand_ins = tuple(each for each in stand_ins if each.sensor in wanting and not each.trusted)
    changed: list[tuple[str, str]] = []

    def decide(current: Stored) -> Change:
        new, acted = _with_faults(current.log, last, faulty)
        changed[:] = differences(current.log, new)
        after, notes = with_statuses(current.system, new.status), _notes(changed, dict(suspects))
        # If another change came after the pull, this is not the new revision, and the next sync searches again.
        revision = (stored.revision if stored else 0) + bool(notes)
        watched = {fault["sensor"] for fault in memory.faults}
        entered = {
            key: at for key, at in zip(new.names, new.entered_at.tolist(), strict=True) if key in watched and at > 0
        }
        detail = replace(memory, acted=acted, entered=entered, digest="unsent" if unsent else digest(revision))
        properties = with_sync_time(
            suspects=[sensor for sensor, _ in suspects] or None,
            findings=[finding for _, finding in suspects] or None,
            stand_ins=json.dumps(list(map(asdict, stand_ins[:_STAND_INS_KEPT]))) if stand_ins else None,
            readings_detail=json.dumps(asdict(detail)),
        )
        return Change(after, new, notes, properties)

    outcome = ReadingsOutcome((), suspects, warnings + (_NO_FIT,) * (not memory.fits), remarks, None, stand_ins, unsent)
    if dry_run:
        new, _ = _with_faults(log, last, faulty)
        return replace(outcome, statuses=differences(log, new), system=with_statuses(system, new.status))
    commit(db, name, decide, ACTOR, cached=stored)
    return replace(outcome, statuses=tuple(changed))


def _with_faults(
    log: StatusLog, last: SearchMemory, faulty: Sequence[str]
) -> tuple[StatusLog, dict[str, float | None]]:
    """The log with each sensor failed whose fault has just begun, and the new `acted` of the search's memory.

    A fault sets the status only once, so that an operator can overrule it. When it ends, the sensor works again.
    """
    is_faulty, is_old = (np.isin(np.array(log.names, dtype=object), list(names)) for names in (faulty, last.acted))
    begun = is_faulty & ~is_old & (log.status == Status.WORKING.value)
    down_in_feed = (log.feed_status == Status.FAILED.value) | (log.feed_status == Status.OFFLINE.value)
    ended = last.failed_by_readings(log) & ~is_faulty & ~down_in_feed
    new = log.entered(indices(begun), Status.FAILED.value).entered(indices(ended), Status.WORKING.value)
    entries = dict(zip(pick(log.names, indices(begun)), new.entered_at[begun].tolist(), strict=True))
    return new, {name: entries.get(name, last.acted.get(name)) for name in faulty}


def _notes(changed: Sequence[tuple[str, str]], findings: dict[str, str]) -> tuple[Note, ...]:
    why = {sensor: findings.get(sensor, "The readings no longer show its fault.") for sensor, _ in changed}
    return tuple(Note("status", f"{why[name]} Marked {name} as {status}.", (name,)) for name, status in changed)
