"""Commands on files, which need no database."""

import re
import subprocess
import sys

import pandas as pd
import pytest
import typer

import reobserve
from reobserve.cli.main import app
from support.command import COMMAND, PAPER, answer, run


def commands(group, path=()):
    yield path
    for name, command in getattr(group, "commands", {}).items():
        yield from commands(command, (*path, name))


@pytest.mark.parametrize("path", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_every_help_has_an_example_of_its_own_options(path):
    text = run(*path, "--help").out
    example = re.search(r"Example:\n +reobserve (.*)", text)[1]
    assert example.startswith(" ".join(path))
    for flag in re.findall(r" (--?[a-z-]+)", example) if len(path) > (path == ("db",)) else ():
        assert text.count(flag) > 1


@pytest.mark.parametrize(
    ("arguments", "compute"),
    [
        (["analyze"], reobserve.analyze),
        (["recover", "--fail", "beta1"], lambda system: reobserve.recover(system, failed=["beta1"])),
        (
            ["recover", "--offline", "alpha", "--cost", "x9=2.5", "--forbid", "x10", "--reuse-sites"],
            lambda s: reobserve.recover(s, offline=["alpha"], costs={"x9": 2.5}, forbidden=["x10"], reuse_sites=True),
        ),
        (["place", "--robust"], lambda system: reobserve.place(system, robust=True)),
        (["failures"], reobserve.single_failures),
        (["traffic", "--target", "1.2"], lambda system: reobserve.plan_traffic(system, 1.2)),
        (
            ["simulate", "--gain", "one-step", "--steps", "20", "--trials", "9", "--seed", "4", "--fail", "beta2"],
            lambda system: reobserve.simulate(system, gain="one-step", steps=20, trials=9, seed=4, failed=["beta2"]),
        ),
        (["estimate", PAPER / "readings.csv"], lambda system: reobserve.estimate(system, PAPER / "readings.csv")),
    ],
)
def test_json_is_the_librarys_result_and_people_get_the_verdict_first(arguments, compute):
    name, *options = arguments
    assert answer(name, PAPER, *options) == compute(reobserve.load(PAPER)).to_dict()
    assert run(name, PAPER, *options).out.startswith("paper: ")


def test_the_keys_that_scripts_rely_on():
    analysis, recovery = answer("analyze", PAPER), answer("recover", PAPER, "--fail", "beta1")
    counts = [analysis[key] for key in ("states", "edges", "unmatched", "sccs", "parent_sccs", "minimum_sensors")]
    assert counts == [10, 16, 1, 3, 2, 3]
    assert (analysis["observable"], analysis["distributed_observable"], analysis["lost_states"]) == (True, True, [])
    assert [[s[key] for key in ("name", "status", "alpha", "beta", "critical")] for s in analysis["sensors"]] == [
        ["alpha", "working", True, False, True],
        ["beta1", "working", False, True, True],
        ["beta2", "working", False, True, True],
    ]
    assert (recovery["observable"], recovery["lost_states"]) == (False, ["x1", "x2", "x3"])
    assert [(o["state"], o["same_site"], o["detectable"], o["error"] > 0) for o in recovery["options"]] == [
        ("x1", False, True, True),
        ("x3", False, True, True),
        ("x2", True, True, True),
    ]
    assert (recovery["plan"]["add"], recovery["plan"]["cost"]) == (["x1"], 1)
    assert answer("recover", PAPER, "--fail", "beta1", *(f"--forbid=x{k}" for k in (1, 2, 3)))["plan"] is None
    placement = answer("place", PAPER / "edges.csv")
    assert len(placement["plan"]["add"]) == 3 and placement["proven_minimal"]
    simulation = answer("simulate", PAPER, "--steps", "7", "--trials", "5")
    assert simulation["stable"] and simulation["spectral_radius"] < 1
    assert simulation["steady_mse"] > simulation["central_mse"] > 0
    assert {(len(simulation[key]), len(simulation[key][0])) for key in ("expected_mse", "simulated_mse")} == {(7, 3)}


def test_only_check_turns_a_loss_into_an_exit_code():
    assert "not observable" in run("analyze", PAPER / "edges.csv").out
    assert not answer("analyze", PAPER / "edges.csv", "--check", code=3)["observable"]
    assert "Add a sensor on x1" in run("recover", PAPER, "--fail", "beta1", "--check", code=3).out
    assert answer("analyze", PAPER / "edges.csv", "--sensors", PAPER / "sensors.csv", "--check")["observable"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["analyze", "missing.csv"], "missing.csv"),
        (["recover", PAPER, "--fail", "Beta1"], "Did you mean 'beta1'"),
        (["recover", PAPER, "--cost", "x1"], "is not STATE=COST"),
        (["recover", PAPER, "--cost", "x1=-2"], "cost of state 'x1' is -2"),
        (["recover", PAPER, "--apply"], "--apply needs a stored system"),
        (["recover", PAPER, "--fail", "beta1", "--choose", "x9"], "The best options are x1"),
        (["analyze", "plant", "--sensors", "s.csv"], "--sensors says how to read a file"),
        (["simulate", PAPER, "--plot", "run.bmp"], "a plot is written as"),
        (["simulate", PAPER, "--output", "run.doc"], "a table is written as"),
        (["simulate", PAPER, "--gain", "h3"], "Did you mean 'h2'"),
        (["serve", "--host", "0.0.0.0"], "REOBSERVE_PASSWORD"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(arguments, cause, monkeypatch):
    monkeypatch.delenv("REOBSERVE_PASSWORD", raising=False)
    outcome = run(*arguments, code=2)
    assert outcome.out == "" and outcome.err.count("\n") == 1 and cause in outcome.err


def test_names_stay_text_in_a_terminal(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\n[red]a[/red],b\x1b[2J\nb\x1b[2J,[red]a[/red]\n")
    (tmp_path / "sensors.csv").write_text("sensor,state\n:smile:,[red]a[/red]\n")
    out = run("recover", tmp_path / "edges.csv", "--sensors", tmp_path / "sensors.csv", "--fail", ":smile:").out
    assert "\n[red]a[/red] " in out and ":smile:" in out and "b\\x1b[2J" in out and "\x1b" not in out


def test_a_run_is_drawn_and_exported(tmp_path):
    run("simulate", PAPER, "--steps", "12", "--trials", "5", "--plot", tmp_path / "r.png", "-o", tmp_path / "r.csv")
    run("simulate", PAPER, "--steps", "12", "--trials", "5", "-o", tmp_path / "r.xlsx")
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    sheets = pd.read_excel(tmp_path / "r.xlsx", sheet_name=None)
    files = [pd.read_csv(tmp_path / name) for name in ("r.csv", "r-phases.csv", "r-states.csv")]
    assert list(map(len, files)) == list(map(len, sheets.values())) == [36, 1, 10]


def test_readings_in_a_dataframe_equal_the_file():
    system, file = reobserve.load(PAPER), PAPER / "readings.csv"
    expected = reobserve.estimate(system, file).values
    for frame in (pd.read_csv(file, comment="#"), pd.read_csv(file, comment="#", index_col=0)):
        assert reobserve.estimate(system, frame).values == pytest.approx(expected)


@pytest.mark.parametrize(
    "command",
    [
        ("analyze", PAPER),
        ("recover", PAPER.parent / "town", "--fail", "CL-8"),
        ("place", "matpower:case300", "--within", "1", "--budget", "1"),
    ],
)
def test_a_small_file_loads_no_heavy_library(command):
    script = (
        "import sys, atexit; atexit.register(lambda: print(*sys.modules)); from reobserve.cli.main import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", script, *command], capture_output=True, text=True, check=True)
    # SciPy's graph routines, which find a grid's islands, bring its linear algebra with them.
    heavy = {"numba", "pandas", "neo4j", "networkx", "pyarrow", *["scipy.linalg"] * (command[0] != "place")}
    assert not heavy & set(done.stdout.split())


def test_a_plan_of_two_sensors_says_when_mending_one_would_do(tmp_path):
    (tmp_path / "e.csv").write_text("source,target\na,b\nb,c\nc,b\n")
    (tmp_path / "s.csv").write_text("sensor,state\ny,c\n")
    out = run("recover", tmp_path / "e.csv", "--sensors", tmp_path / "s.csv", "--fail", "y").out
    assert "Add a sensor on a" in out and "Add a sensor on b" in out and "Or mend the sensor on c" in out


def test_a_reader_that_leaves_early_causes_no_traceback():
    with subprocess.Popen([COMMAND, "analyze", PAPER], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"Error" not in process.stderr.read()


def test_the_library_takes_costs_as_a_series_and_says_what_a_name_is_not():
    recovery = reobserve.recover(reobserve.load(PAPER), ["beta1"], costs=pd.Series({"x1": 2.5, "x3": 2}))
    assert (recovery.plan.add, recovery.plan.cost) == (("x3",), 2)
    for call in (reobserve.analyze, reobserve.recover):
        with pytest.raises(reobserve.InputError, match=r"load\(file\) or pull\(name\)"):
            call("paper")


def test_with_no_repair_the_fewest_states_to_allow_are_named():
    forbidden = [word for state in ("x1", "x2", "x3", "x4") for word in ("--forbid", state)]
    found = answer("recover", PAPER, "--fail", "beta1", "--fail", "beta2", *forbidden)
    assert found["plan"] is None and found["warnings"] == ["A repair exists if a sensor is allowed on x1."]


def test_accuracy_says_when_it_writes_no_file(tmp_path):
    (tmp_path / "e.csv").write_text("source,target\na,b\n")
    assert "was not written" in run("accuracy", tmp_path / "e.csv", "--output", tmp_path / "out.csv").err
