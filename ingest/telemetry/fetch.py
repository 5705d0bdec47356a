"""Get a file or an HTTP(S) resource whole or not at all, within limits of time and size, and post a message."""

from __future__ import annotations

import logging
import re
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import urlsplit

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.ingest.source import Source, open_source

if TYPE_CHECKING:
    import httpx

Result = TypeVar("Result")

FIRST_PAUSE_SECONDS = 0.5

_LONGEST_PAUSE_SECONDS = 30.0
_REDIRECTS = 5
_THREAD = "reobserve-fetch"
_PASSING_STATUSES = (408, 425, 429)
_HTML = re.compile(
    r"\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)*<(?:!doctype\s+html|html|head|body|h1|title)\b", re.I | re.S
)

# httpx logs every URL, and a URL can hold a secret.
logging.getLogger("httpx").addFilter(lambda record: threading.current_thread().name != _THREAD)


class _PassingError(ReobserveError):
    """Another try may succeed."""


@dataclass(frozen=True)
class Request:
    """`location` is a path or a URL. It and the headers may hold secrets, so messages use `label` instead."""

    location: str = field(repr=False)
    label: str
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    timeout: float = 30.0
    retries: int = 2
    max_bytes: int = 2**28


@dataclass(frozen=True)
class Fetched:
    """`modified` is when the content was last written, in seconds since 1970, if that is known."""

    source: Source
    modified: float | None


def is_url(location: str) -> bool:
    """Whether a location is fetched over HTTP(S)."""
    return location.lower().startswith(("http://", "https://"))


def fetch(request: Request, stop: threading.Event | None = None) -> Fetched:
    """The whole content, which is neither empty nor a web page. `stop` cuts the pauses between tries short."""
    data, modified = _retried(request, _get, stop) if is_url(request.location) else _read(request)
    source = open_source(data, request.label)
    if _HTML.match(source.head[:4096]):
        raise InputError(f"{request.label} is an HTML page, not data. Does it need a login?")
    return Fetched(source, modified)


def post(request: Request, body: str, stop: threading.Event | None = None) -> None:
    """Send JSON. Only an answer of 2xx counts as delivered."""
    _retried(request, partial(_post, body=body), stop)


def _read(request: Request) -> tuple[bytes, float]:
    path = Path(request.location)
    try:
        before = path.stat()
        if not path.is_file():  # A pipe would be waited on for ever.
            raise InputError(f"{request.label} is not a regular file.")
        _check_size(request, before.st_size)
        data, after = path.read_bytes(), path.stat()
    except OSError as error:
        raise InputError(f"{request.label} cannot be read: {error.strerror}.") from None
    if (before.st_mtime_ns, len(data)) != (after.st_mtime_ns, after.st_size):
        raise ReobserveError(f"{request.label} changed while it was read. Write it under another name, then rename it.")
    return data, before.st_mtime


def _retried(request: Request, work: Callable[[httpx.Client, Request], Result], stop: threading.Event | None) -> Result:
    for tried in range(request.retries):
        try:
            return _in_time(request, work)
        except _PassingError:
            if (stop or threading.Event()).wait(min(FIRST_PAUSE_SECONDS * 2**tried, _LONGEST_PAUSE_SECONDS)):
                raise
    return _in_time(request, work)


def _in_time(request: Request, work: Callable[[httpx.Client, Request], Result]) -> Result:
    """One try. httpx limits each wait but not their sum, so a server that drips bytes is outwaited from outside."""
    import httpx

    outcome: Future[Result] = Future()

    def run(client: httpx.Client) -> None:
        try:
            outcome.set_result(work(client, request))
        except Exception as error:
            outcome.set_exception(error)

    # The library's own messages are dropped, since they quote URLs and headers.
    try:
        with httpx.Client(timeout=request.timeout, headers={"User-Agent": "reobserve"}) as client:
            threading.Thread(target=run, args=(client,), name=_THREAD, daemon=True).start()
            wait([outcome], request.timeout)
            return outcome.result(0)
    except (TimeoutError, httpx.TimeoutException):
        raise _PassingError(f"{request.label} did not finish within {request.timeout:g} s.") from None
    except httpx.ConnectError as error:
        why = "its certificate is not trusted" if "CERTIFICATE" in str(error) else "no connection could be made"
        raise _PassingError(f"{request.label} cannot be reached: {why}.") from None
    except (httpx.InvalidURL, httpx.UnsupportedProtocol, httpx.LocalProtocolError, UnicodeError):
        raise InputError(f"{request.label}: the address or a header is not valid.") from None
    except httpx.HTTPError:
        raise _PassingError(f"{request.label} was cut off before its end.") from None


def _get(client: httpx.Client, request: Request) -> tuple[bytes, float | None]:
    url, headers, deadline = request.location, request.headers, time.monotonic() + request.timeout
    for _ in range(_REDIRECTS + 1):
        with client.stream("GET", url, headers=headers) as response:
            if response.next_request is not None:
                previous, url = urlsplit(str(response.url)), str(response.next_request.url)
                if (previous.scheme, previous.netloc) != urlsplit(url)[:2]:
                    headers = {}  # Secrets are only for the server that was named.
                continue
            _check_status(request, response.status_code, response.status_code == 200)
            _check_size(request, int(response.headers.get("content-length", 0)))
            body = bytearray()
            for piece in response.iter_bytes():
                body += piece
                _check_size(request, len(body))
                if time.monotonic() > deadline:
                    raise TimeoutError
            # An answer that ends by closing the connection cannot be told from one that broke off, except by its end.
            framed = "content-length" in response.headers or "transfer-encoding" in response.headers
            is_text = body and b"\0" not in body
            if not framed and is_text and not body.endswith((b"\n", b"\r", b"]", b"}", b">")):
                raise _PassingError(f"{request.label} gave no length and ends in mid-line, so it may be cut off.")
            return bytes(body), _modified(response.headers.get("last-modified", ""))
    raise ReobserveError(f"{request.label} redirects more than {_REDIRECTS} times.")


def _post(client: httpx.Client, request: Request, body: str) -> None:
    headers = {"Content-Type": "application/json", **request.headers}
    with client.stream("POST", request.location, content=body.encode(), headers=headers) as response:
        _check_status(request, response.status_code, response.is_success)


def _check_status(request: Request, status: int, good: bool) -> None:
    if not good:
        kind = _PassingError if status >= 500 or status in _PASSING_STATUSES else ReobserveError
        raise kind(f"{request.label} answered with HTTP status {status}.")


def _check_size(request: Request, size: int) -> None:
    if size > request.max_bytes:
        raise InputError(f"{request.label} is larger than max_megabytes = {request.max_bytes / 2**20:g}.")


def _modified(header: str) -> float | None:
    with suppress(ValueError):
        return parsedate_to_datetime(header).timestamp() + 1  # The header drops the fraction of a second.
    return None
