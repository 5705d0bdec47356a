import doctest
import importlib

import pytest

from support.command import ROOT

SOURCES = [file for folder in ("analytics", "ingest", "store", "workflows") for file in (ROOT / folder).rglob("*.py")]
MODULES = sorted(".".join(f.relative_to(ROOT).with_suffix("").parts) for f in SOURCES if ">>> " in f.read_text())


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_in_docstrings_hold(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"reobserve.{module}"))
    assert attempted and not failed
