"""Start the estimator or a fit, follow it, and compare runs."""

from collections.abc import Sequence

import streamlit as st

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.design import GAINS
from reobserve.analytics.estimator.size import MAX_TRIALS, check_size
from reobserve.dashboard import actions, markup, session
from reobserve.dashboard.panels import records, results
from reobserve.dashboard.pictures import charts
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.runs import Run, RunStatus
from reobserve.workflows.systems.operations import Stored

_MOST_CHOICES, _LISTED = 500, 60


def page() -> None:
    """New runs on the left, results on the right."""
    left, right = st.columns([1, 2], gap="medium")
    if st.session_state.get("system") is None:
        with left:
            records.fit_form(None)
        with right:
            return session.welcome()
    stored = session.chosen()
    with left:
        scenario, readings, fit = st.tabs(["Scenario", "Readings", "Fit"])
        for tab, form in ((scenario, _scenario), (readings, records.estimate_form)):
            with tab:
                if _runnable(stored):
                    form(stored)
        with fit, session.guarded():
            records.fit_form(stored)
    with right:
        found = runs.list_runs(session.db(), stored.system.name, _LISTED)
        return _history(stored, [run for run in found if run.kind != "accuracy"])


def _runnable(stored: Stored) -> bool:
    try:
        check_size(stored.system, 1, 1)
    except InputError as error:
        markup.banner("info", "The estimator cannot run on this system.", str(error), "The other pages do not need it.")
        return False
    return True


def _scenario(stored: Stored) -> None:
    names, chosen = stored.system.sensors.names, session.chosen_sensors(stored)
    with st.form(f"scenario {stored.system.name}", border=False):
        choices, typed = list(dict.fromkeys([*chosen, *names[:_MOST_CHOICES]])), len(names) > _MOST_CHOICES
        failed = st.multiselect("Sensors that fail", choices, chosen, accept_new_options=typed, placeholder="None")
        offline = st.multiselect("Sensors that go offline", choices, accept_new_options=typed, placeholder="None")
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


def _history(stored: Stored, found: Sequence[Run]) -> None:
    if not found:
        return markup.banner(
            "info",
            "No runs yet.",
            "A scenario shows each sensor's error through a failure and its repair.",
            "Readings show which sensor to distrust, and what it should have read.",
            "A fit makes a model from readings alone.",
        )
    key, by_id = f"run {stored.system.name}", {run.id: run for run in found}
    titles = {run.id: f"{run.queued_at:%H:%M:%S} {results.title(run)}" for run in found}
    if len(set(titles.values())) < len(titles):
        titles = {run_id: f"{title} {run_id[:4]}" for run_id, title in titles.items()}
    st.session_state["run box"] = st.session_state[key] if st.session_state.get(key) in by_id else found[0].id
    row = st.container(horizontal=True)
    shown = by_id[
        row.selectbox(
            "Run (times are UTC)",
            list(by_id),
            format_func=lambda run_id: titles.get(run_id, run_id),
            key="run box",
            on_change=lambda: st.session_state.update({key: st.session_state["run box"]}),
        )
    ]
    done = [run.id for run in found if run.kind == "simulate" and run.status == RunStatus.DONE]
    others = row.multiselect(
        "Compare with",
        [run_id for run_id in done if run_id != shown.id],
        format_func=lambda run_id: titles.get(run_id, run_id),
        max_selections=charts.MOST_LINES - 1,
        disabled=shown.id not in done,
        placeholder="Other simulations",
    )
    for run in found:
        if not run.finished and run is not shown:
            results.progress(run.id)
    if not (others and shown.id in done):
        return results.show(shown)
    compared = {titles[run_id]: results.result_of(run_id) for run_id in (shown.id, *others)}
    charts.comparison(compared)
    markup.say("Each line is the mean over that run's sensors.", quiet=True)
    markup.table(("Run", "How it ends"), ((title, result["verdict"]) for title, result in compared.items()))
    assumptions = dict.fromkeys(line for result in compared.values() for line in result["assumptions"])
    return markup.assumed(list(assumptions), any(result["synthetic"] for result in compared.values()))


if __name__ == "__main__":
    page()
