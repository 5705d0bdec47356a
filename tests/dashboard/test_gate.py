"""Who gets in, and what a viewer may do."""

import time

import httpx
import pytest
from playwright.sync_api import expect

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.dashboard import actions
from reobserve.dashboard.gate import Throttle
from reobserve.workflows.serving.launch import READ_ONLY, command
from support.browser import chromium, dashboard
from support.command import run
from support.neo4j import eventually

SOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "cmVvYnNlcnZlIHRlc3RzIQ==",
}


@pytest.fixture(scope="module")
def url():
    with dashboard(REOBSERVE_PASSWORD="sésame", FORWARDED_ALLOW_IPS="127.0.0.2") as address:
        yield address


@pytest.fixture
def client(url):
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as opened:
        yield opened


def test_everything_but_the_health_check_needs_the_password(client):
    assert {client.get(path).status_code for path in ("/", "/cypher", "/media/a.csv", "/_stcore/host-config")} == {401}
    assert client.get("/_stcore/stream", headers=SOCKET).status_code == 403
    assert client.post("/", data={"password": "sesame"}).status_code == 401 and not client.cookies

    answer = eventually(
        lambda: (sent := client.post("/runs?system=a", data={"password": "sésame"})).is_redirect and sent
    )
    assert answer.headers["location"] == "/runs?system=a" and client.get("/cypher").status_code == 200
    with client.stream("GET", "/_stcore/stream", headers=SOCKET) as opened:
        assert opened.status_code == 101

    ((name, token),) = client.cookies.items()
    client.cookies = {name: f"9{token}"}
    assert client.get("/").status_code == 401


def through(url, proxy, visitor, password):
    """A guess as a TLS proxy on another address passes it on, once the pause for everyone has passed."""
    headers = {"X-Forwarded-For": visitor, "X-Forwarded-Proto": "https"}
    with httpx.Client(transport=httpx.HTTPTransport(local_address=proxy), headers=headers, timeout=60) as client:
        time.sleep(Throttle.EVERYONE)
        return client.post(url, data={"password": password})


def test_behind_a_proxy_the_cookie_is_secure_and_a_wrong_guess_delays_only_its_visitor(url):
    assert "Secure" in through(url, "127.0.0.3", "192.0.2.1", "sésame").headers["set-cookie"]
    for _ in range(2):
        eventually(lambda: through(url, "127.0.0.2", "192.0.2.1", "wrong").status_code == 401)
    assert through(url, "127.0.0.2", "192.0.2.2", "sésame").is_redirect


def test_an_open_tab_shows_the_form_after_a_restart(neo4j_server):
    with chromium() as browser:
        page = browser.new_page()
        with dashboard(REOBSERVE_PASSWORD="sesame") as address:
            page.goto(address)
            page.get_by_label("Password").fill("sesame")
            page.get_by_role("button", name="Sign in").click()
            expect(page.get_by_role("link", name="Cypher")).to_be_visible()
        with dashboard(port=int(address.rpartition(":")[2]), REOBSERVE_PASSWORD="sesame"):
            expect(page.get_by_role("button", name="Sign in")).to_be_visible()


@pytest.mark.parametrize("headers", [{"Host": "plant.example"}, {"Origin": "http://plant.example"}])
def test_another_host_or_origin_is_refused(client, headers):
    assert client.get("/_stcore/health").status_code == 200
    assert client.get("/_stcore/health", headers=headers).status_code == 403


def test_each_wrong_guess_doubles_the_wait_up_to_a_minute():
    now, waits = 0.0, []
    throttle = Throttle(lambda: now)
    for _ in range(8):
        throttle.wrong("a")
        assert throttle.wait("b") == 0.25
        waits.append(throttle.wait("a"))
        now += waits[-1]
    assert waits == [1, 2, 4, 8, 16, 32, 60, 60] and throttle.wait("a") == 0


def test_an_address_beyond_loopback_needs_a_password(monkeypatch):
    monkeypatch.delenv("REOBSERVE_PASSWORD", raising=False)
    assert "--server.address=127.0.0.1" in command().arguments
    assert "REOBSERVE_PASSWORD" in run("serve", "--host", "0.0.0.0", code=2).err
    with pytest.raises(InputError, match="needs a password"):
        command("::")
    monkeypatch.setenv("REOBSERVE_PASSWORD", "sesame")
    assert "--server.address=0.0.0.0" in command("0.0.0.0").arguments


@pytest.mark.parametrize(
    "action",
    [
        lambda: actions.apply(None),
        lambda: actions.accept_loss(None),
        lambda: actions.retire(None, ()),
        lambda: actions.fit_unstored(None, None, ()),
        lambda: actions.cancel(None),
        lambda: actions.estimate(None, None, "auto"),
        lambda: actions.reanalyse("plant"),
        lambda: actions.remove("plant"),
        lambda: actions.simulate("plant"),
        lambda: actions.start_live("plant"),
        lambda: actions.switch_sensor("plant", "y1", False),
        lambda: actions.store(None, "plant", False),
    ],
)
def test_a_viewer_is_refused_whatever_its_page_shows(action, monkeypatch):
    monkeypatch.setenv(READ_ONLY, "1")
    with pytest.raises(ReobserveError, match="read-only"):
        action()
