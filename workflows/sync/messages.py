"""The messages that are due for a system. Each has every key, whatever it is about, so one program reads them all."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

from reobserve.analytics.analysis import analyze
from reobserve.analytics.explanation.recovery import repair_steps
from reobserve.analytics.explanation.verdict import headline
from reobserve.analytics.model.names import percent
from reobserve.analytics.repair.recovery import Recovery, recover
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.syncing import WEBHOOK, SyncState, queue_messages
from reobserve.store.read.stored import stand_ins_in
from reobserve.workflows.sync.model import ACTOR
from reobserve.workflows.sync.news import Announced, event_of, first_known
from reobserve.workflows.sync.report import describe_stand_ins, describe_suspects
from reobserve.workflows.systems import operations
from reobserve.workflows.systems.operations import Event

_NAMES_SHOWN = 100
_OPTIONS_SHOWN = 5
_EVENTS_SEARCHED = 200


def queue_news(db: Database, name: str, state: SyncState, recipients: Collection[str], stale_after: float) -> None:
    """Put what is new in each recipient's outbox. With nothing new, the graph is not read."""
    known = Announced.read(state.known) if state.known else None
    stale_after = 0.0 if known and known.stale else stale_after  # A source that still fails is never called fresh.
    stale = state.stale_since is not None and (datetime.now(UTC) - state.stale_since).total_seconds() >= stale_after
    suspects = tuple(sorted(sensor for sensor, _ in state.suspects))
    if known and (known.revision, known.stale, known.suspects) == (state.revision, stale, suspects):
        return
    stored = operations.refresh(db, name, actor=ACTOR)
    verdict = analyze(stored.system)
    events = [event for event in operations.events(db, name, _EVENTS_SEARCHED) if event.revision <= stored.revision]
    known = known or first_known(state, verdict, events)
    now = replace(known.after(verdict), revision=stored.revision, stale=stale, suspects=suspects)
    change, notices, messages = event_of(known, verdict), list(_notices(known, now, state)), []
    if change or notices:
        recovery = recover(stored.system)
        stand_ins = [each for each in stand_ins_in(state.properties) if each.sensor in (*recovery.down, *suspects)]
        facts = _facts(recovery, stored.revision, state)
        facts["stand_ins"] = {each.sensor: each.to_dict() for each in stand_ins}

        def message(event: str, text: str, suffix: str = "", **own: Any) -> dict[str, Any]:
            text = f"{text.strip()} {describe_stand_ins(stand_ins)}" if event != "stale" else text
            first = {"id": f"{name}@{stored.revision}{suffix}", "event": event, "text": f"{name}: {text}".strip()}
            return {**first, **facts, **own}

        if change:
            cause = _cause(events, known.revision, recovery.observable)
            messages.append(message(change, _text(change, recovery, cause), cause=cause and cause.to_dict()))
        messages += [message(*notice, f".{number}") for number, notice in enumerate(notices, known.sent + 1)]
    now = replace(now, sent=known.sent + len(messages))
    due = {to: [_stored_form(message, to) for message in messages] for to in recipients}
    queue_messages(db, name, now.text, verdict.observable if change else state.announced, due)


def _stored_form(message: dict[str, Any], recipient: str) -> str:
    """An outbox is read with its :System by every command, so an alert's holds only what an alert shows."""
    keys = message if recipient == WEBHOOK else ("id", "event", "system", "incident", "text", "still_lost_count")
    return json.dumps({key: message[key] for key in keys}, allow_nan=False)


def _notices(known: Announced, now: Announced, state: SyncState) -> Iterator[tuple[str, str]]:
    """The event and text of each change in how far the verdict can be trusted."""
    if now.stale and not known.stale:
        yield "stale", f"a failure may now go unnoticed. {state.stale_reason}"
    elif known.stale and not now.stale:
        yield "fresh", "its sources can be read again."
    if new := [(sensor, finding) for sensor, finding in state.suspects if sensor not in known.suspects]:
        yield "suspect", describe_suspects(new)
    elif known.suspects and not now.suspects:
        yield "trusted", "no sensor that is in use looks faulty any more."


def _text(event: str, recovery: Recovery, cause: Event | None) -> str:
    if recovery.incident:
        lead = {"partly_regained": "partly regained. Now: ", "regained": "the lost states are regained. Now: "}
        return " ".join((lead.get(event, "") + headline(recovery), *repair_steps(recovery)))
    if recovery.remainder:
        lead = {"partly_regained": "partly regained. Now: ", "accepted": "a part of the loss is accepted. Now: "}
        return " ".join((lead.get(event, "") + headline(recovery), *repair_steps(recovery.remainder)))
    if event == "accepted":
        verdict = f"the loss is accepted. Coverage stays at {percent(recovery.coverage.now)}."
    elif event == "lost":
        verdict = f"no longer fully covered. Now: {headline(recovery)}"
    elif event == "detectable":
        verdict = "detectable again."
    elif recovery.observable and recovery.was_observable:
        verdict = "observable again."
    else:
        extent = "some of the" if event == "partly_regained" else "the"
        verdict = f"{extent} lost states are regained. Coverage is {percent(recovery.coverage.now)}."
    return f"{verdict} {cause.summary if cause else ''}"


def _cause(events: Sequence[Event], since: int, observable: bool) -> Event | None:
    """The event that turned the verdict or, if none since the last message did, the latest change."""
    for event, earlier in pairwise(events):
        if event.revision > since and event.observable == observable != earlier.observable:
            return next(each for each in reversed(events) if each.revision == event.revision)
    return next((event for event in events if event.kind != "labels"), None)


def _facts(recovery: Recovery, revision: int, state: SyncState) -> dict[str, Any]:
    return {
        "system": recovery.system.name,
        "revision": revision,
        "incident": recovery.incident,
        "newly_lost": recovery.newly_lost[:_NAMES_SHOWN],
        "newly_lost_count": len(recovery.newly_lost),
        "still_lost": recovery.still_lost[:_NAMES_SHOWN],
        "still_lost_count": len(recovery.still_lost),
        "coverage": asdict(recovery.coverage),
        "restore": recovery.restore and recovery.restore.to_dict(),
        "substitutes": [asdict(site) for site in recovery.substitutes[:_OPTIONS_SHOWN]],
        "detectable": recovery.detectable,
        "suspects": dict(state.suspects[:_NAMES_SHOWN]),
        "stale_reason": state.stale_reason,
        "observable": recovery.observable,
        "distributed_observable": recovery.distributed_observable,
        "cause": None,
        "down": recovery.down[:_NAMES_SHOWN],
        "lost": recovery.lost_count,
        "lost_states": recovery.lost_states[:_NAMES_SHOWN],
        "options": [option.to_dict() for option in recovery.best_options(_OPTIONS_SHOWN)],
        "plan": recovery.plan and recovery.plan.to_dict(),
    }
