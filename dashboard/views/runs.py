"""Start the estimator or a fit, follow it, and compare runs."""

from collections.abc import Sequence
from typing import Any

import streamlit as st

from reobserve.analytics.estimator.design import GAINS
from reobserve.analytics.estimator.size import MAX_TRIALS
from reobserve.dashboard import actions, choices, controls, markup, session
from reobserve.dashboard.panels import records, results
from reobserve.dashboard.pictures import charts
from reobserve.dashboard.pictures.layers import shows_leaks
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.runs import Run, RunStatus
from reobserve.workflows.systems.operations import Stored

_LISTED = 60


def page() -> None:
    """New runs on the left, results on the right."""
    left, right = st.columns([1, 2], gap="medium")
    if choices.current().system is None:
        with left, session.guarded():
            records.fit_form(None)
        with right:
            return _first_fit()
    stored = session.chosen()
    with left:
        scenario, readings, fit = st.tabs(["Scenario", "Readings", "Fit"])
        with scenario:
            if _runnable(stored):
                _scenario(stored)
        with readings:
            # Readings are reconciled with a static model's balances, which takes no estimator.
            if (stored.system.static and not shows_leaks(stored.system)) or _runnable(stored):
                records.estimate_form(stored)
        with fit, session.guarded():
            records.fit_form(stored)
    with right:
        found = runs.list_runs(session.db(), stored.system.name, _LISTED)
        return _history(stored, [run for run in found if run.kind != "accuracy"])


def _first_fit() -> None:
    if "fit" not in (kept := choices.visit().kept):
        return session.welcome()
    result, record = kept["fit"]
    markup.heading(f"Fit to {record.name}. Nothing is stored yet.")
    records.show_fit(result, records.name_from(record.name), record)
    markup.say(*result["notes"], quiet=True)
    return markup.assumed(result["assumptions"])


def _runnable(stored: Stored) -> bool:
    if obstacle := session.estimator_obstacle(stored):
        markup.banner("info", "The estimator cannot run on this system.", obstacle, "The other pages do not need it.")
    return obstacle is None


def _scenario(stored: Stored) -> None:
    names, chosen = stored.system.sensors.names, session.chosen_sensors(stored)
    with st.form(f"scenario {stored.system.name}", border=False):
        options, gone = (
            list(dict.fromkeys([*chosen, *names[: controls.MOST_OPTIONS]])),
            choices.current().status == "offline",
        )
        look: dict[str, Any] = {"accept_new_options": len(names) > controls.MOST_OPTIONS, "placeholder": "None"}
        failed = st.multiselect("Sensors that fail", options, () if gone else chosen, **look)
        offline = st.multiselect("Sensors that go offline", options, chosen if gone else (), **look)
        repair = st.checkbox(
            "Then apply the best repair", True, help="With no sensor named, replays recorded failures."
        )
        with st.expander("Settings"):
            first, second = st.columns(2)
            settings = {
                "steps": first.number_input("Steps", 1, 1_000_000, 100, 50),
                "trials": second.number_input("Trials", 0, MAX_TRIALS, None, 100, placeholder="auto"),
                "fail_at": first.number_input("Fail at step", 0, value=None, placeholder="auto"),
                "repair_at": second.number_input("Repair at step", 1, value=None, placeholder="auto"),
                "gain": first.selectbox("Gain", GAINS, help=records.GAIN_HELP),
                "seed": second.number_input("Seed", 0),
                "redesign": st.checkbox("Design new gains at the failure"),
            }
        if st.form_submit_button("Run", type="primary", icon=":material/play_arrow:", disabled=actions.read_only()):
            repair = repair and bool(failed or offline or session.analysis(stored).down)
            actions.attempt(
                actions.simulate,
                stored.system.name,
                failed=failed,
                offline=offline,
                repair=repair,
                restore=repair,
                **settings,
            )
            st.rerun()


def _title(run: Run) -> str:
    status = run.status.value if run.finished else "under way"
    return f"{run.queued_at:%Y-%m-%d %H:%M:%S} · {results.title(run)} · {status}"


def _history(stored: Stored, found: Sequence[Run]) -> None:
    if not found:
        return markup.banner(
            "info",
            "No runs yet.",
            "A scenario shows each sensor's error through a failure and its repair.",
            "Readings show which sensor to distrust, and what it should have read.",
            "A fit makes a model from readings alone.",
        )
    by_id, wanted = {run.id: run for run in found}, choices.get("run")
    if wanted and wanted not in by_id:
        markup.banner("warn", f"That run is not among the last {_LISTED} of {stored.system.name}. This is the latest.")
    shown, titles = by_id.get(wanted, found[0]), {run.id: _title(run) for run in found}
    if len(set(titles.values())) < len(titles):
        titles = {run_id: f"{title} · {run_id[:4]}" for run_id, title in titles.items()}
    ids, binding = list(by_id), controls.bound("run", shown.id, choices.show_run, tuple(titles.items()))
    st.selectbox("Run (times are UTC)", ids, ids.index(shown.id), format_func=titles.__getitem__, **binding)
    done = [run.id for run in found if run.kind == "simulate" and run.status == RunStatus.DONE]
    offered, others = {run_id: titles[run_id] for run_id in done if run_id != shown.id}, []
    if offered and shown.id in done:
        look = {"max_selections": charts.MOST_LINES - 1, "placeholder": "Other simulations"}
        others = controls.several(st, "Compare with", "compare", offered, (), **look)
    for run in found:
        if not run.finished and run is not shown:
            results.progress(run.id)
    if not others:
        return results.show(shown)
    both = enumerate((shown.id, *others), 1)
    compared = {f"{at}. {results.title(by_id[run_id])}": results.result_of(run_id) for at, run_id in both}
    charts.comparison(compared)
    markup.say("Each line is the mean over that run's sensors.", quiet=True)
    markup.table(("Run", "How it ends"), ((title, result["verdict"]) for title, result in compared.items()))
    assumptions = dict.fromkeys(line for result in compared.values() for line in result["assumptions"])
    return markup.assumed(list(assumptions), any(result["synthetic"] for result in compared.values()))


if __name__ == "__main__":
    page()
