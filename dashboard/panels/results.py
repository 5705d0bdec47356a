"""A run on the page: its progress while it lasts, and then its result."""

import json
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any

import pandas as pd
import streamlit as st

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.outcome import run_tables
from reobserve.analytics.model.names import listed
from reobserve.analytics.monitoring.tracking import estimates_tables
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard import actions, choices, controls, markup, session
from reobserve.dashboard.panels import records
from reobserve.dashboard.pictures import charts
from reobserve.dashboard.session import WhatIf
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.runs import Run, RunStatus
from reobserve.workflows.live import designs
from reobserve.workflows.systems import uploads

_PATIENCE_SECONDS = 10
_TABLES = {
    "simulate": {"mse": "Errors by step", "phases": "Phases", "states": "Errors by state"},
    "estimate": {"stand-in": "Stand-ins", "best": "Best estimates", "estimates": "Nodes’ estimates"},
    "fit": {"validation": "Validation"},
}


@lru_cache(8)
def result_of(run_id: str) -> Mapping[str, Any]:
    """The result of a run that is done, which never changes."""
    return runs.run_result(session.db(), run_id)


def title(run: Run) -> str:
    """`beta1 fails, repaired (h2 gain)`."""
    settings = run.settings
    if run.kind in ("fit", "accuracy"):
        return f"fit to {settings.get('file', 'a record')}" if run.kind == "fit" else "Accuracy"
    if run.kind != "simulate":
        return f"{settings.get('file', 'recorded readings')} ({settings['gain']} gain)"
    events = [f"{listed(settings[key], 2)} {key}" for key in ("failed", "offline") if settings[key]]
    repair = settings["repair"]
    if not events:
        events = ["recorded failures" if repair or settings["fail_at"] is not None else "as it stands"]
    if repair:
        events.append(f"sensor on {listed(repair['add'], 2)}" if repair is not True and repair["add"] else "repaired")
    return f"{', '.join(events)} ({settings['gain']} gain)"


def trial(case: WhatIf, repair: Plan | bool) -> None:
    """The run that this browser started to try this very failure and repair, if there is one."""
    kept = choices.visit().kept
    question, run_id = kept.get("trial", (None, ""))
    if question != (case, repair):
        return
    try:
        run = runs.get_run(session.db(), run_id)
    except InputError:  # It was pruned.
        return
    with st.container(border=True):
        with st.container(horizontal=True, vertical_alignment="center", wrap=False):
            markup.heading(f"Estimator: {title(run)}")
            st.button("Close", type="tertiary", icon=":material/close:", on_click=kept.pop, args=("trial", None))
        show(run)


def show(run: Run) -> None:
    """Whatever there is to say of a run."""
    if not run.finished:
        return progress(run.id)
    if run.status != RunStatus.DONE:
        cancelled = run.status == RunStatus.CANCELLED
        return (
            markup.banner("info", "The run was cancelled.")
            if cancelled
            else markup.banner("bad", "The run failed.", run.message)
        )
    result = result_of(run.id)
    outdated = f"This run is of revision {run.revision}. The system has changed since." if run.outdated else None
    if run.kind == "fit":
        fitted, record = choices.visit().kept.get("record", (None, None))
        stem = records.name_from(run.settings.get("file", result["system"]))
        records.show_fit(
            result, run.system if run.settings["use_model"] else stem, record if fitted == run.id else None
        )
    else:
        (_simulation if run.kind == "simulate" else records.show_estimates)(run, result, outdated)
    markup.say(*result["notes"], quiet=True)
    markup.assumed(result["assumptions"], result.get("synthetic", False))
    return _downloads(run, result)


@st.fragment(run_every=1)
def progress(run_id: str) -> None:
    """A bar and a way to cancel. When the run ends, the page is drawn again."""
    with session.guarded():
        session.check_connection()
        run = runs.get_run(session.db(), run_id)
        if run.finished and not choices.visit().question:
            st.rerun()
        row = st.container(horizontal=True, vertical_alignment="bottom")
        row.progress(min(max(run.progress, 0.0), 1.0), markup.literal(f"{title(run)}: {run.message}"))
        if row.button("Cancel run", key=f"cancel {run_id}", disabled=actions.read_only()):
            actions.attempt(actions.cancel, run)
            st.rerun()
        if run.status == RunStatus.QUEUED and (datetime.now(UTC) - run.queued_at).total_seconds() > _PATIENCE_SECONDS:
            markup.say("Every worker is busy, or none is running. 'reobserve worker' starts one.", quiet=True)


def _simulation(run: Run, result: Mapping[str, Any], outdated: str | None) -> None:
    markup.banner("bad" if result["diverged"] else "good", result["verdict"], outdated)
    sensors = result["sensors"]
    if len(sensors) > charts.MOST_LINES:
        last = result["phases"][-1]
        involved = dict.fromkeys([*last["added"], *last["failed"], *sensors])
        options = {name: name for name in list(involved)[: controls.MOST_OPTIONS]}
        label, most = f"Sensors to draw, of {len(sensors):,}", charts.MOST_LINES
        sensors = controls.several(st, label, "drawn", options, list(options)[:4], max_selections=most)
    if sensors:
        charts.mse(result, sensors)
    lines = "Lines are exact" if result["exact"] else "Lines are simulated"
    symbols = f", and symbols are the mean of {result['trials']:,} trials" if result["trials"] else ""
    markup.say(f"{lines}{symbols}.", quiet=True)
    markup.terms("MSE", "Centralised")
    markup.table(
        ("Phase", "Steps", "Gain", "What the error does"),
        ((p["name"], f"{p['start']}–{p['end'] - 1}", p["gain"], p["verdict"]) for p in result["phases"]),
    )


def _tables(run: Run, result: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    if run.kind == "fit":
        return {"validation": pd.DataFrame(result["validation"])}
    return run_tables(result) if run.kind == "simulate" else estimates_tables(result)


def _downloads(run: Run, result: Mapping[str, Any]) -> None:
    """A CSV file for each table, named after it, and all of them in one workbook."""

    def content(table: str, suffix: str) -> bytes:
        if suffix == ".json":
            return json.dumps(result).encode()
        tables = _tables(run, result)
        return uploads.tables_file({table: tables[table]} if table else tables, suffix)

    # An estimate of the first release has only the nodes' estimates.
    old = run.kind == "estimate" and "stand_in" not in result
    files = [(f"{label} (CSV)", table, ".csv") for table, label in _TABLES[run.kind].items()][-1 if old else 0 :]
    row = st.container(horizontal=True, gap="xsmall")
    for label, table, suffix in (*files, ("All tables (workbook)", "", ".xlsx"), ("Everything (JSON)", "", ".json")):
        name = uploads.file_name(run.system, f"-{run.id}{f'-{table}' * bool(table)}{suffix}")
        controls.download(row, label, partial(content, table, suffix), name)
    if run.kind == "simulate":
        _design_downloads(row, run)


def _design_downloads(row: controls.Place, run: Run) -> None:
    """The last phase's gains are designed again at the click, which needs the system as the run had it."""
    system = session.stored(run.system).system

    def content(suffix: str) -> bytes:
        return designs.design_bytes(designs.design_of_run(system, run.settings), suffix)

    hint = "The system has changed. Run it again." if run.outdated else "W and each node's gain, in the last phase."
    for label, suffix in (("Design (NumPy)", ".npz"), ("Design (MATLAB)", ".mat")):
        name = uploads.file_name(run.system, f"-{run.id}{suffix}")
        controls.download(row, label, partial(content, suffix), name, help=hint, disabled=run.outdated)
