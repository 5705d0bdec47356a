"""Record what a release answers, exports and stores. The tests in tests/release hold later code to it.

Run it once, with the release's own code and an empty REOBSERVE_HOME: `python -P release.py FOLDER`. What it writes
is never edited or recorded again. It uses only the command, the public API and the Neo4j driver. The commands below are
those of the newest release; each recording holds its own.
"""

import dataclasses
import inspect
import io
import json
import os
import shlex
import shutil
import socket
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import neo4j
import typer

import reobserve
from reobserve.cli.main import app, main

INPUTS = Path(__file__).parent.parent / "release" / "inputs"

ON_FILES = """
analyze paper
analyze paper --contraction x7
recover paper --fail beta1
recover paper --fail beta2
recover paper --fail alpha
recover paper --offline beta1 --reuse-sites
recover paper --fail beta1 --fail beta2 --cost x1=2.5 --forbid x4
failures paper
place paper --robust
traffic paper --target 1.1
simulate paper --fail beta2 --repair --steps 12 --trials 20
estimate paper paper/readings.csv
place loop.csv
analyze loop.csv --sensors loop-sensors.csv
recover loop.csv --sensors loop-sensors.csv --fail TT-2
simulate loop.toml --steps 6 --trials 20
analyze matpower:case39 --inertia 4
accuracy paper --fail beta2
failures paper --accuracy
place paper --objective accuracy --budget 2
simulate paper --fail beta1 --restore --steps 8 --trials 10 --gain local
analyze line
recover line --fail RTU-A
recover line --fail RTU-A --within none --forbid c
recover line --fail RTU-A --choose b
failures line
place line --budget 2
place line --cover 0.9
place line --robust
recover matpower:case14 --sensors pmus.csv --within 1 --fail PMU-6
fit healthy.csv fitted --input heater
estimate fitted later.csv
"""
ON_A_DATABASE = """
ingest paper --system plant
query 'MATCH (s:System) RETURN s.name, s.observable'
query 'MATCH (:System {name: $s})-->(y:Critical)-[:MEASURES]->(x) RETURN y.name, x.scc ORDER BY y.name' --param s=plant
sensor plant beta2 --status failed
recover plant --apply
analyze plant --check
events plant
sensor plant beta2 --status working
retire plant NEW
ingest loop.toml
export loop loop.xlsx
sync sync.toml --dry-run
sync sync.toml
systems
db prune --days 30 --keep 100
remove loop --yes
ingest line --system pipeline
set pipeline --within 3
sensor pipeline RTU-A --status failed
recover pipeline --restore --apply
analyze pipeline --strict
accuracy plant
events pipeline
"""
ON_THE_BACKUP = """
systems
events plant
runs plant
analyze plant
recover plant
analyze loop
sync sync.toml
events plant
analyze pipeline
recover pipeline
analyze water
recover water
failures water
estimate fitted later.csv
"""
METHODS = ("from_matrices", "with_status", "with_priority")
EXPORTS = ("tables", "system.xlsx", "system.graphml", "system.mtx")
# Some of these names mean something to later releases.
ANALYSTS_EDIT = """
MATCH (s:System {name: 'plant'})-[:HAS_STATE]->(x {name: 'x1'})-[r:INFLUENCES]->({name: 'x2'}),
      (s)-[:HAS_SENSOR]->(y {name: 'beta1'})
SET x.owner = 'north', x:Audited, x.island = 'Wight', y.type = 'PT100', r.delays = 'long', s.leak = 'none so far',
    s.still_lost = 'keys'
CREATE (s)-[:HAS_BALANCE {year: 2}]->(:Balance {name: 'books'})
"""


def answer(command):
    """The exit code and the JSON of a command."""
    out = io.StringIO()
    try:
        with redirect_stdout(out):
            main([*shlex.split(command), "--json"])
    except SystemExit as ended:
        return {"command": command, "code": ended.code, "answer": json.loads(out.getvalue())}
    raise AssertionError(command)


def answers(commands):
    found, new = [], ""
    for command in commands.strip().splitlines():
        found.append(answer(command.replace("NEW", new)))
        if command.endswith("plant --apply"):
            new = found[-1]["answer"]["plan"]["sensors"][0]["name"]
    return found


def parameters(function):
    def default(value):
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "some"

    return [
        [each.name, each.kind.name, None if each.default is each.empty else default(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def interface():
    """The signatures, the classes that the public calls give back, and each command's arguments and flags."""
    system = reobserve.load(INPUTS / "paper")
    recovery, classes = reobserve.recover(system, ["beta2"]), {}

    def visit(path, value):
        if isinstance(value, tuple) and value:
            visit(f"{path}[0]", value[0])
        elif dataclasses.is_dataclass(value) and type(value) not in classes:
            fields = [each.name for each in dataclasses.fields(value) if not each.name.startswith("_")]
            members = sorted(name for name in dir(value) if not name.startswith("_") and name not in fields)
            classes[type(value)] = path, {"fields": fields, "members": members}
            for name in fields:
                visit(f"{path}.{name}", getattr(value, name))

    for name, value in results(system, recovery).items():
        visit(name, value)
    functions = {name: getattr(reobserve, name) for name in reobserve.__all__ if not name.endswith("Error")}
    functions |= {f"System.{name}": getattr(reobserve.System, name) for name in METHODS}
    return {
        "signatures": {name: parameters(function) for name, function in functions.items()},
        "classes": dict(classes.values()),
        "commands": commands(),
    }


def results(system, recovery):
    return {
        "system": system,
        "analyze": reobserve.analyze(system),
        "recover": recovery,
        "place": reobserve.place(system),
        "single_failures": reobserve.single_failures(system),
        "plan_traffic": reobserve.plan_traffic(system, gain="local"),
        "simulate": reobserve.simulate(system, gain="local", steps=4, trials=2),
        "estimate": reobserve.estimate(system, INPUTS / "paper" / "readings.csv", gain="local"),
        "accuracy": reobserve.accuracy(system, failed=["beta2"]),
        "fit": reobserve.fit(INPUTS / "healthy.csv", inputs=["heater"]),
        "to_tables": reobserve.to_tables(system),
    }


def commands():
    group = typer.main.get_command(app)
    every = {**group.commands, **{f"db {name}": each for name, each in group.commands["db"].commands.items()}}
    return {
        name: [flag for each in command.params for flag in (*each.opts, *each.secondary_opts) if flag[0] == "-"]
        for name, command in every.items()
    }


def stored(folder):
    """A backup with statuses, an applied plan, events, a finished and a queued run, and an analyst's additions."""
    answers("""
ingest paper --system plant
ingest loop.toml
ingest line --system pipeline
sensor pipeline RTU-A --status failed
ingest wntr:Net3 --sensors chlorine.csv --system water --within 6h --priority demand
sensor water CL-2 --status failed
fit healthy.csv model --input heater
ingest model --system fitted
sync sync.toml
sensor plant beta2 --status failed
recover plant --apply
sensor plant beta2 --status offline
simulate plant --steps 5 --trials 4 --queue""")
    work()
    queued = answer("simulate plant --steps 6 --trials 4 --seed 1 --queue")["answer"]["id"]
    server = answer("db status")["answer"]
    login = server["username"], Path(server["password_file"]).read_text().strip()
    with neo4j.GraphDatabase.driver(server["uri"], auth=login) as driver:
        assert driver.execute_query(ANALYSTS_EDIT).summary.counters.nodes_created == 1
    answer(f"db backup {folder / 'backup.zip'}")
    for name in EXPORTS:
        answer(f"export plant {folder / 'exports' / name}")
    for name in ("pipeline", "water", "fitted"):
        answer(f"export {name} {folder / 'exports' / name}")
    found = answers(ON_THE_BACKUP)
    finished = [run["id"] for run in found[2]["answer"] if run["id"] != queued]
    found += answers(f"runs plant --show {finished[0]}")
    work()
    return {"answers": found, "computed": answer(f"runs plant --show {queued}")}


def work():
    try:
        main(["worker", "--until-idle"])
    except SystemExit as ended:
        assert not ended.code


def record(folder):
    def write(name, value):
        lines = value if isinstance(value, list) else None
        text = "[\n" + ",\n".join(map(json.dumps, lines)) + "\n]" if lines else json.dumps(value)
        (folder / name).write_text(text + "\n")

    os.environ["LOGNAME"], socket.gethostname = "operator", lambda: "host"
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, chdir(shutil.copytree(INPUTS, Path(scratch, "inputs"))):
        write("interface.json", interface())
        write("files.json", answers(ON_FILES))
        write("backup.json", stored(folder))
        answer("db stop")
        shutil.rmtree(Path(os.environ["REOBSERVE_HOME"]))
        write("database.json", answers(ON_A_DATABASE))
        answer("db stop")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
