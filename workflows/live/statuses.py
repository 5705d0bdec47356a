"""Keep the stored statuses in line with what the broker shows, and notice when someone else changes the system.

This runs in a thread of its own, so that nothing else waits for a database that is slow or away.
"""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import ConflictError, cause_of
from reobserve.analytics.explanation.verdict import headline
from reobserve.analytics.model.names import listed
from reobserve.analytics.repair.plan import Plan
from reobserve.store.connection.selection import Database
from reobserve.store.write.statuses import SAME_MOMENT
from reobserve.workflows.live.watch import Observed
from reobserve.workflows.systems import operations
from reobserve.workflows.systems.operations import Stored

ACTOR = "live"

_BEST_FIRST = ("working", "failed", "offline")
_LOOK_EVERY_SECONDS = 0.5
_EVENTS_SEARCHED = 1_000


@dataclass(frozen=True, eq=False)
class StoredStatuses:
    """A stored system, and each sensor's status as `entered` by an operator, a feed or the model.

    A sensor that still sends may have been failed for reading wrongly, so no status is made better than that.
    """

    stored: Stored
    entered: Mapping[str, str]

    @property
    def statuses(self) -> dict[str, str]:
        """Each sensor's status."""
        sensors = self.stored.system.sensors
        return dict(zip(sensors.names, sensors.status.tolist(), strict=True))

    def wanted(self, observed: Mapping[str, Observed]) -> dict[str, str]:
        """The statuses that differ from what was observed. What cannot be told yet stays as it is."""
        wanted = {}
        for name, status in self.statuses.items():
            seen = observed.get(name, Observed())
            gone = status == "offline" if seen.runs is None else not seen.runs
            unread = status == "failed" if seen.reads is None else not seen.reads
            shown = "offline" if gone else "failed" if unread else "working"
            if (worst := max(shown, self.entered[name], key=_BEST_FIRST.index)) != status:
                wanted[name] = worst
        return wanted


class StatusKeeper:
    """Stores the statuses that the supervisor wants. `standing` is replaced whenever the stored system changes."""

    def __init__(self, db: Database, name: str, say: Callable[[str], None], notify: Callable[[str], None]) -> None:
        self._db, self._name, self._say, self._notify = db, name, say, notify
        self._entered: dict[tuple[str, str, float], str] = {}
        self._wanted: tuple[StoredStatuses | None, Mapping[str, str]] = None, {}
        self._wake = threading.Event()
        self.standing = self._standing(operations.pull(db, name))

    def want(self, standing: StoredStatuses, statuses: Mapping[str, str]) -> None:
        """Have these statuses stored, unless the system has changed since `standing`."""
        before, self._wanted = self._wanted[1], (standing, statuses)
        if statuses and statuses != before:
            self._wake.set()

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set. What could not be stored is tried again."""
        failing = False
        while not stop.is_set():
            self._wake.clear()
            try:
                standing, statuses = self._wanted
                if statuses and standing is self.standing:
                    self.store(statuses)
                if operations.revision(self._db, self._name) != self.standing.stored.revision:
                    self.standing = self._standing(operations.pull(self._db, self._name))
                if failing:
                    self._notify("Statuses are stored again.")
                failing = False
            except Exception as error:  # Months of running must outlive the database, however it breaks.
                if not (failing or stop.is_set()):
                    self._notify(f"The nodes run on, but no status can be stored: {cause_of(error)}")
                failing = True
            self._wake.wait(_LOOK_EVERY_SECONDS)

    def store(self, statuses: Mapping[str, str]) -> None:
        """Write them, the worst first, and say what that means."""
        for status in reversed(_BEST_FIRST):
            if not (names := [name for name, wanted in statuses.items() if wanted == status]):
                continue
            stored, entered = self.standing.stored, self.standing.entered
            try:
                stored = operations.apply(
                    self._db,
                    self._name,
                    Plan(),
                    stored.revision,
                    sensors=names,
                    status=status,
                    actor=ACTOR,
                    cached=stored,
                )
            except ConflictError:
                self.standing = self._standing(operations.pull(self._db, self._name))
                return
            self._entered |= {key: entered[key[0]] for key in _entries(stored) if key[0] in names}
            self.standing = self._standing(stored)
            self._say(f"Marked {listed(names)} as {status}. {self._name}: {headline(analyze(stored.system))}")

    def _standing(self, stored: Stored) -> StoredStatuses:
        """Work out what each status would be without the marks that `live` made, in this run or an earlier one."""
        log, known, events = stored.log, self._entered, None
        self._entered = {}
        for key, confirmed in zip(_entries(stored), log.entered_at > log.since + SAME_MOMENT, strict=True):
            name, status, _ = key
            if status == "working" or confirmed or key in known:
                self._entered[key] = known[key] if key in known and not confirmed else status
                continue
            # An earlier run may have set it. The events tell, and what the status was before.
            events = operations.events(self._db, self._name, _EVENTS_SEARCHED) if events is None else events
            about = [event for event in events if event.kind == "status" and name in event.sensors]
            marks = [(event.actor, event.summary.rpartition(" as ")[2].rstrip(".")) for event in about]
            before = next((mark for actor, mark in marks if actor != ACTOR), "working")
            self._entered[key] = before if marks[:1] == [(ACTOR, status)] and before in _BEST_FIRST else status
        return StoredStatuses(stored, {key[0]: status for key, status in self._entered.items()})


def _entries(stored: Stored) -> list[tuple[str, str, float]]:
    """Each sensor with its status, and the second since which it has had that."""
    log = stored.log
    return list(zip(log.names, log.status.tolist(), (log.since // 1).tolist(), strict=True))
