"""Deliver a system's messages to its webhook and its alerts. One that does not answer holds up no other.

A message is stored before it is sent and forgotten after, so it survives a failed delivery or a kill. A kill between
the two sends it again, with the same `id`.
"""

from __future__ import annotations

import html
import json
import re
import threading
from collections.abc import Callable, Iterator
from functools import partial

from reobserve.ingest.telemetry.fetch import Request, post
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.syncing import WEBHOOK, forget_message, sync_state
from reobserve.workflows.sync.alerts import Alert, inert
from reobserve.workflows.sync.config import Config, SyncedSystem

Send = Callable[[str], None]

_OWN_FORMS = re.compile(
    r"https://[^/]*\b(discord(?:app)?\.com|pagerduty\.com|logic\.azure\.com|powerplatform\.com)(?::\d+)?/", re.I
)


def recipients(config: Config, system: SyncedSystem, stop: threading.Event | None) -> dict[str, Send]:
    """How to send a message to each of those who are told about a system, by the name of their outbox."""
    senders: dict[str, Send] = {alert.outbox: partial(_alert, alert) for alert in config.alerts(system)}
    return {WEBHOOK: partial(_post, config.request(system.webhook), stop), **senders} if system.webhook else senders


def successors(config: Config, system: SyncedSystem) -> dict[str, list[str]]:
    """For each former outbox, the present ones that take over its messages."""
    found: dict[str, list[str]] = {}
    for alert in config.alerts(system):
        if alert.former_outbox:
            found.setdefault(alert.former_outbox, []).append(alert.outbox)
    return found


def deliver(db: Database, name: str, recipient: str, send: Send) -> Iterator[str]:
    """Send what waits, oldest first, and yield each message that arrived. The caller is the only one doing so."""
    state = sync_state(db, name)
    for message in state.waiting(recipient) if state else ():
        send(message)
        forget_message(db, name, recipient, message)
        yield message


def webhook_warnings(webhook: Request) -> tuple[str, ...]:
    """A warning for a webhook at a service that wants a form of its own. Teams even accepts others, and drops them."""
    found = _OWN_FORMS.match(webhook.location)
    return (f"The webhook is at {found[1]}, which may not read its JSON. List it under alerts.",) if found else ()


def _post(webhook: Request, stop: threading.Event | None, message: str) -> None:
    body = json.loads(message)
    # Slack reads `text` as markup in which these three entities are the only escapes.
    post(webhook, json.dumps({**body, "text": inert(html.escape(body["text"], quote=False))}), stop)


def _alert(alert: Alert, message: str) -> None:
    alert.send(json.loads(message))
