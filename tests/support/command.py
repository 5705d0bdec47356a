"""The `reobserve` command, run in this process."""

import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import pytest

from reobserve.cli.main import main

ROOT = Path(__file__).parent.parent.parent
PAPER = ROOT / "examples" / "paper"
COMMAND = Path(sys.executable).with_name("reobserve")


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str


def run(*arguments, code=0):
    """Run a command that must end with this exit code, or with any if it is None."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    assert code in (None, ended.value.code), f"{arguments} exited with {ended.value.code}: {err.getvalue()}"
    return Outcome(ended.value.code, out.getvalue(), err.getvalue())


def answer(*arguments, code=0):
    """The one strict JSON value that a command prints."""
    return json.loads(run(*arguments, "--json", code=code).out, parse_constant=pytest.fail)
