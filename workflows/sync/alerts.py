"""Alerts for people: Slack, Teams, Discord, PagerDuty, mail, and whatever else Apprise reaches."""

from __future__ import annotations

import hashlib
import re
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
# Apprise loads its plugins on first use, which two threads must not do at once.
_loading = threading.Lock()


@dataclass(frozen=True)
class Alert:
    """One destination. `url` is a secret. `name`, such as `Slack` or `Slack 2`, stands for it in the outbox."""

    name: str
    url: str = field(repr=False)

    def send(self, message: Mapping[str, Any]) -> None:
        """Try once. The outbox is what tries again."""
        service, event, system = _service(self.url), message["event"], message["system"]
        topic = _TOPICS.get(event, "coverage")
        if topic == "coverage":
            kind = "failure" if event == "lost" or message["incident"] else "success"
        else:
            kind = "warning" if event in ("stale", "suspect") else "success"
        if hasattr(service, "dedup") and not service.dedup:
            # PagerDuty resolves the incident that has the same key.
            service.dedup = f"reobserve-{topic}-{hashlib.sha256(system.encode()).hexdigest()[:24]}"
            service.action = "map"
            service.source = system if service.source == "Apprise" else service.source
        # A title would be put before the text where a service has none, and the text starts with the same words.
        title = inert(f"{system}: {event.replace('_', ' ')}") if service.service_name == "E-Mail" else ""
        text = inert(message["text"])
        text = text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 1]}…"
        if service.service_name == "Discord":  # It reads Markdown even in plain content.
            text = re.sub(r"[\\*_~`|]", r"\\\g<0>", text)
        sent = _apprise().Apprise(service).notify(text, title, kind, body_format="text", timeout=_SECONDS)
        if not sent:
            # Apprise's own words can quote the address.
            status = re.search(r"error=(\d{3})\b", " ".join(entry.message for entry in sent.logs()))
            why = f"answered with HTTP status {status[1]}" if status else "could not be reached, or refused the alert"
            raise ReobserveError(f"{self.name} {why}.")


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
        alerts.append(Alert(name if services.count(name) == 1 else f"{name} {services.count(name)}", url))
    return tuple(alerts)


def inert(text: str) -> str:
    """One line in which no chat tool finds a mention, a tag or a disguised link, thanks to spaces of no width."""
    return _MARKUP.sub("\u200b", " ".join(text.split()))


def _apprise() -> Any:
    return import_extra("apprise", "alerts", "Sending alerts")


def _service(url: str) -> Any:
    apprise = _apprise()
    # Without these, each reader's chat tool would fetch Apprise's logo from the web.
    asset = apprise.AppriseAsset(app_id="reobserve", app_desc="reobserve", app_url="", image_url_mask="")
    with _loading:
        return apprise.Apprise.instantiate(url, asset=asset)
