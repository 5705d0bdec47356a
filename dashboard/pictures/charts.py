"""Charts. Names are only ever values in the data, never a field's name or part of an expression."""

from collections.abc import Mapping, Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import streamlit as st

from reobserve.analytics.estimator.traffic import Traffic
from reobserve.analytics.model.names import percent
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.repair.placement import Placement
from reobserve.dashboard.markup import say
from reobserve.dashboard.pictures.canvas import AMBER, BLUE, GREEN, GREY, RED, legend
from reobserve.workflows.reporting.tables import dates_of

MOST_LINES = 8

_COLOURS = [BLUE, AMBER, GREEN, "#a070e0", "#d9609c", "#1aa3a3", "#8f9a1f", "#b5734a"]
_SHAPES = ["circle", "square", "triangle-up", "diamond", "cross", "triangle-down", "triangle-left", "triangle-right"]
_MOST_STEPS, _MOST_ROWS = 400, 1_000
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
    layers = [*_curves(steps, lines, symbols), floor, *_events(result["phases"])]
    _show(layers, "Each sensor's mean squared error over time, on a log scale")


def comparison(results: Mapping[str, Result]) -> None:
    """The mean over sensors of several runs' MSE, with the events of each."""
    steps, lines = _thinned(max(result["steps"] for result in results.values())), {}
    for title, result in results.items():
        curves = pd.DataFrame(result["expected_mse" if result["exact"] else "simulated_mse"], dtype=float)
        lines[title] = curves.mean(axis=1).reindex(steps).to_numpy()
    phases = [phase for result in results.values() for phase in result["phases"]]
    _show([*_curves(steps, lines, lines), *_events(phases)], "The mean squared error of several runs, on a log scale")


def running(curves: Mapping[str, Mapping[int, float]], truth: Mapping[int, float] | None = None) -> None:
    """Each live node's values by step, beside the `truth`. Without one they are errors, on a log scale.

    It is drawn every second, and Altair would take longer than the rest of the page to check it.
    """
    lines = {**curves, **({"true state": truth} if truth else {})}
    rows = [
        (name, step, value)
        for name, line in lines.items()
        for step, value in line.items()
        if value or truth is not None
    ]
    scale = {"type": "log"} if truth is None else {"zero": False}
    colours = {"domain": list(lines), "range": [*_COLOURS[: len(curves)], GREY]}
    encoding = {
        "x": {"field": "step", "type": "quantitative", "title": "Step", "scale": {"nice": False, "zero": False}},
        "y": {
            "field": "value",
            "type": "quantitative",
            "title": None,
            "scale": scale,
            "axis": {"format": ".5~g", "tickCount": 6},
        },
        "color": {
            "field": "name",
            "type": "nominal",
            "title": None,
            "scale": colours,
            "legend": _BOTTOM | {"columns": 5},
        },
    }
    st.vega_lite_chart(
        pd.DataFrame(rows, columns=["name", "step", "value"]),
        {"mark": {"type": "line", "strokeWidth": 1.5, "tooltip": True}, "encoding": encoding, "height": 340},
        alt=f"Each node's {'squared error' if truth is None else 'estimate'} over the latest steps",
    )


def estimate(result: Result, state: str) -> None:
    """One state's best estimate, within two standard deviations. A run of the first release has the nodes' mean."""
    keys = ("best", "best_sd") if "best" in result else ("values", "deviations")
    data, x = _over_time(result, result["states"].index(state), keys)
    _show(_banded(data, x, data["value"], "Estimate"), "The estimate of one state over the record")


def sensor(result: Result, name: str) -> None:
    """One sensor's readings, with its stand-in within two standard deviations, and the spans of its findings."""
    column, last = result["sensors"].index(name), len(result["times"]) - 1
    findings = [each for each in result["findings"] if each["sensor"] == name]
    ends = [(each["row"], last if each["end_row"] is None else each["end_row"]) for each in findings]
    data, x = _over_time(result, column, ("stand_in", "stand_in_sd", "readings", "trusted"), ends)
    at = data.set_index("row")["at"]
    spans = pd.DataFrame(
        [(at[start], at[end], each["kind"]) for each, (start, end) in zip(findings, ends, strict=True)],
        columns=["at", "until", "kind"],
    )
    shade, read = alt.Chart(spans).encode(x), data.dropna(subset="reading")
    # A wild reading is drawn at the chart's edge, so that it does not flatten the rest.
    low, high = data["value"].min(), data["value"].max()
    room = max(high - low, 20 * data["deviation"].median())
    read = read.assign(drawn=read["reading"].clip(low - room, high + room))
    tooltip = [alt.Tooltip("time:N"), alt.Tooltip("reading:Q"), alt.Tooltip("value:Q", title="stand-in", format=".4g")]
    good, bad = (alt.Chart(read[read["trusted"] == flag]).encode(x, y="drawn:Q", tooltip=tooltip) for flag in (1, 0))
    unit = result["sensor_units"][column]
    band, line = _banded(data, x, pd.concat([data["value"], read["drawn"]]), None)
    layers = [
        shade.mark_rect(color=RED, opacity=0.13).encode(x2="until"),
        band,
        good.mark_circle(color=GREY, size=14, opacity=0.9),
        bad.mark_point(color=RED, shape="cross", angle=45, size=28, filled=True),
        line,
        shade.mark_text(y=-7, align="left", color=RED, fontSize=13, fontWeight="bold").encode(text="kind:N"),
    ]
    say(f"{name} [{unit}]" if unit else name)
    _show(layers if findings else layers[1:-1], "One sensor's readings and its stand-in over the record", 170)


def sensor_legend() -> None:
    """What the charts of sensors show."""
    legend(
        [
            ("•", GREY, "reading"),
            ("✕", RED, "distrusted reading"),
            ("━", BLUE, "stand-in, with a band of two standard deviations"),
            ("▒", RED, "finding"),
        ]
    )


def _over_time(
    result: Result, column: int, keys: Sequence[str], spans: Sequence[tuple[int, int]] = ()
) -> tuple[pd.DataFrame, alt.X]:
    """One column of each array in `keys`, thinned but keeping the ends of `spans`, and its axis: dates or rows."""
    rows = np.union1d(_thinned(len(result["times"]), _MOST_ROWS), np.array(spans, dtype=int))
    data = pd.DataFrame({"row": rows, "time": [result["times"][row] for row in rows]})
    for name, key in zip(("value", "deviation", "reading", "trusted"), keys, strict=False):
        data[name] = np.array([result[key][row][column] for row in rows], dtype=float)
    seconds = result.get("seconds") and [result["seconds"][row] for row in rows]
    if dates := dates_of(data["time"].tolist(), seconds):
        return data.assign(at=dates), alt.X("at:T", title=None).axis(tickCount=8)
    return data.assign(at=rows), alt.X("at:Q", title="Row").scale(nice=False)


def _banded(data: pd.DataFrame, x: alt.X, shown: "pd.Series[float]", title: str | None) -> list[alt.Chart]:
    """The band and the line. The band may start very wide, so the axis is fitted to the values `shown`."""
    margin, scale = 4 * data["deviation"].median(), alt.Scale(zero=False)
    if np.isfinite(margin + shown.min()):
        scale = alt.Scale(domain=[shown.min() - margin, shown.max() + margin], nice=False, zero=False)
    y, low = (alt.Y(f"{key}:Q", title=title, scale=scale).axis(minExtent=36, tickCount=4) for key in ("value", "low"))
    base = alt.Chart(data.assign(low=data["value"] - 2 * data["deviation"], high=data["value"] + 2 * data["deviation"]))
    band = base.mark_area(color=BLUE, opacity=0.25, clip=True).encode(x, low, alt.Y2("high:Q"))
    return [band, base.mark_line(color=BLUE, strokeWidth=1.5).encode(x, y, tooltip=["time:N", "value:Q"])]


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


def curve(placement: Placement) -> None:
    """What sensors buy against their cost: solid as far as the plan, and dashed for the sites that would come next."""
    count = len(placement.plan.sensors) if placement.plan else 0
    data = pd.DataFrame([point.to_dict() for point in placement.curve]).fillna({"state": ""})
    data["state"] = data["state"].map(nouns(placement.system).name)
    gain = "deviation" if placement.objective == "accuracy" else "coverage"
    tooltip = [
        alt.Tooltip("sensors:Q", title="new sensors"),
        alt.Tooltip("cost:Q"),
        alt.Tooltip(f"{gain}:Q", format=".1%"),
        alt.Tooltip("state:N", title="last site"),
    ]

    def part(rows: pd.DataFrame) -> alt.Chart:
        x = alt.X("cost:Q", title="Cost").scale(nice=False, padding=8).axis(tickCount=6)
        y = alt.Y(f"{gain}:Q", title=None).scale(zero=False, padding=22, nice=False).axis(format=".3~%", tickCount=5)
        drawn: alt.Chart = alt.Chart(rows)
        return drawn.encode(x, y, tooltip=tooltip)

    last = data[data["sensors"] == count]
    plan = part(last.assign(note=[f"plan: {percent(share)}" for share in last[gain]]))
    above = -13 if gain == "coverage" else 13
    layers = [
        part(data[data["sensors"] >= count]).mark_line(color=GREY, strokeDash=[4, 3]),
        part(data[data["sensors"] <= count]).mark_line(color=BLUE),
        part(data).mark_point(color=BLUE, size=25, filled=True),
        plan.mark_point(color=GREEN, shape="cross", size=170, filled=True, opacity=1),
        plan.mark_text(dx=-8, dy=above, align="right", color=GREEN, fontSize=13, fontWeight="bold").encode(
            text="note:N"
        ),
    ]
    _show(layers, f"The {gain} against the cost of new sensors", 240)


def _thinned(count: int, most: int = _MOST_STEPS) -> Any:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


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


def _events(phases: Sequence[Result]) -> list[alt.Chart]:
    layers = []
    for name, step in dict.fromkeys((phase["name"], phase["start"]) for phase in phases if phase["name"] in _MARKS):
        colour = RED if name == "down" else GREEN
        at = alt.Chart(pd.DataFrame({"step": [step], "event": [_MARKS[name]]})).encode(x="step:Q")
        text = at.mark_text(y=-8, color=colour, fontSize=13, fontWeight="bold").encode(text="event:N")
        layers += [at.mark_rule(color=colour, strokeWidth=1.5), text]
    return layers


def _show(layers: Sequence[alt.Chart], description: str, height: int = 380) -> None:
    st.altair_chart(alt.layer(*layers).properties(height=height), alt=description)
