"""Search a system's latest readings for faulty sensors. They become suspects, and are failed only if that is asked."""

from __future__ import annotations

import hashlib
import json
import threading
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.arrays import BoolArray, indices
from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.labelling import label
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.readings import Readings, StandIn
from reobserve.analytics.model.system import Status, System
from reobserve.ingest.telemetry.fetch import fetch
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.syncing import SyncState, news, sync_state
from reobserve.store.read.reading import pull
from reobserve.store.read.stored import Stored, stand_ins_in
from reobserve.store.write.commit import Change, Note, commit
from reobserve.store.write.statuses import StatusLog
from reobserve.workflows.sync.config import Config, ReadingsSource, SyncedSystem
from reobserve.workflows.sync.following import differences, with_statuses
from reobserve.workflows.sync.model import ACTOR
from reobserve.workflows.sync.publishing import publish

if TYPE_CHECKING:
    from reobserve.analytics.monitoring.findings import Finding
    from reobserve.workflows.sync.listening import Listener

_STAND_INS_KEPT = 100
_NO_FIT = "The model fits the readings too badly to tell a bias or noise. 'reobserve fit' learns a better one."


@dataclass(frozen=True)
class Searched:
    """What the last search left for the next: a hash of its input, the sensors that it `read`, and its verdict.

    `acted` has each sensor whose fault has had its one chance to set a status, with the time of that entry, or None.
    `faults` are those that the next search must know of. `entered` says when each of their sensors was last given a
    status, if ever.
    """

    digest: str = ""
    read: list[str] = field(default_factory=list)
    fits: bool = True
    acted: dict[str, float | None] = field(default_factory=dict)
    faults: list[dict[str, Any]] = field(default_factory=list)
    entered: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, state: SyncState | None) -> Searched:
        """The record on a :System."""
        return cls(**json.loads(state.properties.get("readings_detail", "{}"))) if state else cls()

    def open_faults(self, log: StatusLog) -> list[dict[str, Any]]:
        """The `faults`, but for those of sensors that an operator has since marked as working."""
        newer = log.entered_at > np.array([self.entered.get(name, 0.0) for name in log.names]) + 0.002
        overruled = pick(log.names, indices(newer & (log.status == Status.WORKING.value)))
        return [fault for fault in self.faults if fault["sensor"] not in overruled]

    def holds(self, log: StatusLog) -> BoolArray:
        """Mark the sensors that are failed because of their readings, and that no operator has spoken of since."""
        entered = np.array([self.acted.get(name) for name in log.names], dtype=float)
        return np.asarray((np.abs(entered - log.entered_at) < 0.002) & (log.status == Status.FAILED.value))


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
    from reobserve.analytics.monitoring.memory import Remembered
    from reobserve.analytics.monitoring.record import columns_for
    from reobserve.ingest.telemetry.readings import read_readings

    name, source = synced.name, synced.readings
    assert source is not None
    content, state = None if listener else fetch(config.request(source), stop).source, sync_state(db, name)
    last, data, unsent = Searched.of(state), content.data if content else b"", tuple[str, ...]()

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
    judged = with_statuses(system, np.where(last.holds(log), Status.WORKING.value, log.status))
    known, remarks, warnings = replace(last, faults=last.open_faults(log)), tuple[str, ...](), tuple[str, ...]()
    if listener:
        listener.follow(judged, [Remembered(**each) for each in known.faults])
        heard = listener.heard()
        data, unsent = repr(heard.stand_ins).encode(), heard.unsent
        warnings = tuple(map(config.secrets.hide, heard.warnings))
        if same := unchanged(*warnings):
            return same
        # Until there are enough rows, as after a restart, what was found before still holds.
        found, now, stand_ins = None, known, heard.stand_ins or stand_ins_in(state.properties if state else {})
        if heard.readings:
            found, now, _ = _search(judged, heard.readings, source, known, None)
            listener.follow(judged, [Remembered(**each) for each in now.faults], searched=True)
    else:
        assert content is not None
        readings = read_readings(content, columns_for(system), system.dt)
        found, now, stand_ins = _search(judged, readings, source, known, bool(synced.publish))
        remarks = tuple(map(config.secrets.hide, readings.notes)) if dry_run or not last.digest else ()
        for destination in () if dry_run else config.destinations(synced):
            try:
                publish(name, stand_ins, destination, stop)
            except ReobserveError as error:
                unsent += (str(error),)
    if found is None:
        suspects, faulty = state.suspects if state else (), list(last.acted)
    else:
        suspects = tuple((each.sensor, config.secrets.hide(each.message)) for each in found)
        # A fault that may as well be another sensor's sets no status, but does not lift one either.
        certain = (each for each in found if not each.alternatives or each.sensor in last.acted)
        faulty = [each.sensor for each in certain if each.kind in source.set_status]
    wanting = {*dict(suspects), *pick(log.names, indices(~judged.sensors.working))}
    stand_ins = tuple(each for each in stand_ins if each.sensor in wanting and not each.trusted)
    changed: list[tuple[str, str]] = []

    def decide(current: Stored | None) -> Change:
        assert current is not None
        new, acted = _entered(current.log, last, faulty)
        changed[:] = differences(current.log, new)
        after, notes = with_statuses(current.system, new.status), _notes(changed, dict(suspects))
        # If another change came after the pull, this is not the new revision, and the next sync searches again.
        revision, watched = (stored.revision if stored else 0) + bool(notes), {each["sensor"] for each in now.faults}
        entered = {
            key: at for key, at in zip(new.names, new.entered_at.tolist(), strict=True) if key in watched and at > 0
        }
        detail = replace(now, acted=acted, entered=entered, digest="unsent" if unsent else digest(revision))
        properties = news(
            suspects=[sensor for sensor, _ in suspects] or None,
            findings=[finding for _, finding in suspects] or None,
            stand_ins=json.dumps(list(map(asdict, stand_ins[:_STAND_INS_KEPT]))) if stand_ins else None,
            readings_detail=json.dumps(asdict(detail)),
        )
        return Change(after, label(after), new, notes, properties)

    outcome = ReadingsOutcome((), suspects, warnings + (_NO_FIT,) * (not now.fits), remarks, None, stand_ins, unsent)
    if dry_run:
        new, _ = _entered(log, last, faulty)
        return replace(outcome, statuses=differences(log, new), system=with_statuses(system, new.status))
    commit(db, name, decide, ACTOR, cached=stored)
    return replace(outcome, statuses=tuple(changed))


def _search(
    system: System, readings: Readings, source: ReadingsSource, last: Searched, everyone: bool | None
) -> tuple[list[Finding], Searched, tuple[StandIn, ...]]:
    """Each fault that lasts to the last row; the record; that row's stand-ins.

    Those are worked out if a sensor is down or faulty, or they are wanted for `everyone`. With None, they never are.
    """
    from reobserve.analytics.execution import LOCAL
    from reobserve.analytics.monitoring.findings import suspects_in
    from reobserve.analytics.monitoring.memory import Remembered, diagnose_after
    from reobserve.analytics.monitoring.record import record_of
    from reobserve.analytics.monitoring.snapshots import reconciled
    from reobserve.analytics.monitoring.stand_in import best_of
    from reobserve.analytics.monitoring.stream import stand_ins_of
    from reobserve.analytics.numerics.plant import plant_of

    sensors = system.sensors
    present = set(pick(readings.sensors, indices(np.isfinite(readings.values).sum(axis=0) > 0)))
    expected = set(last.read) & set(pick(sensors.names, indices(sensors.working)))
    if source.shrank(len(expected), len(expected & present)):
        raise ReobserveError(
            f"only {len(expected & present):,} of the {len(expected):,} sensors that it had before have values. "
            "If that is right, raise max_shrink."
        )
    # A sensor that this source has never had a value of is not dead: it is logged elsewhere, or not at all.
    read = np.array([name in present or name in expected for name in sensors.names], dtype=bool)
    record = record_of(with_statuses(system, np.where(read | ~sensors.working, sensors.status, "failed")), readings)
    best, faults = None, tuple[Remembered, ...]()
    if system.static:
        diagnosis, best, _ = reconciled(record)
    else:
        plant = plant_of(record.system)
        diagnosis, faults = diagnose_after([Remembered(**each) for each in last.faults], record, plant)
    found = [suspect.latest for suspect in suspects_in(diagnosis.findings) if suspect.ongoing]
    ever_read, stand_ins = sorted({*last.read, *present} & {*sensors.names}), tuple[StandIn, ...]()
    if everyone is not None and system.has_weights and (everyone or found or not sensors.working.all()):
        best, time = best or best_of(record, plant, diagnosis.distrusted, LOCAL), record.times[-1]
        stand_ins = stand_ins_of(system, time, best, ~np.isnan(record.readings[-1]) & ~diagnosis.distrusted[-1])
    return found, Searched(read=ever_read, fits=diagnosis.fits, faults=list(map(asdict, faults))), stand_ins


def _entered(log: StatusLog, last: Searched, faulty: Sequence[str]) -> tuple[StatusLog, dict[str, float | None]]:
    """Fail a sensor when its fault begins, and only then, so that an operator can overrule it. Undo that at its end."""
    is_faulty, is_old = (np.isin(np.array(log.names, dtype=object), list(names)) for names in (faulty, last.acted))
    begun = is_faulty & ~is_old & (log.status == Status.WORKING.value)
    down_in_feed = (log.feed_status == Status.FAILED.value) | (log.feed_status == Status.OFFLINE.value)
    ended = last.holds(log) & ~is_faulty & ~down_in_feed
    new = log.entered(indices(begun), Status.FAILED.value).entered(indices(ended), Status.WORKING.value)
    entries = dict(zip(pick(log.names, indices(begun)), new.entered_at[begun].tolist(), strict=True))
    return new, {name: entries.get(name, last.acted.get(name)) for name in faulty}


def _notes(changed: Sequence[tuple[str, str]], findings: dict[str, str]) -> tuple[Note, ...]:
    why = {sensor: findings.get(sensor, "The readings no longer show its fault.") for sensor, _ in changed}
    return tuple(Note("status", f"{why[name]} Marked {name} as {status}.", (name,)) for name, status in changed)
