"""What every request passes before Streamlit sees it: the Host and Origin checks, and the login.

Streamlit checks the Host of its WebSocket only, and to judge a foreign Origin it asks an outside server for this
machine's address. Here pages, downloads and uploads are all covered, and nothing leaves the machine.
"""

import hashlib
import hmac
import math
import os
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from urllib.parse import parse_qs, quote, urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, HTTPConnection, Request
from starlette.responses import HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from reobserve.workflows.serving.launch import ALLOWED_HOSTS, PASSWORD

LOGIN_SECONDS = 12 * 3600

_HEALTH, _SIGN_OUT = "/_stcore/health", "/sign-out"
SIGN_OUT_FORM = f'<form method="post" action="{_SIGN_OUT}"><button class="ro-button">Sign out</button></form>'
_LONGEST_FORM = 4096
_HEADERS = {
    # The browser itself then refuses any outside request, whatever a page holds.
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'self'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_SHORTENING = (b"accept-encoding", b"if-none-match", b"if-modified-since", b"range")
# Streamlit asks for its host-config whenever it reconnects. If the login has ended, a reload brings the form.
_BACK_TO_LOGIN = b"""<script>new PerformanceObserver(async (seen) => {
  if (seen.getEntries().some((entry) => entry.name.includes("/_stcore/host-config"))
      && (await fetch("/", {method: "HEAD", cache: "no-store"}).catch(() => ({}))).status === 401) location.reload();
}).observe({type: "resource"})</script>"""
_FORM = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Sign in · reobserve</title>
<meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">
<link rel="icon" href="data:,">
<style>
form {{ font: 16px system-ui, sans-serif; display: grid; gap: .8em; max-width: 20em; margin: 20vh auto }}
input, button {{ font: inherit; padding: .55em; border-radius: .4em; border: 1px solid #888 }}
button {{ background: #1f62b8; color: white; border: 0; cursor: pointer }}
h1, p {{ margin: 0 }}
</style>
<form method="post"><h1>reobserve</h1><label for="password">Password</label>
<input id="password" name="password" type="password" autocomplete="current-password" autofocus required>
<button>Sign in</button><p role="alert">{problem}</p></form></html>"""


def has_login() -> bool:
    """Whether this dashboard asks for a password."""
    return bool(os.environ.get(PASSWORD))


class Throttle:
    """Each wrong guess doubles its address's wait, up to a limit, and makes every other address wait a moment."""

    FIRST, LONGEST, EVERYONE, FORGOTTEN = 1.0, 60.0, 0.25, 900.0

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._wrong: dict[str, tuple[float, float]] = {}
        self._latest = -math.inf

    def wait(self, address: str) -> float:
        """The seconds until a guess from this address is looked at."""
        at, delay = self._wrong.get(address, (-math.inf, 0.0))
        return max(0.0, max(at + delay, self._latest + self.EVERYONE) - self._clock())

    def wrong(self, address: str) -> None:
        """Count a wrong guess."""
        self._latest = now = self._clock()
        self._wrong = {key: value for key, value in self._wrong.items() if now - value[0] < self.FORGOTTEN}
        delay = 2 * self._wrong[address][1] if address in self._wrong else self.FIRST
        self._wrong[address] = now, min(delay, self.LONGEST)


class Gate:
    """ASGI middleware. `hosts` may hold `*`, and an empty `password` means no login. A restart ends every login."""

    def __init__(self, app: ASGIApp, hosts: Sequence[str], password: str) -> None:
        self._app, self._hosts = app, hosts
        self._key = secrets.token_bytes(32)
        self._password = self._signed(password) if password else None
        self._throttle = Throttle()
        self._ended: dict[str, float] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)

        tail = b""

        async def with_headers(message: Message) -> None:
            nonlocal tail
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                tail *= message["status"] == 200 and headers.get("content-type", "").startswith("text/html")
                if tail and "content-length" in headers:
                    headers["content-length"] = str(int(headers["content-length"]) + len(tail))
            elif tail and message["type"] == "http.response.body" and not message.get("more_body"):
                message["body"] = message.get("body", b"") + tail
            await send(message)

        connection, answer = HTTPConnection(scope), self._app
        if self._password and scope.get("method") == "GET" and "text/html" in connection.headers.get("accept", ""):
            # The page must come whole and unpacked for the script to be added.
            scope["headers"] = [(key, value) for key, value in scope["headers"] if key not in _SHORTENING]
            tail = b"" if scope["path"].startswith("/media/") else _BACK_TO_LOGIN
        refusal = self._refusal(connection)
        if not refusal and self._password and scope["path"] == _SIGN_OUT:
            answer = self._sign_out(connection)
        elif refusal or not self._signed_in(connection):
            if scope["type"] == "websocket":
                answer = WebSocketClose(1008)
            else:
                answer = PlainTextResponse(refusal, 403) if refusal else await self._login(Request(scope, receive))

        async def while_signed_in() -> Message:
            """A tab that is still open gets no further once its login has ended."""
            message = await receive()
            if message["type"] == "websocket.receive" and not self._signed_in(connection):
                await send({"type": "websocket.close", "code": 1008})
                return {"type": "websocket.disconnect", "code": 1008}
            return message

        return await answer(scope, while_signed_in, with_headers)

    def _refusal(self, connection: HTTPConnection) -> str | None:
        host, origin, name = connection.headers.get("host", ""), connection.headers.get("origin"), None
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname
        if not name or not ("*" in self._hosts or name.rstrip(".") in self._hosts):
            return f"This host name is not allowed. To use it, add it to {ALLOWED_HOSTS}."
        if origin is not None and origin not in (f"http://{host}", f"https://{host}"):
            return "Requests from other sites are refused. A proxy must pass the Host header on unchanged."
        return None

    def _signed_in(self, connection: HTTPConnection) -> bool:
        if self._password is None or connection.scope["path"] == _HEALTH:
            return True
        login, _, signature = connection.cookies.get(_cookie(connection), "").rpartition(".")
        genuine = hmac.compare_digest(signature.encode(), self._signed(f"login {login}").encode())
        return genuine and signature not in self._ended and time.time() < int(login.partition(".")[0])

    def _sign_out(self, connection: HTTPConnection) -> ASGIApp:
        """End the login on the server too, so that a copy of its cookie is worth nothing."""
        if connection.scope["type"] == "websocket":
            return WebSocketClose(1008)
        response, now = RedirectResponse("/", 303), time.time()
        if connection.scope["method"] == "POST" and self._signed_in(connection):
            self._ended = {signature: at for signature, at in self._ended.items() if now - at < LOGIN_SECONDS}
            self._ended[connection.cookies[_cookie(connection)].rpartition(".")[2]] = now
            response.delete_cookie(_cookie(connection))
        return response

    async def _login(self, request: Request) -> Response:
        if request.method != "POST":
            return _form(401, "")
        body = b""
        with suppress(ClientDisconnect):
            async for chunk in request.stream():
                if len(body := body + chunk) > _LONGEST_FORM:
                    return _form(413, "That is too long for a password.")
        # Nothing is awaited from here on, so guesses that arrive together are still counted one by one.
        address = request.client.host if request.client else ""
        if wait := self._throttle.wait(address):
            return _form(429, f"Too many wrong passwords. Try again in {math.ceil(wait)} s.")
        guess = parse_qs(body.decode(errors="replace")).get("password", [""])[0]
        if not hmac.compare_digest(self._signed(guess), self._password or ""):
            self._throttle.wrong(address)
            return _form(401, "Wrong password.")
        query, until = request.scope["query_string"].decode("latin-1"), int(time.time()) + LOGIN_SECONDS
        response = RedirectResponse("/" + quote(request.scope["path"].lstrip("/")) + f"?{query}" * bool(query), 303)
        login = f"{until}.{secrets.token_hex(8)}"
        token = f"{login}.{self._signed(f'login {login}')}"
        # Behind a TLS proxy the request is plain. Anyone may be believed about that, since it only narrows the cookie.
        schemes = (request.scope["scheme"], *(request.headers.get(key, "") for key in ("origin", "x-forwarded-proto")))
        secure = any(scheme.startswith("https") for scheme in schemes)
        response.set_cookie(_cookie(request), token, LOGIN_SECONDS, secure=secure, httponly=True)
        return response

    def _signed(self, text: str) -> str:
        """A digest of fixed length, so that comparing two takes the same time whatever they stand for."""
        return hmac.new(self._key, text.encode(errors="replace"), hashlib.sha256).hexdigest()


def _cookie(connection: HTTPConnection) -> str:
    # Cookies know no ports, and one machine may serve a viewer beside the operators' dashboard.
    return f"reobserve-{(connection.scope.get('server') or ('', 0))[1]}"


def _form(status: int, problem: str) -> Response:
    return HTMLResponse(_FORM.format(problem=problem), status, {"Cache-Control": "no-store"})
