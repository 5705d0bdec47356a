"""Charts. Names are only ever values in the data, never a field's name or part of an expression."""

from collections.abc import Mapping, Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import streamlit as st

from reobserve.analytics.estimator.traffic import Traffic
from reobserve.dashboard.canvas import AMBER, BLUE, GREEN, GREY, RED

MOST_LINES = 8

_COLOURS = [BLUE, AMBER, GREEN, "#a070e0", "#d9609c", "#1aa3a3", "#8f9a1f", "#b5734a"]
_SHAPES = ["circle", "square", "triangle-up", "diamond", "cross", "triangle-down", "triangle-left", "triangle-right"]
_MOST_STEPS = 400
_MARKS = {"down": "✕ failure", "repaired": "✓ repair"}
_BOTTOM: dict[str, Any] = {"orient": "bottom", "labelLimit": 320, "columns": 4}

Result = Mapping[str, Any]


def mse(result: Result, sensors: Sequence[str]) -> None:
    """Each sensor's MSE: exact as a line, Monte Carlo as symbols, with the centralised filter and the events."""
    steps, columns = _thinned(result["steps"]), [result["sensors"].index(sensor) for sensor in sensors]
    exact, trials = (np.array(result[key], dtype=float)[steps] for key in ("expected_mse", "simulated_mse"))
    lines = {name: (exact if result["exact"] else trials)[:, at] for name, at in zip(sensors, columns, strict=True)}
    symbols = {name: (trials if result["trials"] else exact)[:, at] for name, at in zip(sensors, columns, strict=True)}
    central = pd.DataFrame({"step": steps, "MSE": np.array(result["central_curve"], dtype=float)[steps]})
    floor = (
        alt.Chart(central.assign(curve="centralised filter"))
        .mark_line(color=GREY, strokeWidth=2)
        .encode(*_axes(), alt.StrokeDash("curve:N", title=None).scale(range=[[6, 4]]).legend(orient="bottom"))
    )
    layers = [*_curves(steps, lines, symbols), floor, *_events(result)]
    _show(layers, "Each sensor's mean squared error over time, on a log scale")


def comparison(results: Mapping[str, Result]) -> None:
    """The mean over sensors of several runs' MSE."""
    steps, lines = _thinned(max(result["steps"] for result in results.values())), {}
    for title, result in results.items():
        curves = pd.DataFrame(result["expected_mse" if result["exact"] else "simulated_mse"], dtype=float)
        lines[title] = curves.mean(axis=1).reindex(steps).to_numpy()
    _show(_curves(steps, lines, lines), "The mean squared error of several runs, on a log scale")


def estimate(result: Result, state: str) -> None:
    """One state's estimate, within two standard deviations."""
    rows, column = _thinned(len(result["times"])), result["states"].index(state)
    value, deviation = (np.array([result[key][row][column] for row in rows], float) for key in ("values", "deviations"))
    data = pd.DataFrame({"row": rows, "estimate": value, "low": value - 2 * deviation, "high": value + 2 * deviation})
    base = alt.Chart(data.assign(time=[result["times"][row] for row in rows])).encode(alt.X("row:Q", title="Row"))
    # The band starts very wide, since nothing is known before the first row, and would flatten all the rest.
    known, y = np.isfinite(value + deviation), alt.Y("estimate:Q", title="Estimate")
    if known.any():
        margin = 6 * np.median(deviation[known])
        y = y.scale(domain=[value[known].min() - margin, value[known].max() + margin])
    band = base.mark_area(color=BLUE, opacity=0.25, clip=True).encode(
        alt.Y("low:Q", title="Estimate"), alt.Y2("high:Q")
    )
    line = base.mark_line(color=BLUE).encode(y, tooltip=["time:N", "estimate:Q"])
    _show([band, line], "The estimate of one state over the record")


def traffic(found: Traffic) -> None:
    """The error of each network that was measured, against its messages."""
    notes = {id(found.chosen): "plan", id(found.present): "now"}
    points = [(point.messages, point.ratio, notes.get(id(point), "")) for point in found.curve if point.ratio]
    base = alt.Chart(pd.DataFrame(points, columns=["messages", "ratio", "note"])).encode(
        alt.X("messages:Q", title="Messages a step").scale(zero=False, padding=30).axis(tickMinStep=1),
        alt.Y("ratio:Q", title="Error ÷ centralised error").scale(type="log", padding=25, nice=False),
        tooltip=["messages:Q", alt.Tooltip("ratio:Q", format=".3g")],
    )
    target = alt.Chart(pd.DataFrame({"ratio": [found.target], "note": ["target"]})).encode(y="ratio:Q")
    layers = [
        base.properties(data=pd.DataFrame(found.screened, columns=["messages", "ratio"])).mark_line(
            color=GREY, strokeDash=[2, 3]
        ),
        base.mark_point(color=BLUE, size=90, filled=True, opacity=1),
        base.mark_text(dx=8, dy=-12, align="left", color=BLUE, fontSize=14, fontWeight="bold").encode(text="note:N"),
        target.mark_rule(color=GREEN, strokeDash=[6, 4]),
        target.mark_text(x=4, dy=-8, align="left", color=GREEN, fontSize=13).encode(text="note:N"),
    ]
    _show(layers, "The error against the number of messages")


def _thinned(count: int) -> Any:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_STEPS)).round().astype(int))


def _axes() -> tuple[alt.X, alt.Y]:
    y = alt.Y("MSE:Q", title="MSE (log scale)").scale(type="log").axis(format="~g", tickCount=6)
    return alt.X("step:Q", title="Step").scale(nice=False), y


def _curves(steps: Any, lines: Mapping[str, Any], symbols: Mapping[str, Any]) -> list[alt.Chart]:
    """A colour and a symbol for each name. The symbols are staggered, because curves often coincide."""
    names, gap = list(lines), max(1, len(steps) // 16)

    def chart(curves: Mapping[str, Any], every: int) -> alt.Chart:
        frames = [
            pd.DataFrame({"step": steps, "MSE": curve, "name": name})[count * every // len(names) :: every]
            for count, (name, curve) in enumerate(curves.items())
        ]
        data = pd.concat(frames, ignore_index=True)
        colour = alt.Color("name:N", title=None).scale(domain=names, range=_COLOURS).legend(**_BOTTOM)
        tooltip = [alt.Tooltip("name:N"), alt.Tooltip("step:Q"), alt.Tooltip("MSE:Q", format=".3g")]
        drawn: alt.Chart = alt.Chart(data.assign(MSE=data["MSE"].where(data["MSE"] > 0)))
        return drawn.encode(*_axes(), colour, tooltip=tooltip)

    shape = alt.Shape("name:N", title=None).scale(domain=names, range=_SHAPES).legend(**_BOTTOM)
    return [chart(lines, 1).mark_line(), chart(symbols, gap).mark_point(filled=True, size=55, opacity=1).encode(shape)]


def _events(result: Result) -> list[alt.Chart]:
    layers = []
    for phase in result["phases"]:
        if phase["name"] in _MARKS:
            colour = RED if phase["name"] == "down" else GREEN
            at = alt.Chart(pd.DataFrame({"step": [phase["start"]], "event": [_MARKS[phase["name"]]]})).encode(
                x="step:Q"
            )
            text = at.mark_text(y=-8, color=colour, fontSize=13, fontWeight="bold").encode(text="event:N")
            layers += [at.mark_rule(color=colour, strokeWidth=1.5), text]
    return layers


def _show(layers: Sequence[alt.Chart], description: str) -> None:
    st.altair_chart(alt.layer(*layers).properties(height=380), alt=description)
