"""A real dashboard on a loopback port, and Chromium to visit it."""

import json
import os
import shutil
import socket
import subprocess
import threading
import time
from collections import Counter
from contextlib import contextmanager

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from reobserve.workflows.jobs.worker import work
from reobserve.workflows.serving.launch import command

from .neo4j import eventually

# Only a test that hangs waits this long.
PATIENCE_MS = 90_000
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--ignore-certificate-errors",  # For the TLS proxy's own, in downloads too.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def dashboard(read_only=False, port=0, **environment):
    """The URL of a dashboard that is started as `reobserve serve` starts it."""
    with socket.create_server(("127.0.0.1", port)) as probe:
        port = probe.getsockname()[1]
    launch = command("127.0.0.1", port, read_only)
    variables = {**os.environ, "REOBSERVE_PASSWORD": "", **launch.environment, **environment}
    process = subprocess.Popen(launch.arguments, env=variables, stdout=subprocess.DEVNULL)

    def answers():
        assert process.poll() is None, "the dashboard stopped"
        try:
            return httpx.get(f"{launch.url}/_stcore/health", trust_env=False).is_success
        except httpx.TransportError:
            return False

    try:
        eventually(answers)
        yield launch.url
    finally:
        process.kill()
        process.wait()


@contextmanager
def worker():
    """A worker in a thread of this process."""
    stop = threading.Event()
    thread = threading.Thread(target=work, args=(stop,))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def chromium():
    """The machine's own Chromium, which can look up no name."""
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("Chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_QUIET, timeout=PATIENCE_MS)
        yield browser
        browser.close()


@contextmanager
def visitor(browser, url, **options):
    """A page with cookies of its own. It must ask nothing of any other server, nor be stopped from trying."""
    context = browser.new_context(base_url=url, **{"viewport": {"width": 1440, "height": 1000}, **options})
    context.set_default_timeout(PATIENCE_MS)
    page, asked, blocked = context.new_page(), [], []
    context.on("request", lambda request: asked.append(request.url))
    page.on("websocket", lambda opened: asked.append(opened.url.replace("ws", "http", 1)))
    page.on("console", lambda message: "Content Security Policy" in message.text and blocked.append(message.text))
    try:
        yield page
    finally:
        context.close()
    assert [each for each in asked if not each.startswith((f"{url}/", f"blob:{url}/", "data:"))] == []
    assert not blocked, blocked


def settled(page):
    """Wait until the script has run to its end, and nothing on the page is left over from before."""
    expect(page.locator("[data-testid=stApp][data-test-script-state=notRunning] h1")).to_be_visible()
    expect(page.locator("[data-stale=true], [data-testid=stSkeleton]")).to_have_count(0)


def press(page, name):
    """Click a button, once the page is at rest."""
    button = page.get_by_role("button", name=name).filter(visible=True)
    expect(button).to_be_enabled()
    settled(page)
    button.click()


def banner(page, text):
    """Wait for a verdict or a message."""
    expect(page.get_by_role("status").filter(has_text=text)).to_be_visible()


def drawn(page, expression):
    """Wait for an expression on the page's Cytoscape instance `cy` to give something true, and return that."""
    frame = page.locator("iframe").element_handle().content_frame()
    script = f"() => {{ const cy = document.getElementById('cy')?._cyreg?.cy; return cy && ({expression}) }}"
    return frame.wait_for_function(script).json_value()


def upload(page, **files):
    """Give the file box that is in view some CSV files, by name."""
    settled(page)
    parts = [{"name": f"{name}.csv", "mimeType": "text/csv", "buffer": text.encode()} for name, text in files.items()]
    page.get_by_test_id("stFileUploader").filter(visible=True).locator("input[type=file]").set_input_files(parts)


def mapped(page, expression):
    """Wait for an expression on the page's `map` to give something true, and return that."""
    script = f"frame => {{ const map = frame.map; return map?.drawn && ({expression}) }}"
    return page.wait_for_function(script, arg=page.get_by_role("application").element_handle()).json_value()


def point_at(page, state):
    """Put the pointer on a state of the map, and give the tip that then shows."""
    settled(page)
    x, y = mapped(page, f"map.place(map.names.indexOf({json.dumps(state)}))")
    page.get_by_role("application").hover(position={"x": x, "y": y})
    return page.get_by_role("application").get_by_role("tooltip")


def enter(box, text):
    """Type in a box, and press Enter."""
    box.fill(text)
    box.press("Enter")


def go(page, name):
    """Follow a link to another page, once this one is at rest."""
    settled(page)
    page.get_by_role("link", name=name).first.click()


def tab(page, name):
    """Open a tab, once the page is at rest."""
    settled(page)
    page.get_by_role("tab", name=name).click()


def select(page, label, option):
    """Choose an option of a select box by typing its start."""
    settled(page)
    box = page.get_by_role("combobox", name=label).filter(visible=True)
    box.click()
    box.fill(option)
    page.get_by_role("option", name=option).first.click()
    page.keyboard.press("Escape")


def download(page, button):
    """The name and the bytes of the file that a button gives."""
    with page.expect_download() as started:
        press(page, button)
    return started.value.suggested_filename, started.value.path().read_bytes()


def downloaded(page, button):
    """The text of the file that a button gives."""
    return download(page, button)[1].decode("utf-8-sig")


class SlowLine:
    """A browser on a slow machine and line: its CPU is throttled 3 times, and a test can hold its messages back."""

    def __init__(self, page):
        self._page, self._held, self._holding, self.count = page, [], None, Counter()
        self._heard = b""
        page.context.new_cdp_session(page).send("Emulation.setCPUThrottlingRate", {"rate": 3})
        page.route_web_socket("**/_stcore/stream", self._connect)

    def _connect(self, browser):
        server = browser.connect_to_server()
        browser.on_message(lambda message: self._carry("requests", server, message))
        server.on_message(lambda message: self._carry("answers", browser, message))

    def _carry(self, kind, end, message):
        self.count[kind] += 1
        self._heard += message if kind == "answers" else b""
        if kind == self._holding:
            self._held.append((end, message))
        else:
            end.send(message)

    @contextmanager
    def holding(self, kind):
        """Hold the "requests" or the "answers" back, and at the end deliver the rest in order."""
        self._holding = kind
        yield self._held
        while self._held:
            self.deliver(1)
        self._holding = None

    def deliver(self, count):
        """Let the first so many of the held messages through."""
        for _ in range(count):
            end, message = self._held.pop(0)
            end.send(message)

    def wait_for_text(self, text):
        """Wait until the server sends this text, which is well before the browser shows it."""
        self._heard, deadline = b"", time.monotonic() + PATIENCE_MS / 1000
        while text.encode() not in self._heard:
            assert time.monotonic() < deadline, f"the server never sent {text!r}"
            self._page.wait_for_timeout(5)

    def wait_for(self, kind, more=1, seconds=7):
        """Wait for so many more messages, or for as long as a timer of the page can take to send one."""
        wanted, deadline = self.count[kind] + more, time.monotonic() + seconds
        while self.count[kind] < wanted and time.monotonic() < deadline:
            self._page.wait_for_timeout(10)
