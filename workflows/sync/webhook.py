"""Tell a webhook when observability is lost or regained, whoever caused it.

A message is stored before it is sent and forgotten after, so it survives a failed delivery or a kill. A kill between
the two sends it again, with the same `id`.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator

from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.repair.recovery import recover
from reobserve.ingest.telemetry.fetch import Request, post
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.syncing import forget_message, queue_message, sync_state
from reobserve.workflows.sync.model import ACTOR
from reobserve.workflows.systems import operations

_NAMES_SHOWN = 100
_OPTIONS_SHOWN = 5
_EVENTS_SEARCHED = 200


def announce(db: Database, name: str, webhook: Request, stop: threading.Event | None) -> Iterator[str]:
    """Deliver what is due, oldest first, and yield each message that arrived. The caller is the only one doing so."""
    state = sync_state(db, name)
    if state and state.observable != state.announced:
        _queue(db, name, state.announced)
        state = sync_state(db, name)
    for message in state.outbox if state else ():
        post(webhook, message, stop)
        forget_message(db, name, message)
        yield message


def _queue(db: Database, name: str, announced: bool) -> None:
    stored = operations.refresh(db, name, actor=ACTOR)
    recovery = recover(stored.system)
    if recovery.observable == announced:
        return
    cause = None
    for event in operations.events(db, name, _EVENTS_SEARCHED):
        if event.revision <= stored.revision:
            if event.observable != recovery.observable:
                break
            cause = event
    lost, plan = recovery.lost_states, recovery.plan
    if recovery.observable:
        text = f"{name}: observable again. {cause.summary if cause else ''}"
    else:
        down = f" Down: {listed(recovery.down)}." if recovery.down else ""
        repair = " ".join(plan.describe()) if plan else "No sensors on allowed states restore it."
        text = f"{name}: not observable, with {counted(len(lost), 'state')} lost.{down} {repair}"
    message = {
        "id": f"{name}@{stored.revision}",
        "event": "regained" if recovery.observable else "lost",
        "system": name,
        "revision": stored.revision,
        "text": text.strip(),
        "observable": recovery.observable,
        "distributed_observable": recovery.distributed_observable,
        "cause": cause and cause.to_dict(),
        "down": recovery.down[:_NAMES_SHOWN],
        "lost": len(lost),
        "lost_states": lost[:_NAMES_SHOWN],
        "options": [option.to_dict() for option in recovery.best_options(_OPTIONS_SHOWN)],
        "plan": plan and plan.to_dict(),
    }
    queue_message(db, name, recovery.observable, json.dumps(message, allow_nan=False))
