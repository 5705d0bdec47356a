"""Alerts for people: Slack, Teams, Discord, PagerDuty, mail, and whatever else Apprise reaches."""

from __future__ import annotations

import hashlib
import re
import sys
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from reobserve.analytics.errors import InputError, ReobserveError, import_extra

# Teams takes 1,000 characters from Apprise, which is the least of these services.
_LONGEST_TEXT = 900
_SECONDS = 30.0
_MARKUP = re.compile(r"(?<=[@<])|(?<=\])(?=\()")
_TOPICS = {"stale": "sources", "fresh": "sources", "suspect": "readings", "trusted": "readings"}
# Opsgenie and Jira Service Management share one interface, and Apprise lists each one's addresses under this name.
_BY_ALIAS = {"opsgenie": "OPSGENIE_API_LOOKUP", "jira": "JIRA_API_LOOKUP"}
# Apprise loads its plugins on first use, which two threads must not do at once.
_loading = threading.Lock()


@dataclass(frozen=True)
class Alert:
    """One recipient. `url` is a secret. `name`, such as `Slack` or `Slack 2`, stands for it in messages.

    An address may list several recipients, such as mailboxes. Each is an Alert with its `number` in that list and an
    `outbox` of its own, so that one which is refused neither holds up the others nor makes them hear anything twice.
    Messages may wait in a `former_outbox`, from when the address listed one recipient and not several, or the reverse.
    """

    name: str
    url: str = field(repr=False)
    outbox: str
    former_outbox: str | None = None
    number: int | None = None

    def send(self, message: Mapping[str, Any]) -> None:
        """Try once. The outbox is what tries again."""
        service, event, system = _service(self.url), message["event"], message["system"]
        if self.number:
            service.targets = [_recipients(service)[self.number - 1]]
            if service.service_name == "E-Mail":
                service.cc, service.bcc = set(), set()
        topic = _TOPICS.get(event, "coverage")
        if topic == "coverage":
            # A pager's incident stays open while a partial substitute leaves something dark.
            quiet = "warning" if message.get("still_lost_count") else "success"
            kind = "failure" if event == "lost" or message["incident"] else quiet
        else:
            kind = "warning" if event in ("stale", "suspect") else "success"
        key = f"reobserve-{topic}-{hashlib.sha256(system.encode()).hexdigest()[:24]}"
        _name_incident(service, key, system)
        # A title would be put before the text where a service has none, and the text starts with the same words.
        title = inert(f"{system}: {event.replace('_', ' ')}") if service.service_name == "E-Mail" else ""
        text = inert(message["text"])
        text = text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 1]}…"
        if service.service_name == "Discord":  # It reads Markdown even in plain content.
            text = re.sub(r"[\\*_~`|]", r"\\\g<0>", text)
        who = f"{self.name}, recipient {self.number}," if self.number else self.name
        if kind == "success" and service.secure_protocol in _BY_ALIAS and service.alias == key:
            if not _close_by_alias(service, text):
                raise ReobserveError(f"{who} could not be reached, or refused to close the alert.")
            return
        sent = _apprise().Apprise(service).notify(text, title, kind, body_format="text", timeout=_SECONDS)
        if not sent:
            # Apprise's own words can quote the address.
            status = re.search(r"error=(\d{3})\b", " ".join(entry.message for entry in sent.logs()))
            why = f"answered with HTTP status {status[1]}" if status else "could not be reached, or refused the alert"
            raise ReobserveError(f"{who} {why}.")


def alerts_at(urls: list[str]) -> tuple[Alert, ...]:
    """The destinations, each named after its service. Nothing is contacted."""
    alerts, services = [], []
    for number, url in enumerate(urls, 1):
        if (service := _service(url)) is None:
            raise InputError(
                f"alert {number} is not an address that Apprise knows. Give the service's own webhook address, "
                "or one such as pagerduty://… or mailtos://…. Plain JSON goes under webhook."
            )
        services.append(name := str(service.service_name).partition(" /")[0])
        name = name if services.count(name) == 1 else f"{name} {services.count(name)}"
        # An outbox is named after its recipient and not its place in the list, which changes when one is taken out.
        own = [f"{name} #{hashlib.sha256(repr(each).encode()).hexdigest()[:8]}" for each in _recipients(service)]
        if len(own) > 1:
            alerts += [Alert(name, url, outbox, name, place) for place, outbox in enumerate(own, 1)]
        else:
            alerts.append(Alert(name, url, name, own[0] if own else None))
    return tuple(alerts)


def inert(text: str) -> str:
    """One line in which no chat tool finds a mention, a tag or a disguised link, thanks to spaces of no width."""
    return _MARKUP.sub("\u200b", " ".join(text.split()))


def _recipients(service: Any) -> list[Any]:
    """Those whom Apprise would address one after the other. None for a service that takes them all in one call."""
    targets = getattr(service, "targets", None)
    if not isinstance(targets, list) or len(service) != len(targets) or service.secure_protocol in _BY_ALIAS:
        return []
    if service.service_name == "E-Mail":
        copies = sorted((service.cc | service.bcc) - {address for _, address in targets})
        targets = [*targets, *((False, address) for address in copies)]
    return list({repr(target): target for target in targets}.values())


def _name_incident(service: Any, key: str, system: str) -> None:
    """Give a pager the key by which good news resolves the incident that bad news opened. The address's own is kept."""
    if "dedup" in service.template_args:
        attribute = "dedup" if hasattr(service, "dedup") else service.template_args["dedup"].get("alias_of", "")
        if hasattr(service, attribute) and not getattr(service, attribute):
            setattr(service, attribute, key)
            service.action = "map"
        if service.secure_protocol == "pagerduty" and service.source == "Apprise":
            service.source = system
    elif service.secure_protocol in _BY_ALIAS and not service.alias:
        # A second alert with the same alias would be dropped, so one must name all the responders.
        service.alias, service.batch_size = key, max(len(service.targets), 1)
    elif (
        hasattr(service, "routing_key")
        and getattr(service, "entity_id", "") == f"{service.app_id}/{service.routing_key}"
    ):
        service.entity_id = key  # Splunk On-Call would else take any good news for the end of every incident.


def _close_by_alias(service: Any, note: str) -> bool:
    """Apprise closes only alerts that the same process opened, and a sync from cron is a new process each time."""
    import requests

    address = getattr(sys.modules[type(service).__module__], _BY_ALIAS[service.secure_protocol])[service.region_name]
    body, query = {"source": service.app_desc, "note": note}, {"identifierType": "alias"}
    return bool(service._fetch(requests.post, f"{address}/{service.alias}/close", body, query)[0])


def _apprise() -> Any:
    return import_extra("apprise", "alerts", "Sending alerts")


def _service(url: str) -> Any:
    apprise = _apprise()
    # Without these, each reader's chat tool would fetch Apprise's logo from the web.
    asset = apprise.AppriseAsset(app_id="reobserve", app_desc="reobserve", app_url="", image_url_mask="")
    with _loading:
        return apprise.Apprise.instantiate(url, asset=asset)
