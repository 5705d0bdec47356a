"""A repair that wins back only a part, and a plan that is more than the repair."""

import os
import subprocess

import pytest

from support.command import COMMAND, answer, run


@pytest.fixture
def mains(db, tmp_path):
    """A main whose only sensor has failed, and two spurs that never had one."""
    (tmp_path / "mains.csv").write_text("source,target\nplant,a\na,b\nb,c\nc,d\nplant,spur1\nplant,spur2\n")
    (tmp_path / "probes.csv").write_text("sensor,state\nS1,d\n")
    source = tmp_path / "mains.csv", "--sensors", tmp_path / "probes.csv"
    run("ingest", *source)
    run("sensor", "mains", "S1", "--status", "failed")
    return source


def at_a_terminal(reply, *arguments):
    typed, terminal = os.openpty()
    os.write(typed, reply.encode())
    try:
        command = [COMMAND, "recover", "mains", *arguments]
        return subprocess.run(command, stdin=terminal, stdout=terminal, stderr=subprocess.PIPE, text=True, timeout=120)
    finally:
        os.close(typed)
        os.close(terminal)


def test_a_terminal_is_asked_before_more_than_the_repair_is_stored(mains):
    def sensors():
        return answer("systems")[0]["sensors"]

    refused = at_a_terminal("n\n", "--apply")
    assert "The repair is 1 sensor" in refused.stderr and "with 3 sensors" in refused.stderr
    assert (refused.returncode, sensors()) == (1, 1)
    assert "Store that plan?" not in at_a_terminal("", "--restore", "--apply").stderr and sensors() == 2
    assert at_a_terminal("y\n", "--apply").returncode == 0 and sensors() == 4


def test_a_script_is_not_asked(mains):
    assert run("recover", "mains", "--apply").err == "" and answer("systems")[0]["sensors"] == 4
