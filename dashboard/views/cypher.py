"""Read-only queries, with ready examples and the schema."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pandas as pd
import streamlit as st

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.structure.neighbourhood import layout
from reobserve.dashboard import actions, choices, controls, markup, session
from reobserve.dashboard.pictures import canvas
from reobserve.workflows import queries
from reobserve.workflows.queries import Answer, Limits
from reobserve.workflows.systems import uploads

_LIMITS = Limits(seconds=15, rows=10_000, megabytes=10)
_ROWS, _NODES, _RELATIONSHIPS = 500, 100, 500


@dataclass(frozen=True, eq=False)
class Asked:
    """The query that was run last, from which example it began, and its answer unless it failed."""

    example: str
    cypher: str
    parameters: dict[str, str | None]
    at: datetime
    answer: Answer | None = None


def page() -> None:
    """The query box, and its last answer for as long as that query and its system are on show."""
    recipes, kept = {recipe.title: recipe for recipe in queries.cookbook()}, choices.visit().kept
    # The example and the query go along to another system, so they are not among one system's choices.
    titles, title = list(recipes), kept.get("example", next(iter(recipes)))
    row = st.container(horizontal=True, vertical_alignment="bottom")
    binding = controls.bound("example", title, lambda new: kept.update(example=new))
    row.selectbox("Example", titles, titles.index(title), width=300, **binding)
    with row:
        markup.say(recipes[title].description)
    name, last = choices.current().system, kept.get("query")
    last = last if last and last.example == title else None
    same_system = last is not None and last.parameters["system"] == name
    with st.form("query", border=False):
        start = last.cypher if last else recipes[title].cypher
        cypher = st.text_area("Query", start, height="content", key=f"cypher {title}")
        row = st.container(horizontal=True, vertical_alignment="bottom")
        asked = row.form_submit_button("Run query", type="primary", icon=":material/play_arrow:")
        parameters = {"system": name}
        for kind, example in _examples(name).items():
            start = last.parameters[kind] if last and same_system else example
            parameters[kind] = row.text_input(f"\\${kind}", start, key=f"{kind} {name}", width=180)
        with row:
            markup.say(f"$system is {name}." if name else None, "Queries can only read.", quiet=True)
    shown = last if same_system and not asked else None
    with st.container(), session.guarded():
        if asked:
            kept["query"] = question = Asked(title, cypher, parameters, datetime.now(UTC))
            shown = kept["query"] = replace(question, answer=queries.query(session.db(), cypher, parameters, _LIMITS))
        if shown and shown.answer:
            _question(shown)
            _answer(shown.answer)
    with st.expander("Schema", expanded=shown is None):
        markup.table(("Node or relationship", "Meaning"), queries.schema_outline(), whole=True)
        markup.terms("SCC", "Parent SCC", "Contraction", "α (hub)", "β")
    if name:
        meaning = "An edit made with another Neo4j client counts once the system is read and analysed again."
        actions.button(st, "Analyse again", partial(actions.reanalyse, name), help=meaning)


def _examples(name: str | None) -> dict[str, str]:
    """Values for the parameters. A system that cannot be read can still be queried, to find out why."""
    with suppress(ReobserveError):
        if name:
            system = session.stored(name).system
            sensors = (*choices.current().sensors, *system.sensors.names[:1], "")
            return {"state": system.states[0], "sensor": sensors[0]}
    return {"state": "", "sensor": ""}


def _question(asked: Asked) -> None:
    used = [f"${key} = {value}" for key, value in asked.parameters.items() if f"${key}" in asked.cypher]
    when = f"The answer of {asked.at:%H:%M:%S} UTC{f', with {listed(used)},' * bool(used)}"
    markup.folded(f"{when} to: {markup.shortened(' '.join(asked.cypher.split()), 70)}", asked.cypher.splitlines())


def _answer(answer: Answer) -> None:
    row = st.container(horizontal=True, vertical_alignment="center")
    views = ["Table", "Graph"] if answer.nodes else ["Table"]
    view = controls.segments(row, "Show as", "answer", views, views[-1], label_visibility="collapsed")

    def rows_file() -> bytes:
        return uploads.tables_file({"rows": pd.DataFrame(answer.cells(), columns=answer.columns, dtype=object)}, ".csv")

    controls.download(row, "Rows (CSV)", rows_file, "query.csv")
    with row:
        cut = f" The table shows the first {_ROWS}." if len(answer.rows) > _ROWS and view == "Table" else ""
        markup.say(f"{counted(len(answer.rows), 'row')}.{cut}")
    if answer.truncated:
        markup.banner("warn", "The answer is cut short.", answer.truncated)
    if answer.warnings:
        markup.banner("warn", "A name may be misspelt.", *answer.warnings)
    if view == "Graph":
        _graph(answer)
    elif answer.rows:
        cells = replace(answer, rows=answer.rows[:_ROWS]).cells()
        markup.table(answer.columns, ([_text(cell) for cell in row] for row in cells))


def _text(cell: object) -> str:
    return markup.short(cell, 400) if isinstance(cell, str) else json.dumps(cell)


def _graph(answer: Answer) -> None:
    shown = answer.nodes[:_NODES]
    place = {node.id: position for position, node in enumerate(shown)}
    links = [link for link in answer.relationships if link.source in place and link.target in place][:_RELATIONSHIPS]
    ends = np.array([(place[link.source], place[link.target]) for link in links], dtype=np.int32).reshape(-1, 2)
    points = canvas.fitted(layout(len(shown), ends), 760, 380, False)
    size = float(np.clip(0.45 * canvas.spacing(points), 8, 24))
    nodes = [
        canvas.node(node.id, markup.short(node.caption, 18), point, size, *_look(node.labels))
        for node, point in zip(shown, points, strict=True)
    ]
    edges = [
        canvas.edge(link.source, link.target, "named" * (len(links) <= 30), link.id, text=link.type) for link in links
    ]
    left, right = st.columns([3, 1], gap="medium")
    with left:
        canvas.show(nodes, edges, "answer drawing", 480, lambda node: choices.set_to(node=node))
        canvas.legend([("●", canvas.GREY, "state or other node"), ("▢", canvas.BLUE, "sensor")])
        if len(shown) < len(answer.nodes) or len(links) < len(answer.relationships):
            total = (
                f"{counted(len(answer.nodes), 'node')} and {len(links)} of {len(answer.relationships):,} relationships"
            )
            markup.say(f"Showing {len(shown)} of {total}.", quiet=True)
    with right, st.container(border=True):
        if (position := place.get(choices.get("node"))) is None:
            markup.say("Click a node for its properties.")
        else:
            markup.heading(", ".join(shown[position].labels))
            markup.facts((key, _text(value)) for key, value in shown[position].properties.items())


def _look(labels: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    return ("#dcebfc", ("box", "inside")) if "Sensor" in labels else (canvas.PLAIN, ())


if __name__ == "__main__":
    page()
