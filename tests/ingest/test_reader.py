"""The sensors, states and links tables, system.toml and the options."""

import gzip

import pytest

from reobserve.analytics.errors import InputError
from reobserve.ingest import limits
from reobserve.ingest.reader import ReadOptions, is_source, read_system, source_files
from support.reading import content

EDGES = "source,target,weight\nJ-15,1,0.5\n1,tank,2\n"
SENSORS = "sensor,state\np,J-15\nq,tank\n"


def test_sensors(files):
    table = "Tag;State;Gain;Noise;Hub;Status\nq;1,0;2,5;0,1;YES;\nq;tank;-1;;;Failed\np;J-15;;;0;ok\np;J-15;;;;\n"
    found = content(files.read(EDGES, sensors=table, sensor_noise=3))
    assert found["H"] == {("1", "q"): 2.5, ("tank", "q"): -1, ("J-15", "p"): 1}
    assert (found["sensor noise"], found["hubs"], found["status"]) == ([3, 0.1], [False, True], ["working", "failed"])


def test_no_hubs_and_no_links_are_left_to_be_designed(files):
    network = files.read(EDGES, sensors="sensor,state,hub\np,1,\n", links="source,target\n").network
    assert (network.hubs, network.W, network.measurement) == (None, None, None)


def test_states(files):
    table = 'state,cost,allowed,noise,description,x,y,Alowed\n1.0,2.5,no,,"two\nlines",1,2,\ntank,,1.0,0.5,,,,\n'
    system = files.read(EDGES, states=table, process_noise=3)
    found = content(system)
    assert (found["cost"], found["allowed"], found["noise"]) == ([2.5, 1, 1], [False, True, True], [3, 3, 0.5])
    assert (found["description"], found["y"]) == (["two\nlines", "", ""], [2, None, None])
    assert "ignored the column 'Alowed'" in system.notes[-1]


def test_a_complete_states_table_may_add_isolated_states(files):
    system = files.read(EDGES, states="state\nspare pump\n1\nJ-15\ntank\n", sensors="sensor,state\np,spare pump\n")
    assert system.states == ("1", "J-15", "tank", "spare pump") and system.H.indices.tolist() == [3]
    assert len(files.read(EDGES, states="state,cost\n1,1\nJ-15,2\ntank,3\nTotal,6\n").states) == 3


def test_links(files):
    table = "from,to,kind,weight\np,p,,0.6\nq,p,,0.4\nq,q,Prediction,0.9\np,q,,0.1\np,q,measurement,\n"
    found = content(files.read(EDGES, sensors=SENSORS, links=table))
    assert found["W"] == {("p", "p"): 0.6, ("q", "p"): 0.4, ("q", "q"): 0.9, ("p", "q"): 0.1}
    assert found["measurement"] == {("p", "q"): 1}


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        (
            "sensors",
            "sensor,state\n\np,J-51\n",
            "sensors.csv, line 3: state 'J-51' is not in the model. Did you mean 'J-15'?",
        ),
        ("sensors", "sensor,state,noise\np,1,-1\n", "line 2: the noise is -1, but cannot be negative"),
        ("sensors", "sensor,state,noise\np,1,1\np,tank,2\n", "line 3: 'p' has another noise"),
        ("sensors", "sensor,state,gain\np,1,1\np,1,2\n", "line 3: it repeats an earlier row with another gain"),
        ("sensors", "sensor,state,gain\np,1,nan\n", "line 2: the gain is nan"),
        ("sensors", "sensor,state,status\np,1,maybe\n", "must be working, failed or offline"),
        ("sensors", "sensor,state,hub\np,1,2\n", "must be yes or no"),
        ("sensors", "sensor,place\np,1\n", "needs a header with 'state'"),
        ("states", "state,cost\n1,-2\n", "states.csv, line 2: the cost is -2"),
        ("states", "state,cost\n1,2\n1,3\n", "line 3: '1' has another cost"),
        ("states", "state\n1\nJ-51\ntank\n", "Did you mean 'J-15'?"),
        ("links", "source,target\np,Q\n", "links.csv, line 2: sensor 'Q' is not in the model. Did you mean 'q'?"),
        ("links", "source,target,weight\np,q,1\nq,p,\n", "line 3: the weight is missing"),
        (
            "links",
            "source,target,weight\np,p,1\nq,q,0.5\n",
            "links.csv: the prediction weights into sensor 'q' add up to 0.5",
        ),
    ],
)
def test_tables_are_refused_by_line(files, table, text, message):
    assert message in files.refusal(EDGES, **{"sensors": SENSORS, table: text})


def test_a_manifest_names_its_files_and_yields_to_options(files):
    paths = files.write("e.csv", EDGES), files.write("s.csv", SENSORS)
    keys = 'name = "plant"\nedges = "e.csv"\nsensors = "s.csv"\ntime = "Discrete"\ndt = 2\nassumptions = ["A guess."]\n'
    manifest = files.write("system.toml", keys.encode("utf-16"))
    assert content(read_system(files.folder))["rest"] == (frozenset(), False, 2, ("A guess.",), None)
    changed = read_system(manifest, ReadOptions(dt=5, name="other"))
    assert (changed.name, changed.dt, changed.sensors.names) == ("other", 5, ("p", "q"))
    assert source_files(files.folder) == (manifest, *paths)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('edges = "e.csv"\nsensor = "s.csv"', "'sensor' is not a key. Did you mean 'sensors'?"),
        ('edges = "e.csv"\ndt = "fast"', "dt is 'fast', but must be a positive number"),
        ('edges = "e.csv"\nsensor_noise = -1', "not negative"),
        ('edges = "e.csv"\nreverse = "no"', "true or false"),
        ('edges = "e.csv"\ninertia = 4', "power grids only"),
        ('edges = "e.csv"\nformat = "graphm"', "Did you mean 'graphml'?"),
        ('edges = "ee.csv"', "no such file. Did you mean 'e.csv'?"),
        ('edges = "system.toml"', "another TOML file"),
        ("edges = e.csv", "line 1"),
        ('name = "x"', "names no model"),
    ],
)
def test_manifests_are_refused(files, keys, message):
    files.write("e.csv", EDGES)
    assert message in files.refusal(keys + "\n", "system.toml")


def test_a_sample_time_alone_means_continuous_time_and_says_so(files):
    assert files.read(EDGES).continuous is None
    system = files.read(EDGES, dt=0.1)
    assert system.continuous and "continuous time is assumed" in system.assumptions[0]


def test_a_source_is_told_from_a_stored_name(files, monkeypatch):
    monkeypatch.chdir(files.folder)
    (files.folder / "unrelated").mkdir()
    files.write("out.blogs", EDGES)
    assert all(map(is_source, ["missing.csv", "a/b", "matpower:case9", "out.blogs"]))
    assert not any(map(is_source, ["plant", "unrelated", "plant.v2", "x" * 5000]))
    with pytest.raises(InputError, match="holds no model"):
        read_system("unrelated")


def test_size_limits(files, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 2**20)
    assert "unpacks to more than 1 MiB" in files.refusal(gzip.compress(b"1 2\n" * 2**19))
    with (path := files.folder / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 2 GiB"):
        read_system(path)
    path.unlink()
