"""Run a sync configuration, once or on its schedules. No system's trouble stops another's sync."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from datetime import UTC
from typing import TYPE_CHECKING, Any, Literal

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import ReobserveError, cause_of
from reobserve.analytics.model.system import System
from reobserve.store.connection.selection import Database, revive
from reobserve.store.jobs.syncing import PARTS, Part, move_outboxes, only_job, set_problem, sync_state
from reobserve.store.read.reading import pull
from reobserve.store.write.loads import sweep
from reobserve.workflows.sync.config import Config, SyncedSystem
from reobserve.workflows.sync.feed import Feed
from reobserve.workflows.sync.messages import queue_news
from reobserve.workflows.sync.model import sync_model
from reobserve.workflows.sync.readings import sync_readings
from reobserve.workflows.sync.report import Standing, SyncReport, SystemReport
from reobserve.workflows.sync.schedule import cron_trigger
from reobserve.workflows.sync.webhook import deliver, recipients, successors, webhook_warnings

if TYPE_CHECKING:
    from reobserve.workflows.sync.listening import Listener

__all__ = ["SyncReport", "sync_once", "watch"]

WEBHOOK_SECONDS = 30.0
# How often what has come from a broker is stored, unless the configuration says.
BROKER_SECONDS = 5.0

# Each job holds up to four of the driver's hundred connections.
_MOST_JOBS = 16

Step = Part | Literal["webhook", "verdict"]
_TROUBLE: dict[Step, str] = {
    "model": "The model is stale",
    "feed": "The feed is stale",
    "readings": "The readings are stale",
    "webhook": "A message is waiting",
    "verdict": "The verdict is unknown",
}


def sync_once(db: Database, config: Config, dry_run: bool = False) -> SyncReport:
    """Sync every system. A dry run fetches and reports, but stores and posts nothing."""
    if not dry_run:
        sweep(db)
    with _listeners(config, once=True, dry_run=dry_run) as listeners, ThreadPoolExecutor(_MOST_JOBS) as pool:
        reports = pool.map(lambda system: _Job(db, config, system, listeners, dry_run).run(PARTS), config.systems)
        return SyncReport(tuple(reports), dry_run)


def watch(db: Database, config: Config, on_report: Callable[[SyncReport], None], stop: threading.Event) -> None:
    """Sync everything now, then each source on its own schedule, until `stop` is set and running jobs have ended.

    `on_report` is called from one thread at a time: for the first sync of each system, and later whenever something
    changed, was posted, went wrong in a new way, or came right again.
    """
    from apscheduler.executors.pool import ThreadPoolExecutor as JobPool
    from apscheduler.schedulers.background import BackgroundScheduler
    from apscheduler.triggers.interval import IntervalTrigger

    reporting = threading.Lock()
    said: dict[tuple[str, tuple[Part, ...]], tuple[str, ...]] = {}
    running: set[tuple[str, tuple[Part, ...]]] = set()
    started: set[str] = set()

    def job(system: SyncedSystem, parts: tuple[Part, ...]) -> None:
        key, first = (system.name, parts), parts == PARTS
        with reporting:
            # A run that is still going takes the place of the next.
            if stop.is_set() or key in running or not (first or system.name in started):
                return
            running.add(key)
        if "model" in parts:
            with suppress(ReobserveError):  # The job reports a database that is away.
                sweep(db)
        report = _Job(db, config, system, listeners, stop=stop).run(parts)
        if report.problems:
            with suppress(ReobserveError):  # After a full disk, no other command may ever come to restart Neo4j.
                revive(db)
        remarks = report.problems + report.warnings + tuple(sensor for sensor, _ in report.suspects)
        with reporting:
            running.discard(key)
            started.add(system.name)
            before, said[key] = said.get(key, said.get((system.name, PARTS))), remarks
            if first or report.changed or report.delivered or remarks != before:
                on_report(SyncReport((report,)))

    defaults = {"coalesce": True, "misfire_grace_time": None, "max_instances": 2}
    scheduler = BackgroundScheduler(executors={"default": JobPool(_MOST_JOBS)}, job_defaults=defaults, timezone=UTC)
    for system in config.systems:
        triggers: dict[tuple[Part, ...], Any] = {PARTS: None}
        for part in PARTS:
            if source := getattr(system, part):
                streams = part == "readings" and config.broker(source) and "every" not in source.model_fields_set
                every = IntervalTrigger(seconds=BROKER_SECONDS if streams else source.every, timezone=UTC)
                triggers[part,] = cron_trigger(source.cron, source.zone) if source.cron else every
        if system.webhook or system.alerts:
            triggers[()] = IntervalTrigger(seconds=WEBHOOK_SECONDS, timezone=UTC)
        for parts, trigger in triggers.items():
            scheduler.add_job(job, trigger, (system, parts), name=system.name)
    with _listeners(config) as listeners:
        scheduler.start()
        try:
            while not stop.wait(1):  # On Windows, Ctrl-C cannot interrupt a wait that has no limit.
                pass
        finally:
            stop.set()
            scheduler.shutdown()


@contextmanager
def _listeners(config: Config, once: bool = False, dry_run: bool = False) -> Iterator[dict[str, Listener]]:
    """One for each system whose readings come from a broker, by its name."""
    listeners = {}
    with ExitStack() as stack:
        for system in config.systems:
            if system.readings and (broker := config.broker(system.readings)):
                from reobserve.workflows.sync.listening import Listener

                destinations = () if dry_run else config.destinations(system)
                listener = Listener(system.name, broker, system.readings, destinations, once)
                listeners[system.name] = stack.enter_context(closing(listener))
        yield listeners


class _Job:
    """One pass over some of a system's sources, and then its messages."""

    def __init__(
        self,
        db: Database,
        config: Config,
        system: SyncedSystem,
        listeners: dict[str, Listener],
        dry_run: bool = False,
        stop: threading.Event | None = None,
    ) -> None:
        self.db, self.config, self.system, self.dry_run, self.stop = db, config, system, dry_run, stop
        self.listener, self.report = listeners.get(system.name), SystemReport(system.name)

    def run(self, parts: Collection[Part]) -> SystemReport:
        db, config, system, name = self.db, self.config, self.system, self.system.name
        proposal, previewed = None, None
        if system.model and "model" in parts:
            with self._guarded("model"), self._source("model"):
                if proposal := sync_model(db, config, name, system.model, self.dry_run, self.stop):
                    changes = proposal.changes if proposal.changes and not proposal.changes.empty else None
                    self._note(created=proposal.changes is None, changes=changes)
                    previewed = proposal.change.system if self.dry_run else None
                    self._note(notes=proposal.change.system.notes if self.report.changed else ())
        if system.feed and "feed" in parts:
            with self._guarded("feed"), self._source("feed"):
                feed, proposed = Feed(config, system.feed, self.stop), proposal.change if proposal else None
                outcome = feed.preview(db, name, proposed) if self.dry_run else feed.store(db, name)
                self._note(statuses=outcome.statuses, warnings=outcome.warnings)
                previewed = outcome.system
        if system.readings and "readings" in parts:
            with self._guarded("readings"), self._source("readings"):
                found = sync_readings(db, config, system, self.listener, self.stop, self.dry_run, previewed)
                unsent = tuple(f"The stand-ins were not sent: {why}" for why in found.unsent)
                self._note(statuses=found.statuses, suspects=found.suspects, stand_ins=found.stand_ins)
                self._note(warnings=found.warnings, notes=found.notes, problems=unsent)
                previewed = found.system or previewed
        if system.webhook:
            self._note(warnings=webhook_warnings(config.request(system.webhook)))
        if (system.webhook or system.alerts) and not self.dry_run:
            with self._guarded("webhook"), only_job(db, name, "webhook"):
                self._announce()
        try:
            self._conclude(previewed)
        except Exception as error:
            if self.report.ok or not isinstance(error, ReobserveError):  # A database that is away is reported once.
                self._note(problems=(self._problem("verdict", error),))
        return self.report

    def _announce(self) -> None:
        db, name, senders = self.db, self.system.name, recipients(self.config, self.system, self.stop)
        with self._guarded("webhook"):
            if state := move_outboxes(db, name, successors(self.config, self.system)):
                queue_news(db, name, state, senders, self.system.stale_after or 0.0)
        for recipient, send in senders.items():
            with self._guarded("webhook"):
                for _ in deliver(db, name, recipient, send):
                    self._note(delivered=self.report.delivered + 1)

    def _conclude(self, previewed: System | None) -> None:
        """Note the verdict on the stored system or, in a dry run, on what it would become."""
        if state := sync_state(self.db, self.system.name):
            standing = Standing.stored(state.properties)
            self._note(revision=state.revision, observable=state.observable, standing=standing)
        if previewed or (state and not self.report.standing):
            analysis = analyze(previewed or pull(self.db, self.system.name).system)
            self._note(observable=analysis.observable, standing=Standing.of(analysis))

    @contextmanager
    def _source(self, part: Part) -> Iterator[None]:
        """Be the only job, so that an older fetch cannot land after a newer one, and mark the system fresh or stale."""
        if self.dry_run:
            yield
            return
        with only_job(self.db, self.system.name, part):
            try:
                yield
            except Exception as error:
                with suppress(ReobserveError):
                    set_problem(self.db, self.system.name, part, self._problem(part, error))
                raise
            set_problem(self.db, self.system.name, part, None)

    @contextmanager
    def _guarded(self, step: Step) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Months of running must outlive any one source, however it breaks.
            self._note(problems=(self._problem(step, error),))

    def _problem(self, step: Step, error: Exception) -> str:
        return " ".join(self.config.secrets.hide(f"{_TROUBLE[step]}: {cause_of(error)}").split())[:600]

    def _note(self, **fields: Any) -> None:
        """Set fields of the report. Statuses and remarks are added to those of earlier steps, without secrets."""
        for key in fields.keys() & {"warnings", "notes", "problems"}:
            fields[key] = (*getattr(self.report, key), *map(self.config.secrets.hide, fields[key]))
        statuses = self.report.statuses + fields.pop("statuses", ())
        self.report = replace(self.report, statuses=statuses, **fields)
