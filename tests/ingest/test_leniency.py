"""Tables that hold more than their data, or that mean something else by a header."""

import networkx as nx
import numpy as np
import pytest

import reobserve
from reobserve import InputError
from reobserve.ingest.formats.graph import edge_table
from support.command import run
from support.stored import plain

CHAIN = "source,target,weight\na,b,.3\nb,c,.3\nc,d,.3\na,a,.5\nb,b,.5\nc,c,.5\nd,d,.5\n"
SENSORS = "sensor,state,noise\ny1,b,0.1\ny2,d,0.2\n"


@pytest.fixture
def load(files):
    def load(edges=CHAIN, **tables):
        paths = {name: files.write(f"{name}.csv", text) for name, text in tables.items()}
        return reobserve.load(files.write("edges.csv", edges), **paths)

    return load


@pytest.mark.parametrize(
    ("table", "messy", "clean", "note"),
    [
        (
            "sensors",
            "sensor,state,resolution,idle\ny1,b,12 bit,no\ny2,d,high,yes\n",
            "sensor,state\ny1,b\ny2,d\n",
            "ignored the columns 'resolution' and 'idle'.",
        ),
        (
            "sensors",
            "sensor,state,offset\ny1,b,n/a\ny2,d,2\n",
            "sensor,state,offset\ny1,b,\ny2,d,2\n",
            "line 2: the offset 'n/a' is taken as blank, and so as 0.",
        ),
        (
            "states",
            "state,priority\na,3\nb,P1\nc,-1\n",
            "state,priority\na,3\n",
            "line 3: the priority 'P1' is taken as blank, and so as 1. So is 1 other.",
        ),
        ("states", "state,priority\na,3\nb,1e308\n", "state,priority\na,3\n", "It must be at most 1e+100."),
        ("edges", "source,target,delay\na,b,tbd\nb,c,2\n", "source,target,delay\na,b,\nb,c,2\n", "the delay 'tbd'"),
        ("edges", "source,target,delay\na,b,-2\nb,c,2\n", "source,target,delay\na,b,\nb,c,2\n", "not negative"),
        ("edges", 'source,target,delay\na,b,"1,500 s"\nb,c,2\n', "source,target,delay\na,b,\nb,c,2\n", "thousands"),
        ("edges", "source,target,delay\n,,min\na,b,2\n", "source,target,delay\na,b,120\n", "a row of units"),
        ("edges", "source,target,weight\na,b,2\nTotal,,2\n", "source,target,weight\na,b,2\n", "a row of totals"),
        ("sensors", f"{SENSORS}y3,a,N/A\n", f"{SENSORS}y3,a,\n", "line 4: the noise 'N/A' is taken as blank."),
        ("sensors", SENSORS.replace("\n", "\n,,°C\n", 1), SENSORS, "line 2: skipped a row of units."),
        ("sensors", SENSORS.replace("\n", "\n[-],[-],[mg/L]\n", 1), SENSORS, "line 2: skipped a row of units."),
        ("sensors", f"{SENSORS}Total,,0.3\n", SENSORS, "line 4: skipped a row of totals."),
        ("sensors", f"{SENSORS}Total:,2,0.3\n", SENSORS, "line 4: skipped a row of totals."),
        ("states", "state,cost\n-,EUR\na,2\nSum,2\n", "state,cost\na,2\n", "line 4: skipped a row of totals."),
        ("sensors", "sensor,state,unit\ny,a,K\ny,b,Pa\n", "sensor,state\ny,a\ny,b\n", "'y' has another unit"),
        ("sensors", "sensor,state,Unit,span,Unit\ny,a,K,9,%\n", "sensor,state\ny,a\n", "ignored the columns 'Unit'"),
        (
            "sensors",
            "sensor,state,device\ny,a,-\nz,b,-\nw,c,n/a\nv,d,n/a\n",
            "sensor,state\ny,a\nz,b\nw,c\nv,d\n",
            "the device '-' is taken as blank. So are 3 others.",
        ),
    ],
)
@pytest.mark.parametrize("bulk", [False, True])
def test_a_messy_table_gives_the_clean_one_and_a_note(load, monkeypatch, bulk, table, messy, clean, note):
    monkeypatch.setattr(edge_table, "BULK_FROM_BYTES", 0 if bulk else 10**9)
    read, expected = load(**{table: messy}), load(**{table: clean})
    for part in ("graph", "attributes", "sensors"):
        assert plain(getattr(read, part)) == plain(getattr(expected, part))
    assert note in " ".join(read.notes)


def test_a_negative_delay_in_a_graph_is_a_blank():
    system = reobserve.load(nx.DiGraph([("a", "b", {"delay": -3}), ("b", "c", {"delay": "2 min"}), ("c", "d")]))
    assert system.graph.delay.tolist() == [1, 120, 1]
    assert "edge 'a' to 'b': the delay '-3' is taken as blank" in " ".join(system.notes)


def test_a_row_of_data_is_never_taken_for_units_or_totals(load):
    assert load(sensors="sensor,state\ntotal,b\nid,a\n").sensors.names == ("id", "total")
    assert load("source,target\ntotal,1\n", sensors="sensor,state\nsum,1\n").sensors.names == ("sum",)
    assert np.array_equal(load("source,target\ntotal,a\n", states="state,cost\ntotal,5\n").attributes.cost, [1, 5])
    for row in ("y1,", "y1,-", ",b", "Total,bb"):
        with pytest.raises(InputError, match="line 2"):
            load(sensors=f"sensor,state\n{row}\ny2,d\n")


@pytest.mark.parametrize(
    ("table", "text", "note"),
    [
        ("sensors", "sensor,state,device\ny1,b,PT100\ny2,d,PT100\ny3,b,PT100\n", "such as y1, y2 and y3 ('PT100')"),
        ("sensors", "sensor,state,device\nT1,b,RTU 1\nT2,d,RTU 2\nT3,b,rtu 1\n", "'RTU 1' and 'rtu 1' look alike"),
        ("sensors", "sensor,state,device\nT1,b,RTU-1\nT3,b,RTU1\n", "'RTU-1' and 'RTU1' look alike"),
        ("sensors", "sensor,state,offset\ny1,d,0.4\n", "the offset is read as the value at the operating point"),
        ("states", "state,priority\na,1\nb,2\n", "a larger priority counts for more"),
    ],
)
def test_a_column_that_could_mean_something_else_is_explained_in_plain_sight(files, table, text, note):
    shown = run("analyze", files.write("edges.csv", CHAIN), f"--{table}", files.write("table.csv", text))
    assert note in " ".join(shown.err.split())


def test_a_column_that_changes_nothing_is_not_explained(load):
    sensors = "sensor,state,device,offset\ny1,b,RTU 1-12,0\ny2,d,RTU 11-2,\n"
    assert load(sensors=sensors, states="state,priority\na,1\n").notes == load().notes


def test_readings_too_small_to_square_are_refused(files):
    rows = "".join(f"{step},{step % 7 + 1}e-200,{step % 5}\n" for step in range(200))
    refused = run("fit", files.write("tiny.csv", f"time,a,b\n{rows}"), files.folder / "fitted", code=2)
    assert "a never reads more than 7e-200" in refused.err


@pytest.mark.parametrize(
    ("header", "within", "doubted"),
    [("delay", "6h", True), ("lag", "6h", True), ("Delay (h)", "6h", False), ("delay", "21600", False)],
)
def test_a_time_against_delays_with_no_unit_is_pointed_out(files, header, within, doubted):
    edges = files.write("edges.csv", f"source,target,{header}\na,b,1\nb,c,1\na,a,0\n")
    assert ("within is 21,600 s" in run("analyze", edges, "--within", within).err) == doubted


def test_a_name_that_is_a_sensors_and_another_devices_is_said_to_fail_both(files):
    sensors = files.write("sensors.csv", "sensor,state,device\nS1,d,S2\nS2,b,X\nS3,a,X\n")
    said = run("recover", files.write("edges.csv", CHAIN), "--sensors", sensors, "--fail", "S2").out
    assert "Sensors S1 and S2 are down" in said
