"""Fetching from a loopback server."""

import gzip
import os

import pytest

from reobserve.analytics.errors import ReobserveError
from reobserve.ingest.telemetry import fetch as fetching
from reobserve.ingest.telemetry.fetch import Request, fetch
from support.web import answer, serving


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setattr(fetching, "FIRST_PAUSE_SECONDS", 0.001)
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
