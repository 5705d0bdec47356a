"""Fetching from a loopback server."""

import gzip
import json
import os
import socket
import ssl
import threading
import zlib

import httpx
import pytest
import trustme

from reobserve.analytics.errors import ReobserveError
from reobserve.ingest.telemetry import fetch as fetching
from reobserve.ingest.telemetry import routing
from reobserve.ingest.telemetry.feeds import read_feed
from reobserve.ingest.telemetry.fetch import Request, fetch, fetch_pages
from support.web import answer, serving


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setattr(fetching, "FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.setattr(fetching, "_retry_after", {})
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with serving() as running:
        yield running


def test_only_passing_failures_are_retried(site):
    answers = [answer("data\n"), answer("da", length=5), answer("", 503)]
    site.pages["/feed"] = lambda handler: answers.pop()(handler)
    assert fetch(Request(f"{site.url}/feed", "feed")).source.text == "data\n"
    with pytest.raises(ReobserveError, match="status 404"):
        fetch(Request(f"{site.url}/other", "feed"))
    assert len(site.requests) == 4


def test_headers_follow_a_redirect_only_on_the_same_server(site):
    with serving() as other:
        site.pages = {"/a": answer("", 302, Location="/b"), "/b": answer("", 302, Location=f"{other.url}/c")}
        other.pages["/c"] = "data\n"
        assert fetch(Request(f"{site.url}/a", "feed", {"X-Key": "secret"})).source.text == "data\n"
        assert [headers.get("X-Key") for _, headers in site.requests + other.requests] == ["secret", "secret", None]


@pytest.mark.parametrize(
    ("page", "message"),
    [
        (answer("a\n" * 600), "larger than"),
        (answer("a\n" * 600, length=False), "larger than"),
        (answer(gzip.compress(b"a\n" * 600), Content_Encoding="gzip"), "larger than"),
        (answer("", 302, Location="/feed"), "redirects more than"),
        (answer("part\n", 206), "status 206"),
    ],
)
def test_limits(site, page, message):
    site.pages["/feed"] = page
    with pytest.raises(ReobserveError, match=message):
        fetch(Request(f"{site.url}/feed", "feed", max_bytes=1000))


def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ReobserveError, match="not a regular file"):
        fetch(Request(str(tmp_path / "pipe"), "pipe"))


FIRST, SECOND = [{"sensor": "y1", "status": "working"}], [{"sensor": "y2", "status": "failed"}]


def statuses(url, **limits):
    pages = fetch_pages(Request(url, "feed", {"X-Key": "secret"}, **limits))
    return {report.sensor: report.status for report in read_feed([page.source for page in pages], 0)}


@pytest.mark.parametrize(
    "first",
    [
        lambda url: answer(json.dumps(FIRST), Link=f'<{url}/1>; rel="first", <{url}/2?page=2>; rel="next last"'),
        lambda url: answer("sensor,status\ny1,working\n", Link="<2>; rel=next"),
        lambda url: json.dumps({"@odata.context": url, "value": FIRST, "@odata.nextLink": f"{url}/2?$skiptoken=1"}),
        lambda url: json.dumps({"count": 2, "next": f"{url}/2", "previous": None, "results": FIRST}),
        lambda url: json.dumps({"data": FIRST, "_links": {"next": {"href": "/2"}}}),
        lambda url: json.dumps({"Items": FIRST, "Links": {"Next": f"{url}/2"}}),
        lambda url: json.dumps({"items": FIRST, "hasMore": True, "links": [{"rel": "next", "href": f"{url}/2"}]}),
        lambda url: json.dumps({"totalSize": 2, "done": False, "records": FIRST, "nextRecordsUrl": "/2"}),
        lambda url: json.dumps({"_embedded": {"things": FIRST}, "_links": {"next": {"href": "/2"}}}),
        lambda url: json.dumps({"d": {"results": FIRST, "__count": "2", "__next": f"{url}/2"}}),
        lambda url: json.dumps({"data": FIRST, "meta": {"pagination": {"total": 2, "links": {"next": "/2"}}}}),
        lambda url: answer(json.dumps(FIRST), Link='</2>; title="a=b, <c>; rel=last"; rel=next', X_Total_Count="2"),
        lambda url: answer(json.dumps(FIRST), Link='</1>; title="; rel=next"; rel=self, </2?a=1;b=2,3>; REL = "Next"'),
    ],
)
def test_a_failure_on_a_later_page_is_seen(site, first):
    last = json.dumps({"value": [], "next": None, "has_more": False, "limit": 1, "total": 2})
    site.pages = {"/1": first(site.url), "/2": answer(json.dumps(SECOND), Link="</3>; rel=next"), "/3": last}
    assert statuses(site.url.replace("//", "//me:pw@") + "/1") == {"y1": "working", "y2": "failed"}
    assert [(headers["X-Key"], headers["Authorization"]) for _, headers in site.requests] == [
        ("secret", "Basic bWU6cHc=")
    ] * 3
    with pytest.raises(ReobserveError, match="one page of several"):
        fetch(Request(f"{site.url}/1", "model"))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"has_more": True}, "gives no address"),
        ({"nextPageToken": "/abc"}, "gives no address"),
        ({"meta": {"page": 1, "total_pages": 2}}, "page 1 of 2"),
        ({"offset": 0, "limit": 1, "total": 2}, "1 of 2"),
        ({"number": 0, "size": 1, "totalElements": 2}, "1 of 2"),
        ({"page": {"size": 1, "totalPages": 2, "number": 0}}, "2 pages"),
        ({"meta": {"pagination": {"page": 1, "pageCount": 3}}}, "page 1 of 3"),
        ({"result_info": {"page": 1, "per_page": 1, "count": 1, "total_count": 2}}, "1 of 2"),
        ({"result_info": {"cursors": {"after": "abc"}}}, "after"),
        ({"cursor": "abc"}, "cursor"),
        ({"offset": "itr1/rec2"}, "offset"),
        ({"offset": 0, "limit": 1}, "a full page of 1"),
        ({"metadata": {"continue": "abc"}}, "continue"),
        ({"total": 40}, "1 of 40"),
        ({"@odata.count": 2}, "1 of 2"),
        ({"total": 0}, "a total of 0 but gave 1"),
        ({"total": 3, "next": "/2"}, "2 of 3"),
        ({"next": "/1"}, "in a circle"),
        ({"next": "/gone"}, "status 404"),
        ({"next": "/large"}, "larger than"),
        ({"next": "OTHER/2"}, "on another server"),
        ({"next": "/moved"}, "to another server"),
    ],
)
def test_more_that_cannot_be_followed_is_not_complete(site, more, message):
    with serving() as other:
        site.pages = {
            "/1": json.dumps({"data": FIRST, **more}).replace("OTHER", other.url),
            "/2": json.dumps(SECOND),
            "/large": json.dumps(SECOND).ljust(990),
            "/moved": answer("", 302, Location=other.url),
        }
        with pytest.raises(ReobserveError, match=message):
            statuses(f"{site.url}/1", max_bytes=1000)
        assert not other.requests


@pytest.mark.parametrize(
    "counts",
    [
        {"limit": 50, "total": 1},
        {"limit": 0, "total": 1},
        {"limit": 1, "total": 1, "cursor": "abc"},
        {"limit": 50, "offset": 0},
        {"cursor": "abc", "has_more": False},
        {"count": 1, "total": -1, "cursor": None, "offset": "+01:00", "metadata": {"continue": ""}},
    ],
)
def test_a_feed_that_is_whole_is_not_doubted(site, counts):
    site.pages["/1"] = json.dumps({"data": SECOND, **counts})
    assert statuses(f"{site.url}/1") == {"y2": "failed"}


@pytest.mark.parametrize("body", [json.dumps(FIRST), "sensor,status\r\ny1,working\r\n\r\n"])
@pytest.mark.parametrize(
    ("header", "form"), [("X_Total_Count", ""), ("Content_Range", "items 0-0/"), ("Content_Range", "0-0/")]
)
def test_a_total_in_a_header_is_held_against_the_rows(site, body, header, form):
    site.pages = {f"/{total}": answer(body, **{header: f"{form}{total}"}) for total in (1, 2)}
    assert statuses(f"{site.url}/1") == {"y1": "working"}
    for get in (fetch, fetch_pages):
        with pytest.raises(ReobserveError, match="1 of 2 rows"):
            get(Request(f"{site.url}/2", "feed"))


@pytest.mark.parametrize(("more", "message"), [({"total": 2}, "1 of 2 rows"), ({"next": "/2"}, "one page of several")])
def test_a_first_page_that_was_saved_to_a_file_is_not_whole(tmp_path, more, message):
    (tmp_path / "feed.json").write_text(json.dumps({"data": FIRST, **more}))
    with pytest.raises(ReobserveError, match=message):
        statuses(str(tmp_path / "feed.json"))


def test_an_address_keeps_its_semicolons(site):
    site.pages = {"/1": answer(json.dumps(FIRST), Link="</2;v=1?a=1;b=2>; rel=next"), "/2;v=1": json.dumps(SECOND)}
    assert statuses(f"{site.url}/1")["y2"] == "failed" and site.requests[-1][0] == "/2;v=1?a=1;b=2"


@pytest.mark.parametrize("retry_after", ["0", "60"])
def test_a_rate_limit_is_waited_out_at_the_page_that_met_it(site, retry_after):
    class Patient:
        def wait(self, seconds):
            pauses.append(seconds)

    def three_at_a_time(handler):
        page = int(handler.path.partition("=")[2])
        if len(site.requests) % 4 == 0 or page == refused:
            return answer("", 429, Retry_After=retry_after)(handler)
        link = {"Link": f"<?page={page + 1}>; rel=next"} if page < 14 else {}
        return answer(f"sensor,status\ny{page},working\n", **link)(handler)

    pauses, refused, site.pages["/feed"] = [], None, three_at_a_time
    request = Request(f"{site.url}/feed?page=1", "feed")
    pages = fetch_pages(request, Patient())
    assert [report.sensor for report in read_feed([page.source for page in pages], 0)] == [
        f"y{n}" for n in range(1, 15)
    ]
    assert len(site.requests) == 18 and pauses == pytest.approx([int(retry_after)] * 4, abs=5)
    fetching._retry_after.clear()
    refused = 2
    with pytest.raises(ReobserveError, match="status 429"):
        fetch_pages(request, Patient())


def test_endless_pages_end_with_the_time_and_a_sensor_may_be_called_next(site):
    site.pages["/1"] = lambda handler: answer(json.dumps(FIRST), Link=f"<?p={len(site.requests)}>; rel=next")(handler)
    with pytest.raises(ReobserveError, match="did not finish within"):
        statuses(f"{site.url}/1", timeout=0.3, retries=0)
    site.pages["/2"] = json.dumps({"next": "failed", "more": "working"})
    assert statuses(f"{site.url}/2") == {"next": "failed", "more": "working"}


@pytest.mark.parametrize(
    ("encoding", "pack"),
    [
        ("gzip", gzip.compress),
        ("gzip", lambda data: gzip.compress(data[:999]) + gzip.compress(data[999:])),
        ("deflate", zlib.compress),
        ("deflate", lambda data: zlib.compress(data, wbits=-15)),
    ],
)
def test_compressed_content_must_reach_its_end(site, encoding, pack):
    rows = b"".join(b"y%d,working\n" % row for row in range(20_000))
    site.pages["/feed"] = answer(packed := pack(rows), Content_Encoding=encoding)
    assert fetch(Request(f"{site.url}/feed", "feed")).source.data == rows
    for cut in (len(packed) * 3 // 4, -1):
        site.pages["/feed"] = answer(packed[:cut], Content_Encoding=encoding)
        with pytest.raises(ReobserveError, match="cut off"):
            fetch(Request(f"{site.url}/feed", "feed"))


def test_retry_after_is_obeyed_by_this_fetch_and_the_next(site):
    class Stopped:
        def wait(self, seconds):
            pauses.append(seconds)
            return True

    pauses = []
    site.pages = {
        "/soon": answer("", 429, Retry_After="20"),
        "/late": answer("", 503, Retry_After="Fri, 31 Dec 2100 23:59:59 GMT"),
    }
    for path in site.pages:
        for message in ("HTTP status", "left alone"):
            with pytest.raises(ReobserveError, match=message):
                fetch(Request(site.url + path, "feed"), Stopped())
    assert len(site.requests) == 2 and pauses == [pytest.approx(15, abs=5)]


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_that_wants_a_login_is_named(site, monkeypatch, scheme):
    url = f"{site.url.replace('http', scheme)}/feed"
    with serving() as proxy:
        proxy.pages = dict.fromkeys((url, site.url.removeprefix("http://")), answer("", 407))
        monkeypatch.setenv(f"{scheme}_proxy", proxy.url)
        with pytest.raises(ReobserveError, match="the proxy wants a login"):
            fetch(Request(url, "feed"))


@pytest.mark.parametrize(
    ("no_proxy", "url", "direct"),
    [
        ("10.0.0.0/8", "http://10.1.2.3", True),
        ("10.0.0.0/8", "http://11.1.2.3", False),
        ("fd00::/8, ::1", "http://[fd00::7]:81", True),
        ("fd00::/8,[::1]:81", "http://[::1]:81", True),
        ("fd00::/8", "http://plant.example", False),
        (".Example", "https://plant.example", True),
        ("plant.example", "https://myplant.example", False),
        ("plant.example:443", "https://plant.example", True),
        ("plant.example:81", "https://plant.example", False),
        ("*", "https://plant.example", True),
    ],
)
def test_no_proxy(site, monkeypatch, no_proxy, url, direct):
    monkeypatch.setenv("ALL_PROXY", site.url)
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert routing.proxy_for(httpx.URL(url)) == (None if direct else site.url)


def test_a_socks_proxy_is_used_and_passed_by(site, monkeypatch):
    def socks(listener):  # RFC 1928, with no login. It answers in the server's place.
        with listener.accept()[0] as client:
            for reply in (b"\5\0", b"\5\0\0\1" + bytes(6), b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsocks\n"):
                client.recv(4096)
                client.sendall(reply)

    site.pages["/feed"], request = "direct\n", Request(f"{site.url}/feed", "feed", retries=0)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=socks, args=(listener,), daemon=True).start()
        monkeypatch.setenv("ALL_PROXY", f"socks5://127.0.0.1:{listener.getsockname()[1]}")
        assert fetch(request).source.text == "socks\n"
        monkeypatch.setenv("NO_PROXY", "fd00::/8,127.0.0.0/8")
        assert fetch(request).source.text == "direct\n"


def test_an_authority_in_the_systems_store_is_trusted(site, monkeypatch, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "store.pem")
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(routing, "_shared_context", routing._shared_context.__wrapped__)
    with serving(authority) as secure:
        secure.pages["/feed"], request = "data\n", Request(f"{secure.url}/feed", "feed", retries=0)
        with pytest.raises(ReobserveError, match="certificate is not trusted"):
            fetch(request)
        # This is where OpenSSL loads the system's store.
        monkeypatch.setattr(
            ssl.SSLContext, "set_default_verify_paths", lambda self: self.load_verify_locations(tmp_path / "store.pem")
        )
        assert fetch(request).source.text == "data\n"


def test_a_missing_file_of_authorities_is_named(site, monkeypatch, tmp_path):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    with pytest.raises(ReobserveError, match="SSL_CERT_FILE"):
        fetch(Request(f"{site.url}/feed", "feed", retries=0))
