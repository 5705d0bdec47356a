"""The manual's three lines for a new field, setting and option are all that it takes, tried on a copy of the source."""

import os
import re
import shutil
import subprocess
import sys

from support.command import ROOT

TRIAL = """
import reobserve
from reobserve.store.jobs.snapshot import pack, unpack
from reobserve.workflows.database import connect
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from support.command import answer
from support.neo4j import rows
from support.schema_page import schema_markdown

def values(system):
    return system.attributes.depth.tolist(), system.horizon

assert values(reobserve.load("edges.csv")) == ([0, 0], None)
assert values(reobserve.load("edges.csv", states="states.csv", horizon=5)) == ([0, 2.5], 5)
answer("ingest", "edges.csv", "--states", "states.csv", "--horizon", "2h", "--system", "trial")
query = "MATCH (s:System)-->(x:State {name: 'b'}) RETURN x.depth AS depth, s.horizon AS horizon"
assert reobserve.query(query) == [{"depth": 2.5, "horizon": 7200}] and "`depth`" in schema_markdown()
whole = reobserve.py2neo_graph().run("MATCH p = (:System)-->(:State)-->() RETURN p").to_subgraph()
back = [reobserve.pull("trial"), unpack(pack(reobserve.pull("trial")))[0], reobserve.from_py2neo(whole)]
for file in ("folder", "trial.xlsx", "trial.graphml", "trial.mtx"):
    answer("export", "trial", file)
    back.append(reobserve.load(file))
assert [values(system) for system in back] == [([0, 2.5], 7200)] * 7
with connect() as db:
    rows(db, "MATCH (x:State {name: 'a'}) SET x.depth = 1")
    answer("set", "trial", "--horizon", "3")
    assert [event["kind"] for event in answer("events", "trial")] == ["setting", "edit", "ingest"]
    assert sync_once(db, read_config("sync.toml")).ok
assert "1 state changed (a); settings" in answer("events", "trial")[0]["summary"]
assert values(reobserve.pull("trial")) == ([0, 2.5], 60)
"""
FILES = {
    "edges.csv": "source,target\na,b\n",
    "states.csv": "State,Depth (m)\nb,2.5\n",
    "sync.toml": '[[system]]\nname = "trial"\nmodel = {source = "edges.csv", states = "states.csv", horizon = "1min"}',
}


def test_a_field_takes_one_file_and_a_setting_two(db, tmp_path):
    copy = tmp_path / "source" / "reobserve"
    for part in ("analytics", "cli", "dashboard", "ingest", "store", "workflows"):
        shutil.copytree(ROOT / part, copy / part)
    for module in ROOT.glob("*.py"):
        shutil.copy(module, copy)
    lines = re.search(r"```text\n(depth: .*?)\n```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)[1]
    classes = {"analytics/model/parts.py": "StateAttributes", "analytics/model/system.py": "System"}
    for line, (file, name) in zip(
        lines.splitlines(), (classes | {"ingest/options.py": "ReadOptions"}).items(), strict=True
    ):
        before_methods = rf"(?s)(\nclass {name}:.*?\n)(\n    (?:def |@))"
        (copy / file).write_text(re.sub(before_methods, rf"\1    {line}\n\2", (copy / file).read_text(), count=1))
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(copy.parent), str(ROOT / "tests")])}
    done = subprocess.run([sys.executable, "-c", TRIAL], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
