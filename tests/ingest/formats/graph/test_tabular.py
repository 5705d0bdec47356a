"""Edge tables, edge lists and dense matrices, as people save them."""

import gzip
import io
import random
import subprocess
import sys

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reobserve.analytics.errors import InputError
from reobserve.ingest.formats.graph import edge_table
from reobserve.ingest.tabular import bulk
from support.reading import Files, content, edges

CLEAN = "source,target,weight\nKühler,1,0.5\n1,007,-1.25\n007,NA,2\nNA,7,3\n"
EDGES = {("Kühler", "1"): 0.5, ("1", "007"): -1.25, ("007", "NA"): 2, ("NA", "7"): 3}
BODY = CLEAN.partition("\n")[2]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


MESS = {
    "clean": CLEAN,
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": SEMICOLONS,
    "excel's separator line": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("-1.25", '"−1,25"'),
    "title": "Flows from source to target, 2024\nBy,operations,\n\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "comments": '# a "plant\n' + CLEAN.replace("2\n", "2\n# NA,1,4\n% old\n"),
    "header as a comment": "# target,source,weight\n1,Kühler,0.5\n007,1,-1.25\nNA,007,2\n7,NA,3\n",
    "repeated header": CLEAN.replace("2\n", "2\nsource,target,weight\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "spaces round commas": CLEAN.replace(",", " , "),
    "synonyms": "FROM Node,To,Weight (1/s)\n" + BODY,
    "extra columns": ",note,weight,target,source\n0,a,0.5,1,Kühler\n1,,-1.25,007,1\n2,b,2,NA,007\n3,c,3,7,NA\n",
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "1.0 for 1": CLEAN.replace("\n1,", "\n1.0,").replace("NA,7", "NA,7.00"),
    "gzip": gzip.compress(CLEAN.encode()),
    "pipes": CLEAN.replace(",", "|"),
    "no header": BODY,
    "spaces": CLEAN.replace(",", "  "),
    "spaces and no header": BODY.replace(",", " "),
    "spaces and decimal commas": BODY.replace(",", " ").replace(".", ","),
    "tabs mixed with spaces": BODY.replace(",", "\t").replace("\t", " ", 1),
    "trailing comments": BODY.replace(",", " ").replace("\n", " # checked\n"),
    "networkx's edge list": "".join(f"{u} {v} {{'kind': 1, 'weight': {w}}}\n" for (u, v), w in EDGES.items()),
    "arrows": "".join(f"{u} -> {v} {w}\n" for (u, v), w in EDGES.items()),
    "xlsx": workbook(
        Plant=[
            ["Title"],
            [],
            ["From", "To", "Weight"],
            ["Kühler", 1.0, 0.5],
            [1, "007", -1.25],
            ["007", "NA", 2],
            ["NA", 7, "3"],
        ]
    ),
}


@pytest.fixture(params=["rows", "bulk"])
def either_path(request, monkeypatch):
    if request.param == "bulk":
        monkeypatch.setattr(edge_table, "BULK_FROM_BYTES", 0)
        monkeypatch.setattr(edge_table, "_SAMPLE_BYTES", 45)


@pytest.mark.parametrize("form", MESS)
def test_mess_gives_the_clean_result(files, either_path, form):
    system = files.read(MESS[form])
    assert edges(system) == EDGES
    assert system.states == ("1", "7", "NA", "007", "Kühler")


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Двигатель", "cp1251"), ("Größe", "cp1252"), ("冷却ポンプ", "cp932"), ("水泵", "gbk"), ("침전지", "cp949")],
)
def test_a_code_page_is_guessed_aloud(files, word, encoding):
    system = files.read(f"source,target\n{word} 1,{word} 2\n{word} 2,{word} 3\n".encode(encoding))
    assert system.states[0] == f"{word} 1" and word in " ".join(system.notes[1:])


def test_repeats_add_up_and_zeros_are_dropped(files, either_path):
    system = files.read("source,target,weight\na,b,1\na,b,2\nb,c,0\nb,a,0.1\nb,a,0.2\nb,a,-0.3\n")
    assert edges(system) == {("a", "b"): 3} and system.states == ("a", "b", "c")
    assert all(part in " ".join(system.notes) for part in ("1 explicit zero", "3 repeated edges", "1 edge whose"))


def test_direction_is_shown_and_can_be_reversed(files):
    assert "'a' influences 'b'" in files.read("source,target\na,b\n").notes[0]
    reverse = files.read("source,target\na,b\n", reverse=True)
    assert edges(reverse) == {("b", "a"): None} and "'b' influences 'a'" in reverse.notes[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("% sym unweighted\n% 1 2 2\n1 2\n", {("1", "2"): None, ("2", "1"): None}),
        ("% asym positive\n1 2 3 999\n2 3 4 999\n", {("1", "2"): 3, ("2", "3"): 4}),
        ("# Undirected graph: x\n1\t1\n", {("1", "1"): None}),
        ("Source,Target,Type\na,b,Undirected\nb,c,Directed\n", dict.fromkeys([("a", "b"), ("b", "a"), ("b", "c")])),
        ("source,target\n1.0,1.1\n1.10,2.0\n", {("1.0", "1.1"): None, ("1.10", "2.0"): None}),
        ("source,target\na,#3\n#3,b\n#4,b\n", {("a", "#3"): None, ("#3", "b"): None}),
        ("source,target,weight\na,b,\nb,c,2\n", {("a", "b"): None, ("b", "c"): 2}),
        ('source;target;weight\na;b;1.234,5\nb;c;"1,234"\n', {("a", "b"): 1234.5, ("b", "c"): 1.234}),
        ('"Pump A" "Tank B"\n"Tank B" c\n', {("Pump A", "Tank B"): None, ("Tank B", "c"): None}),
        ("source pump\npump tank\n", {("source", "pump"): None, ("pump", "tank"): None}),
        ("My little network\n1 2\n2 3\n3 1\n", dict.fromkeys([("1", "2"), ("2", "3"), ("3", "1")])),
    ],
)
def test_edge_lists(files, either_path, text, expected):
    assert edges(files.read(text)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "0.5,0,0\n2,0,0\n0,-3,0\n",
        "0,5;0;0\n2;0;0\n0;-3;0\n",
        "Matrix A\n5e-1 0 0\n2 0 0\n0 -3 0\n",
        "x1,x2,x3\n0.5,0,0\n2,0,0\n0,-3,0\n",
        ",x1,x2,x3\nx1,0.5,,\nx3,,-3,\nx2,2,,\n",
        "state,x3,x2,x1\nx1,0,0,0.5\nx2,0,0,2\nx3,0,-3,0\n",
        '"x1" "x2" "x3"\n"x1" 0.5 0 0\n"x2" 2 0 0\n"x3" 0 -3 0\n',
        "from\\to,x1,x2,x3\nx1,0.5,2,0\nx2,0,0,-3\nx3,0,0,0\n",
        workbook(Sheet1=[[None, "x1", "x2", "x3"], ["x1", 0.5], ["x2", 2], ["x3", None, -3]]),
    ],
    ids=range(9),
)
def test_dense_matrices(files, text):
    assert edges(files.read(text)) == {("x1", "x1"): 0.5, ("x1", "x2"): 2, ("x2", "x3"): -3}


def test_a_matrix_with_numbers_for_names(files):
    assert edges(files.read(",0,1\n0,0,0\n1,4,0\n")) == {("0", "1"): 4}


def test_rows_that_read_two_ways_need_a_format(files):
    text = "1 2 1\n2 3 1\n3 1 1\n"
    assert "--format matrix or --format edges" in files.refusal(text)
    assert files.read(text, format="edges").A.nnz == 3
    assert files.read(text, format="matrix").A.nnz == 9


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "edges.csv is empty"),
        ("# nothing\n", "only comments"),
        ("source,target\n", "no states"),
        (CLEAN + "a,b,nan\n", "line 6: the weight is nan"),
        (CLEAN + "a,b,-inf\n", "line 6: the weight is -inf"),
        (CLEAN + "a,b,1e999\n", "line 6: the weight is 1e999"),
        (CLEAN + "a,b,high\n", "line 6: the weight 'high' is not a number"),
        (CLEAN + "a,b,1_0\n", "line 6: the weight '1_0' is not a number"),
        (CLEAN + "a,b,0,5\n", "line 6: it has 4 fields"),
        (CLEAN + 'a,b,"1,234"\n', "line 6: the weight '1,234' could be"),
        (SEMICOLONS + "a;b;1.234\n", "line 6: the weight '1.234' could be"),
        (CLEAN + "a,,1\n", "line 6: the target is missing"),
        (CLEAN + "#REF!,a,1\n", "line 6: the source is the spreadsheet error"),
        (CLEAN + "a,b", "line 6: it ends after 2 of 3 fields"),
        (CLEAN + 'a,b,"1\n', "line 6: a quote opens"),
        (CLEAN + '"a,b,1\nc,d,2\n"e,f,3\n', "line 6: a stray quote"),
        (gzip.compress(CLEAN.encode())[:-9], "cut off"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
        (CLEAN.encode() + b"a,b\0\0,1\n", "not a text file"),
        (CLEAN.encode() + "Kühler,a,1\n".encode("cp1252"), "line 6: the text is cut off or mixes encodings"),
        ("source,targte\na,b\n", "Is 'targte' meant to be 'target'?"),
        ("parent,child\na,b\nb,c\n", "needs a header with 'source' and 'target'"),
        ("u,v\n1,2\n2,3\n3,1\n", "needs a header"),
        ("source,source,target\na,b,c\n", "appears twice"),
        ("a b\nfrom to\nb a\n", "has edges above it"),
        ("sensor,state\ny,a\n", "--sensors"),
        ("<html><body>Not found</body></html>", "HTML"),
        ("1 2\n2 3\n3 4\n4", "line 4: it has 1 field"),
        ("# Nodes: 3 Edges: 3\n1 2\n", "cut off"),
        ("% bip unweighted\n1 1\n", "not a system"),
        ("1,0,0,0\n0,1,0,0\n", "square, but it is 2 × 4"),
        ("0.5,1,0\n0,0.5,1\n", "square, but it is 2 × 3"),
        ("1,0,0,0\n0,1,0,0\n0,0,1,0\n0,0", "line 4: it has 2 entries"),
        (",a,b\na,1,0\nc,0,1\n", "state 'c' has a row but no column"),
        (",a,b\na,1,0\nb,0,inf\n", "line 3: the entry is inf"),
        (workbook(edges=[["source", "target", "weight"], ["a", "b", "=1+1"]]), "row 2: the weight '=1+1'"),
        (workbook(one=[["source", "target"]], two=[["from", "to"]]), "could each be the edges"),
        (workbook(edges=[["source", "target"], ["a", "b"]])[:-30], "cut off"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_refusals(files, either_path, text, message):
    assert message in files.refusal(text)


def test_one_workbook_holds_all_four_tables(files):
    system = files.read(
        workbook(
            ReadMe=[["Our plant"]],
            Links=[["from", "to"], ["s", "t"], ["t", "s"]],
            Edges=[["source", "target"], [1, 2]],
            Instruments=[["tag", "state", "hub"], ["s", 1.0, True], ["t", "2", False]],
            STATES=[["state", "cost"], [2, 1.234]],
        ),
        "plant.xlsx",
    )
    assert system.network.hubs.tolist() == [True, False] and system.network.W.nnz == 2
    assert system.attributes.cost.tolist() == [1, 1.234] and "'ReadMe' was ignored" in " ".join(system.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("source,target\n", "{},{}\n"),
        ("Title\r\nto;x;from;weight\r\n", '{};;"{}";0,{}\r\n'),
        ("# Edges\n", "{}\t{}\t{}\n"),
    ],
)
def test_a_large_file_is_read_in_bulk_as_the_same_system(files, monkeypatch, header, row):
    pick = random.Random(1).randrange
    text = header + "".join(row.format(f"é{pick(3000)}", f"n{pick(3000)}", pick(30)) for _ in range(30_000))
    by_rows, results = files.read(text), []
    read_edges = bulk.read_edges
    monkeypatch.setattr(bulk, "read_edges", lambda *arguments: results.append(read_edges(*arguments)) or results[0])
    monkeypatch.setattr(edge_table, "BULK_FROM_BYTES", 0)
    in_bulk = files.read(text)
    assert results[0] is not None
    assert content(in_bulk) == content(by_rows) and sorted(in_bulk.notes) == sorted(by_rows.notes)


CELLS = st.one_of(
    st.sampled_from(["1", "2.5", "a", "é" * 40, "é" * 39 + "b"]), st.text('ab01.,;" \t#é\r\xa0-', max_size=4)
)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.sampled_from(",;\t "), st.lists(st.tuples(CELLS, CELLS, st.one_of(st.just("1"), CELLS)), max_size=4))
def test_both_paths_agree_on_any_rows(tmp_path_factory, delimiter, rows):
    def outcome(bulk_from):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(edge_table, "BULK_FROM_BYTES", bulk_from)
            patch.setattr(edge_table, "_SAMPLE_BYTES", 27)
            try:
                return content(Files(tmp_path_factory.getbasetemp()).read(text))
            except InputError as error:
                return str(error)

    text = "\n".join(map(delimiter.join, [("source", "target", "weight"), ("a", "b", "1"), *rows]))
    assert outcome(0) == outcome(10**9)


def test_a_semicolon_is_a_name_under_a_header_that_spaces_divide(files):
    assert edges(files.read("source target weight\na b 1\nb c;d 2")) == {("a", "b"): 1, ("b", "c;d"): 2}


def test_long_names_take_several_rounds_of_sorting(files, monkeypatch):
    chance = random.Random(2)
    names = [f"{chance.getrandbits(80):x}" for _ in range(300)]
    names += [name[:-1] + "z" for name in names]
    pairs = [chance.sample(names, 2) for _ in range(2000)]
    monkeypatch.setattr(edge_table, "BULK_FROM_BYTES", 0)
    monkeypatch.delattr(edge_table, "read_rows")
    system = files.read("source,target\n" + "\n".join(map(",".join, pairs)))
    assert edges(system) == dict.fromkeys(map(tuple, pairs))
    assert list(system.states) == sorted(system.states, key=lambda name: (len(name), name))


def test_names_that_look_alike_are_pointed_out(files):
    assert "'PUMP' and 'pump' are read as different states" in files.read("source,target\npump,PUMP\n").notes[1]


def test_a_small_file_imports_no_heavy_library(files):
    code = (
        "import sys; from reobserve.ingest.reader import *; read_system(sys.argv[1], ReadOptions(sensors=sys.argv[2]));"
        "print({'pandas', 'pyarrow', 'networkx', 'openpyxl', 'numba', 'scipy.linalg'} & set(sys.modules))"
    )
    paths = files.write("edges.csv", CLEAN), files.write("sensors.csv", "sensor,state\ny,7\n")
    assert subprocess.check_output([sys.executable, "-c", code, *paths], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "text", ["n/a,0,0.25\n0.1,-0.8,0\n0,1.5,0.7\n", "state,a,b,c\na,n/a,0,0.25\nb,0.1,-0.8,0\nc,0,1.5,0.7\n"]
)
def test_a_matrix_with_one_bad_cell_is_not_taken_for_edges(files, text):
    assert "the entry 'n/a' is not a number" in files.refusal(text)


def test_a_copy_of_a_sheet_does_not_take_its_place(files):
    sheets = {"Edges (old)": [["source", "target"], ["a", "old"]], "Edges": [["source", "target"], ["a", "b"]]}
    system = files.read(workbook(**sheets), "plant.xlsx")
    assert system.states == ("a", "b") and "sheet 'Edges (old)' was ignored" in " ".join(system.notes)


def test_a_table_that_goes_on_in_another_sheet_is_pointed_out(files):
    sheets = {
        "About": [["Plant 1"]],
        "North": [["sensor", "state"], ["p", "a"]],
        "South": [["sensor", "state"], ["q", "b"]],
    }
    system = files.read("source,target\na,b\n", sensors=workbook(**sheets))
    assert system.sensors.names == ("p",) and system.notes[1:] == ("sensors.csv, sheet 'South' was ignored.",)
