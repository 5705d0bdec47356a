"""Valid files of other formats are named, and no message shows the inside of a parser."""

import bz2
import io
import random
import re
import zipfile

import networkx as nx
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from reobserve.analytics.errors import InputError
from support.reading import SAMPLES


def harwell_boeing():
    scipy.io.hb_write(text := io.StringIO(), scipy.sparse.csc_array([[1.0, 2], [0, 3]]))
    return text.getvalue()


def archive():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as file:
        file.writestr("edges.csv", "a,b\n")
    return data.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "title"),
    [
        ("g.xml", "\n".join(nx.generate_gexf(nx.path_graph(2))), "a GEXF graph"),
        ("g.txt", '/* a plant */\n// of two\ndigraph "G 1" {\n a -> b\n}\n', "a Graphviz DOT graph"),
        ("m.rua", harwell_boeing(), "a Harwell-Boeing"),
        ("n.json", '{\n "_module": "pandapower.auxiliary",\n "_class": "pandapowerNet"}', "a pandapower network"),
        ("case.py", 'def case():\n    ppc = {"version": "2"}\n    ppc["baseMVA"] = 100.0\n', "a PYPOWER case"),
        ("machines.txt", "1 'GENCLS' 1 6.5 0.0 /\n", "a PSS/E dynamics file"),
        ("storm.inp", "[OPTIONS]\n[JUNCTIONS]\nJ 1\n[CONDUITS]\n", "a SWMM drainage model"),
        ("m.mat", b"Octave-1-L\0\1", "in Octave's binary format"),
        ("plant.m", "A = [0 1; -2 -3];\nC = [1 0];\nsys = ss(A, [], C, []);", "MATLAB code"),
        ("e.parquet", pd.DataFrame({"source": [1], "target": [2]}).to_parquet(), "a Parquet"),
        ("e.csv.bz2", bz2.compress(b"a,b\n"), "a bzip2"),
        ("e.zip", archive(), "a zip archive"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 15 else "",
)
def test_other_formats_are_named(files, name, content, title):
    message = files.refusal(content, name)
    assert message.startswith(f"{name}: it is {title}") and not re.search("damaged|cut off", message)


def test_a_table_that_uses_their_words_is_still_a_table(files):
    assert len(files.read("source,target\ngraph,pandapower\nppc,digraph {\n0,100\n", "e.csv").states) == 6


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.*")), ids=lambda path: path.name)
def test_a_cut_file_is_read_or_refused_in_plain_words(files, path):
    data = path.read_bytes()
    for end in random.Random(0).sample(range(1, len(data)), 12) if path.stem != "under-limit" else ():
        try:
            files.read(data[:end], path.name)
        except InputError as error:
            assert not re.search(r"Error|NoneType|%s|object (has|is)|Traceback|java", str(error))
