"""What other platforms and versions need, as far as it can be seen from this one."""

import ast
import os
import re
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from reobserve.workflows.jobs.run_process import RunProcess
from support.command import ROOT
from support.neo4j import eventually

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def required(lines):
    return {each.name: each for each in map(Requirement, lines)}


@pytest.mark.parametrize(
    ("python", "machine", "has_wheel"),
    [("3.13", "x86_64", True), ("3.13", "aarch64", False), ("3.14", "x86_64", False)],
)
def test_wntr_is_asked_for_only_where_it_has_a_wheel(python, machine, has_wheel):
    marker = required(PROJECT["optional-dependencies"]["water"])["wntr"].marker
    assert (
        marker.evaluate({"python_version": python, "sys_platform": "linux", "platform_machine": machine}) == has_wheel
    )


def test_versions_with_known_faults_and_tools_for_tests_are_not_installed():
    needed = required(PROJECT["dependencies"])
    assert "3.11.0" not in needed["apscheduler"].specifier and "0.16.0" not in needed["typer"].specifier
    assert "threadpoolctl" not in needed


def test_no_statement_uses_the_deprecated_id():
    for path in (ROOT / "store").rglob("*.py"):
        texts = (node.value for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Constant))
        assert not [text for text in texts if isinstance(text, str) and re.search(r"\bid\(\w+\)", text)], path


@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
def test_a_runs_process_takes_its_pipe_off_standard_input():
    """On Windows, importing NumPy hangs while a thread reads a pipe there."""
    child = RunProcess()
    try:
        eventually(lambda: Path(f"/proc/{child._process.pid}/fd/0").readlink() == Path(os.devnull))
    finally:
        child.close()
