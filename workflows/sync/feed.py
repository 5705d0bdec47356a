"""Bring a stored system's statuses up to date with its feed."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.system import Status, System
from reobserve.ingest.telemetry.feeds import read_feed
from reobserve.ingest.telemetry.fetch import fetch_pages
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.syncing import SyncState, record_reports, sync_state, with_sync_time
from reobserve.store.read.reading import pull
from reobserve.store.read.stored import Stored
from reobserve.store.write.commit import Change, commit
from reobserve.store.write.statuses import StatusLog, now
from reobserve.workflows.sync.config import Config, FeedSource
from reobserve.workflows.sync.following import differences, follow, with_statuses
from reobserve.workflows.sync.model import ACTOR
from reobserve.workflows.sync.searching import SearchMemory
from reobserve.workflows.systems.operations import status_notes


@dataclass(frozen=True)
class FeedOutcome:
    """The sensors that changed, with their new statuses. Only a dry run gives the system as it would be."""

    statuses: tuple[tuple[str, str], ...]
    warnings: tuple[str, ...]
    system: System | None = None


class Feed:
    """One fetch of a feed, which can be stored or previewed."""

    def __init__(self, config: Config, source: FeedSource, stop: threading.Event | None) -> None:
        # The clock is read first, so that neither a slow fetch nor a wait for a lock makes sensors look silent.
        self._source, self._asked = source, now()
        pages = fetch_pages(config.request(source), stop)
        self._written = round(min(max(page.modified or self._asked for page in pages), self._asked), 3)
        self._reports = read_feed([page.source for page in pages], now(), source.zone, source.time_format)
        self._notes = pages[0].source.notes
        self._outcome = FeedOutcome((), ())

    def store(self, db: Database, name: str) -> FeedOutcome:
        """Follow the feed. The graph is read and analysed only if a status changes."""

        def decide(current: Stored) -> Change:
            state = SyncState.of(current.root.properties)
            log, listed = self._follow(current.log, current.system.sensors.device, state)
            system = with_statuses(current.system, log.status)
            return Change(system, log, status_notes(current.log, log), with_sync_time(feed_sensors=listed))

        if not record_reports(db, name, self._follow):
            commit(db, name, decide, ACTOR)
        return self._outcome

    def preview(self, db: Database, name: str, proposed: Change | None) -> FeedOutcome:
        """What following the feed would do to the stored system, or to the one that a new model would make of it."""
        start = proposed or pull(db, name)
        sensors = start.system.sensors
        log = start.log.following(sensors.names, sensors.status, self._asked)
        log, _ = self._follow(log, sensors.device, sync_state(db, name))
        return FeedOutcome(self._outcome.statuses, self._outcome.warnings, with_statuses(start.system, log.status))

    def _follow(self, log: StatusLog, devices: Sequence[str], state: SyncState | None) -> tuple[StatusLog, int]:
        followed = follow(log, self._reports, self._written, self._asked, self._source.silence, devices)
        before = min(state.feed_sensors if state else 0, len(log.names))
        if self._source.shrank(before, followed.listed):
            raise ReobserveError(
                f"it shrank from {before:,} sensors to {followed.listed:,}. If that is right, raise max_shrink."
            )
        # A sensor that is stuck still sends its heartbeat, which must not undo what its readings showed.
        held = SearchMemory.of(state).failed_by_readings(log) & (followed.log.status == Status.WORKING.value)
        followed.log.status[held], followed.log.since[held] = log.status[held], log.since[held]
        # A code page that was guessed wrongly shows as names that the system lacks.
        warnings = followed.warnings and followed.warnings + self._notes
        self._outcome = FeedOutcome(differences(log, followed.log), warnings)
        return followed.log, followed.listed
