"""Get a file or an HTTP(S) resource whole or not at all, within limits of time and size, and post a message."""

from __future__ import annotations

import logging
import re
import threading
import time
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.ingest.source import Source, open_source
from reobserve.ingest.telemetry.paging import Paging, check_whole, paging_of

if TYPE_CHECKING:
    import httpx

Result = TypeVar("Result")

FIRST_PAUSE_SECONDS = 0.5

_LONGEST_PAUSE_SECONDS = 30.0
_LONGEST_RETRY_AFTER_SECONDS = 3600.0
_LONGEST_PAGING_SECONDS = 600.0
_REDIRECTS = 5
_THREAD = "reobserve-fetch"
_TRANSIENT_STATUSES = (408, 425, 429)
_PROXY_LOGIN = "the proxy wants a login (status 407). Put it in the proxy's address, or add the server to NO_PROXY"
_HTML = re.compile(
    r"\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)*<(?:!doctype\s+html|html|head|body|h1|title)\b", re.I | re.S
)

# httpx logs every URL, and a URL can hold a secret.
logging.getLogger("httpx").addFilter(lambda record: threading.current_thread().name != _THREAD)


# For each address whose server sent Retry-After: the time, on the monotonic clock, before which it is left alone.
_retry_after: dict[str, float] = {}


class _TransientError(ReobserveError):
    """A failure after which another try may succeed.

    `onward` resumes at the page that failed, and `advanced` says that this try fetched at least one new page.
    """

    onward: Callable[[httpx.Client, Request], Any] | None = None
    advanced = False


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


@dataclass(frozen=True)
class _Page:
    body: bytes
    modified: float | None
    paging: Paging


@dataclass(frozen=True)
class _Progress:
    """How far a fetch has come: the pages so far with their addresses, the next address, and the seconds spent."""

    url: httpx.URL
    headers: Mapping[str, str]
    pages: tuple[_Page, ...] = ()
    seen: frozenset[httpx.URL] = frozenset()
    spent: float = 0.0


def is_url(location: str) -> bool:
    """Whether a location is fetched over HTTP(S)."""
    return location.lower().startswith(("http://", "https://"))


def fetch(request: Request, stop: threading.Event | None = None) -> Fetched:
    """The whole content, which is neither empty nor a web page. `stop` cuts the pauses between tries short."""
    return _fetched(request, stop, paged=False)[0]


def fetch_pages(request: Request, stop: threading.Event | None = None) -> list[Fetched]:
    """The same for a source that may come in pages. The limits of time and size hold for all of them together."""
    return _fetched(request, stop, paged=True)


def post(request: Request, body: str, stop: threading.Event | None = None) -> None:
    """Send JSON. Only an answer of 2xx counts as delivered."""
    _retried(request, partial(_post, body=body), stop)


def _fetched(request: Request, stop: threading.Event | None, paged: bool) -> list[Fetched]:
    remote, fetched = is_url(request.location), []
    pages = _retried(request, partial(_get, paged=paged), stop) if remote else [_read(request, paged)]
    for number, page in enumerate(pages, 1):
        source = open_source(page.body, request.label + f", page {number}" * (number > 1))
        if _HTML.match(source.head[:4096]):
            raise InputError(f"{source.origin} is an HTML page, not data. Does it need a login?")
        fetched.append(Fetched(source, page.modified))
    return fetched


def _read(request: Request, paged: bool) -> _Page:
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
    paging = paging_of({}, data) if paged else Paging()
    if paging.address:
        raise ReobserveError(f"{request.label} is one page of several. Save them all, or give the feed's own address.")
    check_whole(request.label, [paging])
    return _Page(data, before.st_mtime, paging)


def _retried(request: Request, work: Callable[[httpx.Client, Request], Result], stop: threading.Event | None) -> Result:
    def rest() -> float:
        return _retry_after.get(request.location, 0.0) - time.monotonic()

    if rest() > 0:
        raise ReobserveError(f"{request.label} asked to be left alone for a while (Retry-After).")
    attempt, tried, waited = work, 0, 0.0
    while True:
        try:
            return _in_time(request, attempt)
        except _TransientError as error:
            # A server that allows a few pages at a time never gives the last to a client that starts again.
            attempt, tried = error.onward or work, 0 if error.advanced else tried
            longest = _LONGEST_PAGING_SECONDS - waited if error.onward else _LONGEST_PAUSE_SECONDS
            pause = max(min(FIRST_PAUSE_SECONDS * 2**tried, _LONGEST_PAUSE_SECONDS), rest())
            if tried >= request.retries or pause > longest or (stop or threading.Event()).wait(pause):
                raise
            tried, waited = tried + 1, waited + pause


def _in_time(request: Request, work: Callable[[httpx.Client, Request], Result]) -> Result:
    """One try. httpx limits each wait but not their sum, so a server that drips bytes is outwaited from outside."""
    import httpx

    from reobserve.ingest.telemetry.routing import Routed

    outcome: Future[Result] = Future()

    def run(client: httpx.Client) -> None:
        try:
            outcome.set_result(work(client, request))
        except Exception as error:
            outcome.set_exception(error)

    # The library's own messages are dropped, since they quote URLs and headers.
    headers = {"User-Agent": "reobserve", "Accept-Encoding": "gzip, deflate"}
    try:
        with httpx.Client(transport=Routed(), timeout=request.timeout, headers=headers) as client:
            threading.Thread(target=run, args=(client,), name=_THREAD, daemon=True).start()
            wait([outcome], request.timeout)
            return outcome.result(0)
    except (TimeoutError, httpx.TimeoutException):
        raise _TransientError(f"{request.label} did not finish within {request.timeout:g} s.") from None
    except httpx.ProxyError as error:
        why = _PROXY_LOGIN if str(error).startswith("407") else f"the proxy failed: {str(error)[:100].rstrip('.')}"
        raise _TransientError(f"{request.label} cannot be reached: {why}.") from None
    except httpx.ConnectError as error:
        untrusted = "certificate" in str(error).lower()
        why = "its certificate is not trusted" if untrusted else "no connection could be made"
        raise _TransientError(f"{request.label} cannot be reached: {why}.") from None
    except (httpx.InvalidURL, httpx.UnsupportedProtocol, httpx.LocalProtocolError, UnicodeError):
        raise InputError(f"{request.label}: the address or a header is not valid.") from None
    except httpx.HTTPError:
        raise _TransientError(f"{request.label} was cut off before its end.") from None


def _get(client: httpx.Client, request: Request, paged: bool, start: _Progress | None = None) -> list[_Page]:
    import httpx

    start = start or _Progress(httpx.URL(request.location), request.headers)
    url, headers, pages, seen = start.url, start.headers, list(start.pages), set(start.seen)
    began, size, redirects = time.monotonic() - start.spent, sum(len(page.body) for page in pages), 0
    while redirects <= _REDIRECTS:
        with client.stream("GET", url, headers=headers) as response:
            if response.next_request is not None:
                url, redirects = _onward(url, str(response.next_request.url)), redirects + 1
                if _server(url) != _server(response.url):
                    if pages:
                        raise ReobserveError(f"{request.label} redirects one of its pages to another server.")
                    headers = {}  # Secrets are only for the server that was named.
                continue
            try:
                _check_status(request, response, response.status_code == 200)
            except _TransientError as error:
                if pages:
                    here = _Progress(url, headers, tuple(pages), frozenset(seen), time.monotonic() - began)
                    error.onward, error.advanced = partial(_get, paged=paged, start=here), len(pages) > len(start.pages)
                raise
            body = _body(request, response, size, began + request.timeout)
        paging = paging_of(response.headers, body)
        pages.append(_Page(body, _date(response.headers.get("last-modified", "")), paging))
        if paging.address is None:
            check_whole(request.label, [page.paging for page in pages])
            return pages
        if not paged:
            raise ReobserveError(f"{request.label} is one page of several. Only a status feed may come in pages.")
        seen.add(url)
        url, size, redirects = _onward(url, paging.address), size + len(body), 0
        if _server(url) != _server(response.url):
            raise ReobserveError(f"{request.label} has its next page on another server, which is not followed.")
        if url in seen:
            raise ReobserveError(f"{request.label} has pages that lead round in a circle.")
    raise ReobserveError(f"{request.label} redirects more than {_REDIRECTS} times.")


def _server(url: httpx.URL) -> tuple[str, bytes]:
    return url.scheme, url.netloc


def _onward(url: httpx.URL, link: str) -> httpx.URL:
    """Where a link leads. A login in the address goes along on the same server."""
    target = url.join(link)
    return target.copy_with(userinfo=url.userinfo) if url.userinfo and _server(target) == _server(url) else target


def _body(request: Request, response: httpx.Response, earlier: int, deadline: float) -> bytes:
    """The unpacked content of an answer. `earlier` pages have taken so many bytes of the limit."""
    _check_size(request, earlier + int(response.headers.get("content-length", 0)))
    body = bytearray()
    for piece in response.iter_raw():
        body += piece
        _check_size(request, earlier + len(body))
        if time.monotonic() > deadline:
            raise TimeoutError
    encoding = response.headers.get("content-encoding", "").strip().lower()
    if encoding in ("gzip", "x-gzip", "deflate"):
        return _inflated(request, bytes(body), earlier)
    if encoding in ("br", "zstd"):
        raise ReobserveError(f"{request.label} is compressed with {encoding}. Only gzip and deflate are read.")
    # An answer that ends by closing the connection cannot be told from one that broke off, except by its end.
    framed = "content-length" in response.headers or "transfer-encoding" in response.headers
    is_text = body and b"\0" not in body
    if not framed and is_text and not body.endswith((b"\n", b"\r", b"]", b"}", b">")):
        raise _TransientError(f"{request.label} gave no length and ends in mid-line, so it may be cut off.")
    return bytes(body)


def _inflated(request: Request, packed: bytes, earlier: int) -> bytes:
    """Unpack gzip, zlib or bare deflate. httpx would accept a stream that lacks its end."""
    body = bytearray()
    wrapped = packed.startswith(b"\x1f\x8b") or int.from_bytes(packed[:2]) % 31 == 0
    while packed.strip(b"\0\r\n"):
        stream = zlib.decompressobj(32 + zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS)
        with suppress(zlib.error):
            body += stream.decompress(packed, request.max_bytes - earlier - len(body) + 1)
        _check_size(request, earlier + len(body))
        if not stream.eof:
            raise _TransientError(f"{request.label} was cut off or damaged within its compressed content.")
        packed = stream.unused_data
    return bytes(body)


def _post(client: httpx.Client, request: Request, body: str) -> None:
    headers = {"Content-Type": "application/json", **request.headers}
    with client.stream("POST", request.location, content=body.encode(), headers=headers) as response:
        _check_status(request, response, response.is_success)


def _check_status(request: Request, response: httpx.Response, good: bool) -> None:
    status = response.status_code
    if good:
        return
    if status == 407:
        raise ReobserveError(f"{request.label} cannot be reached: {_PROXY_LOGIN}.")
    if status < 500 and status not in _TRANSIENT_STATUSES:
        raise ReobserveError(f"{request.label} answered with HTTP status {status}.")
    asked = response.headers.get("retry-after", "").strip()
    rest = float(asked) if re.fullmatch(r"[0-9]+(\.[0-9]+)?", asked) else (_date(asked) or 0.0) - time.time()
    _retry_after[request.location] = time.monotonic() + min(rest, _LONGEST_RETRY_AFTER_SECONDS)
    raise _TransientError(f"{request.label} answered with HTTP status {status}.")


def _check_size(request: Request, size: int) -> None:
    if size > request.max_bytes:
        raise InputError(f"{request.label} is larger than max_megabytes = {request.max_bytes / 2**20:g}.")


def _date(header: str) -> float | None:
    with suppress(ValueError):
        return parsedate_to_datetime(header).timestamp() + 1  # The header drops the fraction of a second.
    return None
