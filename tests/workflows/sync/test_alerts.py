"""Alerts, sent to loopback servers that accept what each service documents, and nothing else."""

import email
import email.policy
import json
import socket
import sys

import pytest
import trustme
from aiosmtpd.controller import Controller
from apprise.plugins import discord, pagerduty, slack
from apprise.url import URLBase

from reobserve.analytics.errors import InputError
from reobserve.workflows.sync import alerts
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from support.neo4j import refusing_port, rows
from support.stored import dump
from support.web import serving

SECRET = "s3cr3t" + "0123456789" * 3
NAME = "<!channel> @everyone <at>boss</at> *y_1*"


def as_documented(path, body):
    """The status that each service gives a body."""
    if path.startswith("/slack"):
        return 200 if body.get("text") or body.get("attachments") else 400
    if path.startswith("/discord"):
        return 204 if 0 < len(body.get("content", "")) <= 2000 else 400
    if path.startswith("/workflows"):
        return 202  # Teams accepts any body, and shows only cards.
    event = body.get("payload", {})
    complete = {"summary", "source", "severity"} <= event.keys() and len(event["summary"]) <= 1024
    valid = {"trigger": complete, "resolve": "dedup_key" in body}.get(body.get("event_action"))
    return 202 if valid and body.get("routing_key") else 400


class Mailbox(list):
    refused = ()

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.refused:
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        self[-1].recipients = envelope.rcpt_tos
        return "250 OK"


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    look_up = socket.getaddrinfo

    def guarded(host, *others, **options):
        assert host == "127.0.0.1", f"{host} must not be contacted"
        return look_up(host, *others, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setattr(URLBase, "throttle", lambda *_, **__: None)
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def site(monkeypatch, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    with serving(authority) as running:
        monkeypatch.setattr(slack.NotifySlack, "webhook_url", f"{running.url}/slack")
        monkeypatch.setattr(discord.NotifyDiscord, "notify_url", f"{running.url}/discord")
        monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", f"{running.url}/v2/enqueue")
        running.post_status = as_documented
        yield running


@pytest.fixture
def mail():
    with refusing_port() as port:
        server = Controller(Mailbox(), hostname="127.0.0.1", port=port, server_hostname="loopback")
    server.start()
    yield server
    server.stop()


def test_each_service_gets_its_own_form_and_one_that_is_away_holds_up_no_other(db, site, mail, tmp_path, monkeypatch):
    monkeypatch.setenv("KEY", SECRET)
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,a\n")
    (tmp_path / "sensors.csv").write_text(f"sensor,state\n{NAME},a\n")
    (tmp_path / "sync.toml").write_text(f"""
        alerts = [
            "https://hooks.slack.com/services/T0000000/B0000000/${{KEY}}",
            "https://discord.com/api/webhooks/123456789012345678/${{KEY}}",
            "workflows://127.0.0.1:{site.server_port}/flow/${{KEY}}",
            "pagerduty://${{KEY}}@unused",
            "mailto://127.0.0.1:{mail.port}?from=sync@plant.example&to=shift@plant.example",
        ]
        [[system]]
        name = "plant"
        feed = "feed.csv"
        model = {{ source = "edges.csv", sensors = "sensors.csv" }}
    """)

    def sync(status):
        (tmp_path / "feed.csv").write_text(f"sensor,status\n{NAME},{status}\n")
        return sync_once(db, read_config(tmp_path / "sync.toml")).systems[0]

    site.post_status = lambda path, body: 503 if path.startswith("/discord") else as_documented(path, body)
    first = sync("failed")
    assert (first.delivered, first.problems) == (4, ("A message is waiting: Discord answered with HTTP status 503.",))
    assert "s3cr3t" not in repr(dump(db))
    site.post_status = as_documented
    assert sync("failed").delivered == 1
    to_slack, to_teams, trigger, to_discord = site.posts
    (card,) = to_teams["attachments"]
    assert card["contentType"] == "application/vnd.microsoft.card.adaptive"
    assert "entities" not in card["content"]["msteams"]
    for text in (to_slack["attachments"][0]["text"], card["content"]["body"][0]["text"], to_discord["content"]):
        assert "not observable" in text and "boss" in text
        assert not any(markup in text for markup in ("<!channel", "@everyone", "<at>"))
    assert r"\*y\_1\*" in to_discord["content"]
    (letter,) = mail.handler
    assert (letter["Subject"], letter["To"]) == ("plant: lost", "shift@plant.example")
    assert "is down" in letter.get_body().get_content()

    assert sync("working").delivered == 5
    assert (trigger["event_action"], trigger["payload"]["source"]) == ("trigger", "plant")
    assert site.posts[-1] == {"routing_key": SECRET, "event_action": "resolve", "dedup_key": trigger["dedup_key"]}


@pytest.mark.parametrize(
    "others", ["to=gone@plant.example,shift@plant.example", "to=shift@plant.example&cc=gone@plant.example"]
)
def test_a_refused_mailbox_holds_up_no_other_and_nobody_hears_twice(db, mail, tmp_path, others):
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,a\n")
    (tmp_path / "sensors.csv").write_text("sensor,state\ny,a\n")
    (tmp_path / "sync.toml").write_text(f"""[[system]]
        name = "plant"
        alerts = "mailto://127.0.0.1:{mail.port}?from=sync@plant.example&{others}"
        feed = "feed.csv"
        model = {{ source = "edges.csv", sensors = "sensors.csv" }}
    """)

    def sync(status):
        (tmp_path / "feed.csv").write_text(f"sensor,status\ny,{status}\n")
        return sync_once(db, read_config(tmp_path / "sync.toml")).systems[0]

    def heard(who):
        return [letter["Subject"] for letter in mail.handler if f"{who}@plant.example" in letter.recipients]

    mail.handler.refused = ["gone@plant.example"]
    for status in ("failed", "failed", "working", "working"):
        (problem,) = sync(status).problems
        assert f"E-Mail, recipient {2 if 'cc=' in others else 1}," in problem
    assert heard("shift") == ["plant: lost", "plant: regained"]
    assert "plant.example" not in repr(dump(db))
    # Earlier releases kept one outbox for the whole address.
    old = json.dumps({"id": "plant@9", "event": "stale", "system": "plant", "incident": False, "text": "old"})
    rows(db, "MATCH (s:System) SET s.alert_outbox = s.alert_outbox + $old", old=f"E-Mail\t{old}")
    mail.handler.refused = ()
    assert not sync("working").problems
    assert heard("shift") == heard("gone") == ["plant: lost", "plant: regained", "plant: stale"]
    # What waits for a mailbox is still sent when the address no longer lists any other.
    mail.handler.refused = ["shift@plant.example"]
    assert sync("failed").problems
    mail.handler.refused, config = (), tmp_path / "sync.toml"
    config.write_text(config.read_text().replace(others, "to=shift@plant.example"))
    assert not sync("failed").problems and heard("shift")[3:] == ["plant: lost"]


def tell_of_two_incidents(url, site, monkeypatch):
    """The paths and bodies that a pager gets for a loss, a stale source, and the end of the loss."""
    plugin, got = type(alerts._service(url)), []
    if hasattr(plugin, "notify_url"):
        monkeypatch.setattr(plugin, "notify_url", f"{site.url}/pager")
    for name, table in vars(sys.modules[plugin.__module__]).items():
        if name.endswith("_API_LOOKUP"):
            monkeypatch.setitem(table, "us", f"{site.url}/pager")
    site.post_status = lambda path, body: got.append((path, body)) or 202 - 2 * (str(plugin.service_name) in ONLY_200)
    site.post_answer = '{"requestId": "43a29c5c"}'
    for event in ("lost", "stale", "regained"):
        (alert,) = alerts.alerts_at([url])
        alert.send({"event": event, "system": "plant", "incident": event == "lost", "text": f"plant: {event}"})
    return got


ONLY_200 = ("GoAlert", "Splunk On-Call", "PagerTree", "SIGNL4")


@pytest.mark.parametrize(
    ("url", "key", "field", "over"),
    [
        ("goalerts://127.0.0.1:PORT/11111111-2222-3333-4444-555555555555", "dedup", "action", "close"),
        (f"firehydrant://{SECRET}", "idempotency_key", "status", "CLOSED"),
        (f"ilert://{SECRET}", "alertKey", "eventType", "RESOLVE"),
        (f"squadcast://{SECRET}", "event_id", "status", "resolve"),
        (f"incidentio://01GW2G3V0S59R238FAHPDS1R66/{SECRET}", "deduplication_key", "status", "resolved"),
        (f"pagertree://int_{SECRET[:12]}", "id", "event_type", "resolve"),
        (f"signl4://{SECRET}", "X-S4-ExternalID", "X-S4-Status", "resolved"),
        (f"splunk://route@{SECRET}", "entity_id", "message_type", "RECOVERY"),
    ],
)
def test_a_pager_resolves_the_incident_that_is_over_and_no_other(site, monkeypatch, url, key, field, over):
    told = tell_of_two_incidents(url.replace("PORT", str(site.server_port)), site, monkeypatch)
    lost, stale, regained = (body for _, body in told)
    assert lost[key] == regained[key] != stale[key]
    assert [body.get(field) == over for body in (lost, stale, regained)] == [False, False, True]


def test_a_pagers_incident_stays_open_while_something_is_still_lost(site, monkeypatch):
    monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", site.url)
    (alert,), site.post_status = alerts.alerts_at([f"pagerduty://{SECRET}@unused"]), 202
    for event, count in (("partly_regained", 1), ("accepted", 0)):
        alert.send({"event": event, "system": "plant", "incident": False, "text": event, "still_lost_count": count})
    assert [post["event_action"] for post in site.posts] == ["trigger", "resolve"]


@pytest.mark.parametrize("scheme", ["opsgenie", "jira"])
def test_opsgenie_is_told_that_it_is_over(site, monkeypatch, scheme):
    (_, lost), (_, stale), (path, _) = tell_of_two_incidents(f"{scheme}://{SECRET}/@ann/@bob", site, monkeypatch)
    assert lost["alias"] != stale["alias"] and len(lost["responders"]) == 2
    assert path == f"/pager/{lost['alias']}/close?identifierType=alias"


def test_an_unknown_address_is_refused_without_being_quoted(tmp_path):
    (tmp_path / "sync.toml").write_text(f'[[system]]\nname = "plant"\nalerts = "slak://{SECRET}"')
    with pytest.raises(InputError, match="alert 1 is not an address") as caught:
        read_config(tmp_path / "sync.toml")
    assert "s3cr3t" not in str(caught.value)


def test_a_webhook_that_belongs_under_alerts_is_pointed_out(db, tmp_path):
    (tmp_path / "sync.toml").write_text('[[system]]\nname = "a"\nwebhook = "https://prod-1.logic.azure.com:443/flow"')
    assert "List it under alerts" in sync_once(db, read_config(tmp_path / "sync.toml"), dry_run=True).lines()[0]
