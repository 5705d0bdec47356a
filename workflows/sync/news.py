"""What has become worse or better since the last message about a system, whoever caused it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from datetime import timedelta

from reobserve.analytics.analysis import Verdict, analyze
from reobserve.analytics.model.system import Status, System
from reobserve.store.jobs.syncing import SyncState
from reobserve.store.read.catalog import Event
from reobserve.workflows.sync.model import ACTOR

# Only this many names are stored. With more, a hash shows that the set changed, and its size whether it grew.
_NAMES_KEPT = 1000
_ONE_PASS = timedelta(seconds=5)


@dataclass(frozen=True)
class Announced:
    """What the messages so far have said of a system, as of `revision`. `sent` counts them.

    `complete` is whether every state that matters was covered. `lost` holds the first of the newly lost states,
    and `still_lost` of those that a partial substitute left.
    """

    revision: int = 0
    sent: int = 0
    complete: bool = False
    lost: tuple[str, ...] = ()
    lost_count: int = 0
    lost_digest: str = ""
    undetectable: bool = False
    stale: bool = False
    suspects: tuple[str, ...] = ()
    still_lost: tuple[str, ...] = ()

    @classmethod
    def read(cls, text: str) -> Announced:
        """The inverse of `text`."""
        known = cls(**json.loads(text))
        return replace(
            known, lost=tuple(known.lost), suspects=tuple(known.suspects), still_lost=tuple(known.still_lost)
        )

    @property
    def text(self) -> str:
        """The stored form."""
        return json.dumps(asdict(self))

    def after(self, verdict: Verdict) -> Announced:
        """The record once this verdict has been told. If detectability could not be checked, the last answer stays."""
        lost, unsettled = verdict.newly_lost, verdict.detectable is None and verdict.system.has_weights
        return replace(
            self,
            complete=not (lost or verdict.blind_spots),
            lost=lost[:_NAMES_KEPT],
            still_lost=verdict.still_lost[:_NAMES_KEPT],
            lost_count=len(lost),
            lost_digest=hashlib.sha256(json.dumps(lost).encode()).hexdigest() if lost else "",
            undetectable=self.undetectable if unsettled else verdict.detectable is False,
        )


def event_of(known: Announced, verdict: Verdict) -> str | None:
    """The `event` of the message that this verdict calls for, or None if it has been told already."""
    now = known.after(verdict)
    if now.lost_digest != known.lost_digest:
        all_named = known.lost_count == len(known.lost)
        worse = not set(verdict.newly_lost) <= set(known.lost) if all_named else now.lost_count >= known.lost_count
        if worse:
            return "lost"
        # A substitute that stands in for the sensor turns what it cannot see into blind spots.
        return "partly_regained" if now.lost or set(known.lost) & set(verdict.blind_spots) else "regained"
    if now.complete != known.complete:
        return "regained" if now.complete else "lost"
    if now.undetectable != known.undetectable:
        return "undetectable" if now.undetectable else "detectable"
    if gone := set(known.still_lost) - set(verdict.still_lost):
        if gone <= set(verdict.blind_spots):
            return "accepted"
        return "partly_regained" if now.still_lost or now.lost else "regained"
    if now.still_lost != known.still_lost:
        return "still_lost"
    return None


def first_known(state: SyncState, verdict: Verdict, events: Sequence[Event]) -> Announced:
    """Where to start for a system that has no record yet. `events` are its latest, newest first.

    Format 1 kept only whether the last message said "observable". If it said not, the events tell what was down then.
    """
    if state.announced is not False:
        was_observable = state.announced or any(event.observable for event in events)
        return Announced(complete=Announced().after(verdict).complete or (was_observable and not verdict.observable))
    revision = _first_told(events)
    told = Announced(revision).after(analyze(_as_of(verdict.system, [e for e in events if e.revision > revision])))
    return replace(told, complete=told.complete and not verdict.observable)


def _first_told(events: Sequence[Event]) -> int:
    """The revision at which the latest spell of not being observable began."""
    spell: list[Event] = []
    for event in events:
        if not event.observable:
            spell.insert(0, event)
        elif spell:
            break
    if len(spell) > 1:
        model, feed = spell[:2]
        # One pass of a sync stores the model, then the statuses, and only then posts.
        by_sync = (model.actor, feed.actor, feed.kind) == (ACTOR, ACTOR, "status") and model.kind != "status"
        if by_sync and model.at and feed.at and feed.at - model.at < _ONE_PASS:
            return feed.revision
    return spell[0].revision if spell else 0


def _as_of(system: System, later: Sequence[Event]) -> System:
    """The system with the statuses that it had before these events, which are newest first."""
    for event in later:
        if event.kind == "status":
            status = Status.FAILED if event.summary.endswith(f" as {Status.WORKING}.") else Status.WORKING
            system = system.with_status(set(event.sensors) & set(system.sensors.names), status)
    return system
