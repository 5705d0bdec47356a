import json

import pytest

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.store.cypher.guard import check_plan
from reobserve.workflows.queries import Limits, parse_parameters, query
from support.neo4j import eventually, rows
from support.stored import last_transaction

REFUSED = [
    "CREATE (:Note)",
    "MATCH (n) SET n.seen = true RETURN n",
    "MATCH (n) DETACH DELETE n",
    "CREATE INDEX FOR (n:Note) ON n.text",
    "CREATE USER guest SET PASSWORD 'long-enough'",
    "SHOW USERS",
    "CALL dbms.listConfig()",
    "TERMINATE TRANSACTIONS 'neo4j-transaction-0'",
    "SHOW TRANSACTIONS",
    "SHOW SETTINGS",
    "CALL db.prepareForReplanning()",
    "call /* a comment */ `db` . `prepareForReplanning`",
    "LOAD CSV FROM 'file:///missing.csv' AS line RETURN line",
    "RETURN COUNT { LOAD CSV FROM 'file:///missing.csv' AS line RETURN line }",
    "USE system CALL db.labels()",
    "UNWIND [1] AS x CALL (x) { RETURN 1 AS y } IN TRANSACTIONS RETURN y",
]
NOT_IN_THE_PLAN = [
    "RETURN [x IN [1] | COLLECT { CALL db.prepareForReplanning() RETURN 1 }]",
    "RETURN [x IN [1] | COLLECT { LOAD CSV FROM 'file:///missing.csv' AS line RETURN line }]",
    "PROFILE RETURN 1",
]


def test_whatever_does_more_than_read_is_refused(db):
    before = last_transaction(db)
    for cypher in REFUSED + NOT_IN_THE_PLAN:
        with pytest.raises(InputError, match="queries here are read-only"):
            query(db, cypher)
    for cypher in REFUSED:
        with pytest.raises(InputError, match="queries here are read-only"):
            db.read(lambda tx, cypher=cypher: check_plan(tx, cypher, {}))
    assert last_transaction(db) == before


@pytest.mark.parametrize(
    ("cypher", "value"),
    [
        ("RETURN 'LOAD CSV; CALL dbms.listConfig() CREATE (n)' AS v;", "LOAD CSV; CALL dbms.listConfig() CREATE (n)"),
        ("// LOAD CSV isn't used\nWITH 1 AS `load csv` RETURN `load csv` AS v", 1),
        ("CALL () { RETURN 2 AS call } WITH call WHERE (call > 1) RETURN call AS v", 2),
        ("CALL db.labels() YIELD label WHERE label = 'ReobserveDatabase' RETURN count(*) AS v", 1),
        ("RETURN [0.0 / 0.0, 1.0 / 0.0, 1.5, null, true] AS v", [None, None, 1.5, None, True]),
        ("RETURN {at: [datetime('2030-01-02T03:04:05+01:00')]} AS v", {"at": ["2030-01-02T03:04:05.000000000+01:00"]}),
        ("RETURN [date('2030-01-02'), duration('P1DT2H')] AS v", ["2030-01-02", "P1DT2H"]),
        ("RETURN point({x: 1, y: 2}) AS v", {"srid": 7203, "coordinates": [1.0, 2.0]}),
    ],
)
def test_a_read_gives_strict_json(db, cypher, value):
    answer = query(db, cypher)
    assert json.loads(json.dumps(answer.rows, allow_nan=False)) == [{"v": value}]
    assert (answer.columns, answer.truncated) == (("v",), None)


def test_parameters_stay_values(db):
    parameters = parse_parameters(["name=007", "text='}) DELETE n //=", 'list:=[1, "a"]'])
    answer = query(db, "RETURN $name AS name, $text AS text, $list AS list", parameters)
    assert answer.rows == [{"name": "007", "text": "'}) DELETE n //=", "list": [1, "a"]}]


@pytest.mark.parametrize("assignments", [["name"], ["=1"], ["a:=text"], ["a=1", "a=2"]])
def test_malformed_parameters_are_refused(assignments):
    with pytest.raises(InputError, match="parameter"):
        parse_parameters(assignments)


@pytest.mark.parametrize(
    ("cypher", "parameters", "message"),
    [
        (" // nothing", {}, "the query is empty"),
        ("MATCH (n)\nRETRUN n", {}, r"Invalid input 'RETRUN'.*\(line 2, column 1\)$"),
        ("RETURN 1; RETURN 2", {}, "exactly one statement"),
        ("RETURN $missing", {}, r"Expected parameter\(s\): missing"),
        ("RETURN 1 / $zero", {"zero": 0}, "by zero"),
        ("RETURN $big", {"big": 2**70}, "cannot be sent"),
        ("RETURN $thing", {"thing": object()}, "cannot be sent"),
        ("RETURN 1" + " " * 100_000, {}, "characters long"),
    ],
    ids=range(8),
)
def test_a_mistake_gets_one_line(db, cypher, parameters, message):
    with pytest.raises(InputError, match=message) as caught:
        query(db, cypher, parameters)
    assert "\n" not in str(caught.value) and "EXPLAIN" not in str(caught.value)


def test_a_misspelt_name_gets_a_warning_beside_its_empty_answer(db):
    answer = query(db, "MATCH (x:Stat)-[:INFLUENCE]->(y:State) WHERE x.coverd RETURN y.coverd, y.covered")
    assert answer.rows == [] and sorted(answer.warnings) == [
        "Nothing in the database has the label 'Stat'. Did you mean 'State'?",
        "Nothing in the database has the property 'coverd'. Did you mean 'covered'?",
        "Nothing in the database has the relationship type 'INFLUENCE'. Did you mean 'INFLUENCES'?",
    ]
    rows(db, "CREATE (:Valve {bore: 3})")
    assert query(db, "MATCH (v:Valve), (x:State) WITH v, x, {a: 1} AS m RETURN v.bore, x.offset, m.a").warnings == ()


def test_a_result_is_also_a_graph(db):
    rows(db, "CREATE (:State {name: 'a'})-[:INFLUENCES {weight: 0.5}]->(:State {name: 'b'})<-[:MEASURES]-(:Sensor)")
    answer = query(db, "MATCH path = (a {name: 'a'})-[r]->()<--() RETURN a, r, path, {nodes: [], relationships: []}")
    assert answer.cells() == [
        [
            '(:State {name: "a"})',
            "[:INFLUENCES {weight: 0.5}]",
            "(a)-[:INFLUENCES]->(b)<-[:MEASURES]-(:Sensor)",
            "{nodes: [], relationships: []}",
        ]
    ]
    assert (len(answer.nodes), len(answer.relationships)) == (3, 2)

    answer = query(db, "MATCH ()-[r:INFLUENCES]->() RETURN collect(r)")
    caption = {node.id: node.caption for node in answer.nodes}
    assert [(caption[link.source], caption[link.target]) for link in answer.relationships] == [("a", "b")]


def running(db, marker):
    statement = "SHOW TRANSACTIONS YIELD currentQuery WHERE currentQuery CONTAINS $marker RETURN currentQuery"
    return rows(db, statement, marker=marker)


def test_an_endless_query_is_stopped(db):
    endless = "UNWIND range(1, 1000000000) AS a UNWIND range(1, 1000000000) AS b RETURN count(a + b) AS endless"
    with pytest.raises(ReobserveError, match=r"stopped after its time limit of 0\.5 s"):
        query(db, endless, limits=Limits(seconds=0.5))
    eventually(lambda: not running(db, "endless"))


def test_an_endless_answer_is_cut(db):
    endless = "UNWIND range(1, 1000000000) AS a UNWIND range(1, 1000000000) AS endless RETURN endless, $text"
    answer = query(db, endless, {"text": ""}, Limits(rows=5))
    assert [row["endless"] for row in answer.rows] == [1, 2, 3, 4, 5]
    assert "first 5 rows" in answer.truncated
    answer = query(db, endless, {"text": "x" * 3000}, Limits(megabytes=0.01))
    assert (len(answer.rows), "0.01 MB" in answer.truncated) == (3, True)
    with pytest.raises(InputError, match="first row alone"):
        query(db, endless, {"text": "x" * 3000}, Limits(megabytes=0.001))
    assert query(db, "UNWIND range(1, 5) AS i RETURN i", limits=Limits(rows=5)).truncated is None
    eventually(lambda: not running(db, "endless"))


@pytest.mark.parametrize("limits", [{"seconds": 0}, {"seconds": float("nan")}, {"rows": -1}, {"megabytes": 1e99}])
def test_a_senseless_limit_is_refused(limits):
    with pytest.raises(InputError, match="limit"):
        Limits(**limits)
