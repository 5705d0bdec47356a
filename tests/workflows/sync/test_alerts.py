"""Alerts, sent to loopback servers that accept what each service documents, and nothing else."""

import email
import email.policy
import socket

import pytest
import trustme
from aiosmtpd.controller import Controller
from apprise.plugins import discord, pagerduty, slack
from apprise.url import URLBase

from reobserve.analytics.errors import InputError
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from support.neo4j import refusing_port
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
    async def handle_DATA(self, server, session, envelope):
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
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


def test_an_unknown_address_is_refused_without_being_quoted(tmp_path):
    (tmp_path / "sync.toml").write_text(f'[[system]]\nname = "plant"\nalerts = "slak://{SECRET}"')
    with pytest.raises(InputError, match="alert 1 is not an address") as caught:
        read_config(tmp_path / "sync.toml")
    assert "s3cr3t" not in str(caught.value)


def test_a_webhook_that_belongs_under_alerts_is_pointed_out(db, tmp_path):
    (tmp_path / "sync.toml").write_text('[[system]]\nname = "a"\nwebhook = "https://prod-1.logic.azure.com:443/flow"')
    assert "List it under alerts" in sync_once(db, read_config(tmp_path / "sync.toml"), dry_run=True).lines()[0]
