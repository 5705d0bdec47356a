"""Recorded readings on the Runs page: fit a model to a healthy record, and watch the sensors over another."""

from collections.abc import Mapping
from functools import partial
from pathlib import PurePath
from typing import Any

import streamlit as st

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.design import GAINS
from reobserve.analytics.model.names import listed, percent
from reobserve.analytics.monitoring.record import columns_for
from reobserve.dashboard import actions, choices, confirmation, controls, markup
from reobserve.dashboard.pictures import charts
from reobserve.workflows.jobs.fitting import fitted_system
from reobserve.workflows.jobs.runs import Run
from reobserve.workflows.reporting.tables import readings_to_fit
from reobserve.workflows.systems import operations
from reobserve.workflows.systems.operations import Stored
from reobserve.workflows.systems.uploads import Upload

GAIN_HELP = "How each sensor weighs what it hears. 'auto' takes the most accurate method that the size allows."

_SENSORS_DRAWN, _SUSPECTS = 4, 6

Result = Mapping[str, Any]


def estimate_form(stored: Stored) -> None:
    """Upload readings of a system's sensors."""
    markup.say("A historian's export, or a table with a time column and a column for each sensor.", quiet=True)
    file = st.file_uploader("Recorded readings", disabled=actions.read_only())
    gain = st.selectbox("Gain", GAINS, key="readings gain", help=GAIN_HELP)
    if st.button("Estimate", type="primary", disabled=file is None or actions.read_only()) and file:
        actions.attempt(actions.estimate, stored.system, Upload(file.name, file.getvalue()), gain)
        st.rerun()


def fit_form(stored: Stored | None) -> None:
    """Upload a healthy record, and say which of its columns are inputs."""
    markup.say("Learn a model from a time when every sensor was healthy.", quiet=True)
    file = st.file_uploader("A healthy record", disabled=actions.read_only())
    if file is None:
        return
    record = Upload(file.name, file.getvalue())
    columns = choices.cached("columns", file.file_id, lambda: list(readings_to_fit(record.data).sensors))
    inputs = st.multiselect(
        "Inputs", columns, placeholder="None", help="What is set and not measured, such as a valve."
    )
    ignored = st.multiselect("Leave out", [name for name in columns if name not in inputs], placeholder="None")
    use_model = stored is not None and st.checkbox(f"Start from {markup.literal(markup.short(stored.system.name))}")
    if st.button("Fit", type="primary"):
        actions.attempt(_fit, stored, record, use_model, columns, inputs, ignored)
        st.rerun()


def _fit(
    stored: Stored | None, record: Upload, use_model: bool, columns: list[str], inputs: list[str], ignored: list[str]
) -> None:
    model = stored.system if stored and use_model else None
    if model and (needed := [name for name in ignored if name in columns_for(model)]):
        raise InputError(f"{model.name} reads {listed(needed)}, so a fit that starts from it cannot leave that out.")
    sensors = None if model else [name for name in columns if name not in (*inputs, *ignored)]
    if sensors == []:
        raise InputError("every column is an input or left out, so there is no sensor to fit.")
    readings = readings_to_fit(record.data, model, inputs, sensors)
    if stored is None:
        return actions.fit_unstored(record, readings, inputs)
    return actions.fit(stored, record, readings, use_model, inputs)


def name_from(file: str) -> str:
    """A system's name from that of its record.

    >>> name_from("room 12.2017.csv.gz")
    'room 12.2017'
    """
    return PurePath(file.removesuffix(".gz")).stem[: operations.LONGEST_NAME]


def show_fit(result: Result, usual: str, record: Upload | None) -> None:
    """How well each sensor can be replaced, and the way to store the fitted system, by default as `usual`."""
    markup.banner("good" if all(row["replaceable"] for row in result["validation"]) else "warn", result["verdict"])

    def error(row: Result, key: str) -> str:
        return "" if row[key] is None else f"{row[key]:.2g} {row['unit']}".rstrip()

    markup.table(
        ("Sensor", "Replaceable", "Stand-in", "Last value", "Regression", "In the band"),
        (
            (
                row["sensor"],
                "not tried" if row["error"] is None else "yes" if row["replaceable"] else "no",
                *(error(row, key) for key in ("error", "holding", "regression")),
                "" if row["within_band"] is None else percent(row["within_band"]),
            )
            for row in result["validation"]
        ),
        whole=True,
    )
    markup.say(
        f"Each sensor was hidden for {result['outage']:,} rows at a time, in rows that the fit had not seen. These "
        "are the root-mean-square errors of the model's stand-in, and of two simpler ones.",
        quiet=True,
    )
    row = st.container(horizontal=True, vertical_alignment="bottom")
    name = row.text_input("Store as", usual, max_chars=operations.LONGEST_NAME, width=240).strip()
    confirmation.store_button(row, fitted_system(result), name, partial(actions.store_fitted, result, name, record))


def show_estimates(run: Run, result: Result, outdated: str | None) -> None:
    """The suspects, and each sensor or state over time. A run of the first release has no stand-ins."""
    messages = [each["message"] for each in result.get("suspects", result["findings"])]
    fine = result["stable"] and result.get("model_fits", True) and not messages
    more = f"And {len(messages) - _SUSPECTS:,} more." if len(messages) > _SUSPECTS else None
    tone: markup.Tone = "warn" if not fine else "info" if result.get("unchecked") else "good"
    markup.banner(tone, result["verdict"], *messages[:_SUSPECTS], more, outdated)
    row = st.container(horizontal=True, vertical_alignment="bottom")
    views = ("Sensors", "States") if "stand_in" in result else ("States",)
    view = controls.segments(row, "Show", "show", views)
    if view == "States":
        many = len(result["states"]) > controls.MOST_OPTIONS
        state = row.selectbox(
            "State", result["states"][: controls.MOST_OPTIONS], key=f"drawn {run.id}", accept_new_options=many
        )
        if state is None or state not in result["states"]:
            return markup.say("There is no state of that name.")
        charts.estimate(result, state)
        return markup.say("The band is two standard deviations either side.", quiet=True)
    names = list(dict.fromkeys([*(each["sensor"] for each in result["suspects"]), *result["sensors"]]))
    options, most = {name: name for name in names}, charts.MOST_LINES
    chosen = controls.several(row, "Sensors", "drawn", options, names[:_SENSORS_DRAWN], max_selections=most)
    charts.sensor_legend()
    for sensor in chosen:
        charts.sensor(result, sensor)
    return None
