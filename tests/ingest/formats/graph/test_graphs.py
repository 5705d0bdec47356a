"""GraphML, GML and Pajek."""

import networkx as nx
import pytest

from reobserve.ingest.reader import read_system
from support.reading import SAMPLES, edges


def graphml(body, keys=""):
    graph = f'<graph edgedefault="directed">{body}</graph>'
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}{graph}</graphml>'


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize(
    ("write", "suffix"), [(nx.write_graphml, "graphml"), (nx.write_gml, "gml"), (nx.write_pajek, "net")]
)
@pytest.mark.parametrize("name", ["g.{}", "g.{}.gz", "no suffix"])
def test_what_networkx_writes(tmp_path, kind, write, suffix, name):
    graph = kind()
    graph.add_node("alone")
    graph.add_weighted_edges_from([("Kühler 1", "007", -1e-5), ("007", "7", 2.0), ("7", "7", 3.0), ("007", "7", 1.0)])
    write(graph, tmp_path / name.format(suffix))
    system = read_system(tmp_path / name.format(suffix))
    assert set(system.states) == set(graph)
    assert (system.A.toarray() == nx.to_numpy_array(graph, system.states).T).all()


def test_graphml_defaults_labels_and_mixed_directions(files):
    keys = (
        '<key id="w" for="edge" attr.name="Weight"><default>2</default></key>'
        '<key id="n" for="node" attr.name="name"/><key id="c" for="node" attr.name="cost"/>'
    )
    body = (
        '<node id="n0"><data key="n">a</data><data key="c">4</data></node><node id="n1"><data key="n">b</data></node>'
        '<edge source="n0" target="n1" directed="false"/><edge source="n0" target="n0"><data key="w">5</data></edge>'
    )
    system = files.read(graphml(body, keys).encode("utf-16"), "g.xml")
    assert edges(system) == {("a", "b"): 2, ("b", "a"): 2, ("a", "a"): 5}
    assert system.attributes.cost.tolist() == [4, 1]


def test_process_noise_fills_in_only_what_the_file_leaves_open(files):
    body = '<node id="a"><data key="noise">0.3</data></node><node id="b"/>'
    assert files.read(graphml(body), "g.graphml", process_noise=2).attributes.noise.tolist() == [0.3, 2]


def test_a_nested_graph_has_its_own_direction(files):
    inner = '<graph edgedefault="undirected"><node id="b"/><node id="c"/><edge source="b" target="c"/></graph>'
    system = files.read(graphml(f'<node id="a"/><node id="g">{inner}</node><edge source="a" target="b"/>'), "g.graphml")
    assert set(edges(system)) == {("a", "b"), ("b", "c"), ("c", "b")}


def test_graphml_is_read_in_its_declared_encoding(files):
    assert set(edges(read_system(SAMPLES / "shift-jis.graphml"))) == {("水槽", "配管")}
    text = '<?xml version="1.0" encoding="ISO-8859-2"?>' + graphml('<node id="Łódź"/>')
    for encoding in ("iso-8859-2", "utf-8"):
        assert files.read(text.encode(encoding), "g.graphml").states == ("Łódź",)


@pytest.mark.parametrize("text", [graphml('<node id="Größe"/>'), 'graph [ node [ id 1 label "Größe" ] ]'])
def test_a_guessed_code_page_is_said(files, text):
    system = files.read(text.encode("cp1252"), "graph")
    assert system.states == ("Größe",) and "read as cp1252" in " ".join(system.notes)


def test_a_delay_in_words_is_a_blank_as_in_a_table(files):
    system = files.read('graph [ node [ id 1 ] edge [ source 1 target 1 delay "long" ] ]', "g.gml")
    assert system.graph.delay.tolist() == [1] and "'long' is taken as blank" in " ".join(system.notes)


def test_pajek_relations_and_times(files):
    text = '*Vertices 3\n1 "a [1]" [1-*]\n2 [2-3, 7]\n*Arcs :1 "feeds"\n1 2 [2-3]\n*Arcs\n2: 2 3 0.5 [7]\n'
    system = files.read(text, "g.net")
    assert edges(system) == {("a [1]", "2"): None, ("2", "3"): 0.5} and "taken together" in " ".join(system.notes)


def test_gml_as_other_programs_write_it(files):
    nodes = 'node [ id 1 label "same" graphics [ x 3 y 4 ] ] node [ id 2 label "same" ]'
    system = files.read(
        f'Creator "a graph [tool]"\ngraph [ directed 1 {nodes} edge [ source 1 target 2 value 1e-05 ] ]', "g.gml"
    )
    assert edges(system) == {("1", "2"): 1e-5} and system.attributes.x[0] == 3


def test_pajek_sections(files):
    text = '*Vertices 4\n1 "a b" 0.1 0.2\n*Arcslist\n1 2 3\n*Edges\n2 3 2 c Blue\n*Partition p\n*Vertices 4\n1\n'
    system = files.read(text, "g.net")
    assert edges(system) == {("a b", "2"): None, ("a b", "3"): None, ("2", "3"): 2, ("3", "2"): 2}
    assert "4" in system.states
    assert edges(files.read("*Vertices 2\n*Matrix\n0 3\n0 0\n", "g.net")) == {("1", "2"): 3}


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("graphml", '<!DOCTYPE g [<!ENTITY a "b">]>' + graphml('<node id="&a;"/>'), "never expanded"),
        ("graphml", graphml('<node id="a"/>')[:-12], "cut off"),
        ("graphml", graphml('<node id="tank"/><edge source="tank" target="tnak"/>'), "Did you mean 'tank'?"),
        ("graphml", graphml('<node id="a"/><node id="a"/>'), "an id of its own"),
        ("graphml", graphml('<node id="a"><data key="cost">-1</data></node>'), "cannot be negative"),
        ("graphml", (SAMPLES / "edge_to_group.graphml").read_text(), "'hall', which is a group"),
        ("graphml", graphml(""), "no states"),
        ("gml", "graph [ node [ id 1 ] edge [ source 1 target 1 weight NAN ] ]", "finite"),
        ("gml", "graph [ node [ id 1 ] edge [ source 1", "cut off"),
        ("net", "*Vertices 1000000000000\n*Arcs\n1 2\n", "line 1: it declares 1,000,000,000,000 states"),
        ("net", "*Vertices 2\n*Arcs 3\n1 2\n", "line 2: this section needs 3 rows"),
        ("net", "*Vertices 2\n*Arcs\n1 3\n", "line 3: node '3' is not declared"),
        ("net", "*Vertices 2\n1 a\n", "cut off"),
    ],
)
def test_refusals(files, suffix, text, message):
    assert message in files.refusal(text, f"g.{suffix}")
