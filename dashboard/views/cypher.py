"""Read-only queries, with ready examples and the schema."""

import json
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import streamlit as st

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.names import counted
from reobserve.analytics.structure.neighbourhood import layout
from reobserve.dashboard import actions, markup, session
from reobserve.dashboard.pictures import canvas
from reobserve.workflows import queries
from reobserve.workflows.queries import Answer, Limits
from reobserve.workflows.systems import uploads

_LIMITS = Limits(seconds=15, rows=10_000, megabytes=10)
_ROWS, _NODES, _RELATIONSHIPS = 500, 100, 500


def page() -> None:
    """The query box, and its last answer."""
    recipes = {recipe.title: recipe for recipe in queries.cookbook()}
    row = st.container(horizontal=True, vertical_alignment="bottom")
    recipe = recipes[row.selectbox("Example", list(recipes), width=300)]
    with row:
        markup.say(recipe.description)
    name = st.session_state.get("system")
    with st.form("query", border=False):
        cypher = st.text_area("Query", recipe.cypher, height="content", key=f"cypher {recipe.title}")
        row = st.container(horizontal=True, vertical_alignment="bottom")
        asked = row.form_submit_button("Run query", type="primary", icon=":material/play_arrow:")
        parameters = {"system": name}
        for kind, example in _examples(name).items():
            parameters[kind] = row.text_input(f"\\${kind}", example, key=f"{kind} {name}", width=180)
        with row:
            markup.say(f"$system is {name}." if name else None, "Queries can only read.", quiet=True)
    with st.container(), session.guarded():
        if asked:
            st.session_state.pop("answer", None)
            st.session_state["answer"] = queries.query(session.db(), cypher, parameters, _LIMITS)
        if "answer" in st.session_state:
            _answer(st.session_state["answer"])
    with st.expander("Schema", expanded="answer" not in st.session_state):
        markup.table(("Node or relationship", "Meaning"), queries.schema_outline(), whole=True)
        markup.terms("SCC", "Parent SCC", "Contraction", "α (hub)", "β")
    if name:
        st.button(
            "Analyse again",
            help="An edit made with another Neo4j client counts once the system is read and analysed again.",
            disabled=actions.read_only(),
            on_click=actions.callback(actions.reanalyse, name),
        )


def _examples(name: str | None) -> dict[str, str]:
    """Values for the parameters. A system that cannot be read can still be queried, to find out why."""
    with suppress(ReobserveError):
        if name:
            system = session.stored(name).system
            sensors = (*st.session_state.get("sensors", ()), *system.sensors.names[:1], "")
            return {"state": system.states[0], "sensor": sensors[0]}
    return {"state": "", "sensor": ""}


def _answer(answer: Answer) -> None:
    row = st.container(horizontal=True, vertical_alignment="center")
    views = ["Table", "Graph"] if answer.nodes else ["Table"]
    view = row.segmented_control("Show as", views, default=views[-1], required=True, label_visibility="collapsed")
    row.download_button(
        "CSV",
        lambda: uploads.tables_file(
            {"rows": pd.DataFrame(answer.cells(), columns=answer.columns, dtype=object)}, ".csv"
        ),
        "query.csv",
        on_click="ignore",
        icon=":material/download:",
    )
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
        canvas.show(nodes, edges, "answer drawing", 480, lambda node: st.session_state.update({"answer node": node}))
        canvas.legend([("●", canvas.GREY, "state or other node"), ("▢", canvas.BLUE, "sensor")])
        if len(shown) < len(answer.nodes) or len(links) < len(answer.relationships):
            total = (
                f"{counted(len(answer.nodes), 'node')} and {len(links)} of {len(answer.relationships):,} relationships"
            )
            markup.say(f"Showing {len(shown)} of {total}.", quiet=True)
    with right, st.container(border=True):
        if (position := place.get(st.session_state.get("answer node", ""))) is None:
            markup.say("Click a node for its properties.")
        else:
            markup.heading(", ".join(shown[position].labels))
            markup.facts((key, _text(value)) for key, value in shown[position].properties.items())


def _look(labels: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    return ("#dcebfc", ("box", "inside")) if "Sensor" in labels else (canvas.PLAIN, ())


if __name__ == "__main__":
    page()
