import pytest

from reobserve import load
from support.command import run


@pytest.mark.parametrize("source", ["epanet:Net1", "epanet:Net3", "matpower:case39"])
def test_routine_lines_are_folded_and_verbose_gives_them_all(source):
    system, short, full = load(source), run("analyze", source), run("analyze", source, "--verbose")
    assert all(line in full.out for line in system.assumptions) and all(line in full.err for line in system.notes)
    assert not any(line in short.out for line in system.assumptions) and "noise. --verbose gives" in short.out
    assert short.err.count("Read:") <= 2 and short.out.splitlines()[0] == full.out.splitlines()[0]


def test_what_could_change_the_answer_stays_in_sight(field):
    water = run("analyze", field / "water/disconnected.inp").err
    assert all(words in water for words in ("single snapshot", "node C is cut off", "priority there is 0"))
    assert "the model is unstable" in run("analyze", "matpower:case300").err
    assert "'plant' influences 'a'" in run("analyze", field / "water/partial.csv").err
    assert "No time base was given" in run("recover", field / "models/no_ts_carts.mat", "--fail", "y1").out
