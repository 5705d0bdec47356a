"""Who gets in, and what a viewer may do."""

import httpx
import pytest

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.dashboard import actions
from reobserve.dashboard.gate import Throttle
from reobserve.workflows.serving.launch import READ_ONLY, command
from support.browser import dashboard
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
    with dashboard(REOBSERVE_PASSWORD="sésame") as address:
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
        lambda: actions.cancel(None),
        lambda: actions.estimate(None, None, "auto"),
        lambda: actions.reanalyse("plant"),
        lambda: actions.remove("plant"),
        lambda: actions.simulate("plant"),
        lambda: actions.store(None, "plant", False),
    ],
)
def test_a_viewer_is_refused_whatever_its_page_shows(action, monkeypatch):
    monkeypatch.setenv(READ_ONLY, "1")
    with pytest.raises(ReobserveError, match="read-only"):
        action()
