"""Nothing is lost by accident when a model is stored under a name in use."""

import io
import sys

import pytest

import reobserve
from support.command import PAPER, answer, run


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def other(db, tmp_path):
    run("ingest", PAPER)
    (tmp_path / "other.csv").write_text("source,target\na,b\n")
    return tmp_path / "other.csv"


def test_a_terminal_is_asked_about_a_very_different_model_only(other, monkeypatch):
    for reply, arguments, code, states in (
        ("", (PAPER, "--dt", "2"), 0, 10),
        ("n\n", (PAPER, "--reverse"), 1, 10),
        ("n\n", (other,), 1, 10),
        ("y\n", (other,), 0, 2),
        ("", (PAPER, "--yes"), 0, 10),
    ):
        monkeypatch.setattr(sys, "stdin", Terminal(reply))
        outcome = run("ingest", *arguments, "--system", "paper", code=code)
        assert ("is very different from the stored 'paper'" in outcome.err) == bool(reply)
        assert answer("systems")[0]["states"] == states


def test_a_script_is_never_asked(other):
    assert len(answer("ingest", other, "--system", "paper")["changes"]["states_removed"]) == 10


def test_a_down_sensor_that_may_have_been_renamed_is_pointed_out(db, tmp_path):
    (tmp_path / "sensors.csv").write_text("sensor,state\nold,x1\n")
    reobserve.push(reobserve.load(PAPER / "edges.csv", sensors=tmp_path / "sensors.csv"), "plant")
    assert reobserve.set_status("plant", "old", "failed").sensors.status.tolist() == ["failed"]
    (tmp_path / "sensors.csv").write_text("sensor,state\nnew,x1\nfar,x2\n")
    changes = answer("ingest", PAPER / "edges.csv", "--sensors", tmp_path / "sensors.csv", "--system", "plant")[
        "changes"
    ]
    assert changes["renamed_while_down"] == [{"old": "old", "new": "new"}]
    assert "old was down, and new in its place counts as working" in answer("events", "plant")[0]["summary"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: reobserve.push("paper"), "push takes a System"),
        (lambda: reobserve.push(reobserve.load(PAPER), " "), "cannot name a system"),
        (lambda: reobserve.set_status(reobserve.load(PAPER), ["alpha"], "failed"), "name is text, not System"),
        (lambda: reobserve.set_status("paper", ["alpha", "beta"], "failed"), "'beta' is not in the model"),
        (lambda: reobserve.set_status("paper", ["alpha"], "broken"), "not working, failed or offline"),
    ],
)
def test_the_library_refuses_bad_writes_whole(other, call, message):
    with pytest.raises(reobserve.InputError, match=message):
        call()
    assert answer("systems")[0]["revision"] == 1
