"""The declared fields and options, from files to a System and back."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import reobserve
from reobserve import InputError
from reobserve.ingest.formats.graph import edge_table
from support.command import answer, run
from support.stored import plain, random_system


@pytest.fixture
def load(tmp_path):
    def load(edges="source,target\na,b\nb,c\n", **options):
        for name, text in {"edges": edges, **options}.items():
            if isinstance(text, str) and "\n" in text:
                options[name] = tmp_path / f"{name}.csv"
                options[name].write_text(text)
        return reobserve.load(options.pop("edges"), **options)

    return load


@pytest.mark.parametrize("bulk", [False, True])
@pytest.mark.parametrize(
    ("edges", "delays"),
    [
        ("source,target,delay\na,b,5\na,b,3\nb,c,\n", [3, 1]),
        ("source,target,Travel time (h)\na,b,0.5\nb,c,0\n", [1800, 0]),
        ("source;target;Delay [min]\na;b;1,5\nb;c;2 h\n", [90, 7200]),
        ("source,target,weight,delay\na,b,0,0\na,b,1,4\nb,c,1,2\n", [4, 2]),
    ],
)
def test_delays(load, monkeypatch, bulk, edges, delays):
    monkeypatch.setattr(edge_table, "BULK_FROM_BYTES", 0 if bulk else 10**9)
    assert load(edges).graph.delay.tolist() == delays


def test_a_unit_that_is_not_converted_is_named(load):
    assert "the delays are left in 'weeks'" in " ".join(load("source,target,Delay (weeks)\na,b,2\n").notes)
    assert len(load("source,target,Delay (h)\na,b,2\n").notes) == len(load("source,target,delay\na,b,2\n").notes) == 1


def test_delays_follow_reversed_and_undirected_edges(load):
    assert load("source,target,delay\na,c,1\nb,a,2\n", reverse=True).graph.delay.tolist() == [1, 2]
    assert reobserve.load(nx.Graph([("a", "b", {"delay": "2min"})])).graph.delay.tolist() == [120, 120]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": "sensor,state,noise\ny,a,low\n"}, "line 2: the noise 'low' is not a number"),
        ({"sensors": "sensor,state,noise\ny,a,1\ny,b,2\n"}, "line 3: 'y' has another noise"),
        ({"inputs": "input,state\nu,d\n"}, "line 2: state 'd' is not in the model"),
        ({"correlations": "state,other,correlation\na,b,2\n"}, "line 2: the correlation is 2, but must be from"),
        ({"correlations": "state,other,correlation\na,b,0.5\nb,a,0.4\n"}, "line 3: it repeats an earlier row"),
        ({"within": "near"}, "within is 'near', but must be"),
        ({"priority": "high"}, "priority is 'high', but must be 'demand' or 'equal'"),
        ({"priority": "demand"}, "no state has a demand"),
    ],
)
def test_a_bad_value_is_refused_by_its_place(load, options, message):
    with pytest.raises(InputError, match=message):
        load(**options)


def test_a_priority_cell_counts_for_more_than_the_rule_unless_the_model_brought_it(load, tmp_path):
    states = "state,demand,priority\na,4,\nb,-2,\nc,3,9\n"
    assert load(states=states, priority="demand").attributes.priority.tolist() == [4, 0, 9]
    reobserve.export(load(states=states), tmp_path / "out")
    assert reobserve.load(tmp_path / "out", priority="demand").attributes.priority.tolist() == [4, 0, 3]


def test_summed_rows_point_to_device(load):
    assert "the rows of y add up to one reading" in " ".join(load(sensors="sensor,state\ny,a\ny,b\n").notes)
    system = load(sensors="sensor,state,device\np,a,7.0\nq,b,7\n")
    assert system.sensors.device == ("7", "7") and "add up" not in " ".join(system.notes)


def test_inputs_give_b(load):
    inputs = load(
        inputs=pd.DataFrame({"input": ["v", "u", "u"], "state": ["a", "b", "c"], "gain": [2, None, -1]})
    ).inputs
    assert (inputs.names, inputs.B.toarray().tolist()) == (("u", "v"), [[0, 2], [1, 0], [-1, 0]])


def test_a_sheet_of_other_inputs_is_still_ignored(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"source": ["a"], "target": ["b"]}).to_excel(book, sheet_name="edges", index=False)
        pd.DataFrame({"parameter": ["rate"], "value": [3]}).to_excel(book, sheet_name="Inputs", index=False)
    assert reobserve.load(tmp_path / "book.xlsx").inputs is None


@pytest.mark.parametrize("file", ["folder", "s.xlsx", "s.graphml", "s.mtx", "to_tables", "to_networkx"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_every_field_comes_back_from_every_export(tmp_path, file, seed):
    system = random_system(seed)
    if file.startswith("to_"):
        back = reobserve.load(getattr(reobserve, file)(system))
    else:
        reobserve.export(system, tmp_path / file)
        back = reobserve.load(tmp_path / file)
    assert not np.all(system.graph.delay == 1) and system.inputs and system.within is not None
    parts = ("graph", "attributes", "sensors", "inputs", "correlation", *(() if file == "to_tables" else ("within",)))
    assert [plain(getattr(back, part)) for part in parts] == [plain(getattr(system, part)) for part in parts]


def test_within_is_a_what_if_on_a_stored_system_until_it_is_set(db, load, tmp_path):
    model = load(sensors="sensor,state,device\ny,c,probe\nz,c,probe\n")
    reobserve.export(model, tmp_path / "chain")
    run("ingest", tmp_path / "chain", "--system", "chain")
    assert answer("analyze", "chain", "--within", "1")["coverage"] == pytest.approx(2 / 3)
    assert (reobserve.pull("chain").within, answer("systems")[0]["coverage"]) == (None, 1)
    assert "cannot go with --within" in run("simulate", "chain", "--queue", "--within", "1", code=2).err
    assert "give a setting: --within" in run("set", "chain", code=2).err

    run("set", "chain", "--within", "1")
    assert answer("systems")[0]["coverage"] == pytest.approx(2 / 3)
    assert answer("analyze", "chain", "--within", "none")["coverage"] == 1
    assert not any(answer("ingest", tmp_path / "chain", "--system", "chain")["changes"].values())
    assert len(answer("place", "chain", "--within", "0", "--apply")["plan"]["add"]) == 2
    assert reobserve.pull("chain").within == 1
    assert answer("sensor", "chain", "probe", "--status", "failed")["down"] == ["y", "z"]

    reobserve.export(replace(model, within=2), tmp_path / "newer")
    for folder, within in (("newer", 2), ("chain", None)):
        run("ingest", tmp_path / folder, "--system", "chain")
        assert reobserve.pull("chain").within == within


def test_a_column_of_words_under_a_header_for_numbers_is_ignored_with_a_note(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target,delay\na,b,long\nb,c,\n")
    (tmp_path / "states.csv").write_text("state,cost,priority\na,2,high\nb,3,low\n")
    system = reobserve.load(tmp_path / "edges.csv", states=tmp_path / "states.csv")
    assert system.attributes.cost.tolist() == [2, 3, 1]
    assert set(system.attributes.priority) == set(system.graph.delay) == {1}
    assert all(f"ignored the column '{name}'" in " ".join(system.notes) for name in ("delay", "priority"))
