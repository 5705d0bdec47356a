"""Cytoscape on the page: its styles, its legend, and where things go on it, in pixels."""

import json
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import streamlit as st
from streamlit_cytoscape import Event, streamlit_cytoscape

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.structure.neighbourhood import distances

# Every colour is legible on both themes. Fills are light, and carry dark text.
GREY, RED, GREEN, BLUE, AMBER, INK = "#8a93a0", "#e04848", "#22a062", "#3d84e0", "#c9821a", "#14181f"
PLAIN = "#d5dae2"
FILLS = ("#8ec5f2", "#f6c26b", "#c7aaee", "#7fd8c4", "#f3a6c8", "#cfd96f", "#d9b79a", "#a9b4f5")

Element = dict[str, Any]

# A map of more than a few points may be stretched, to use the room.
_FEW, _SPREAD_ROUNDS = 15, 40


@dataclass(frozen=True)
class _Rule:
    """What the component takes for a style, with any selector."""

    selector: str
    style: dict[str, Any]

    def dump(self) -> dict[str, Any]:
        return {"selector": self.selector, "style": {key.replace("_", "-"): value for key, value in self.style.items()}}


def _rule(selector: str, **style: Any) -> _Rule:
    return _Rule(selector, style)


def _line(selector: str, colour: str, **style: Any) -> _Rule:
    return _rule(selector, line_color=colour, target_arrow_color=colour, **style)


_RULES = (
    _rule("node", label="data(_text)", width="data(_width)", height="data(_height)", background_color="data(_fill)"),
    _rule("node", font_size=13, text_wrap="wrap", border_width=1, border_color=GREY, min_zoomed_font_size=0),
    _rule(".corner", opacity=0, events="no"),
    _rule(".inside", text_valign="center", text_margin_y=0, color=INK),
    _rule(".minor", font_size=4, min_zoomed_font_size=9, text_margin_y=1),
    _rule(".box", shape="round-rectangle", border_color=BLUE, border_width=1.5, z_index=3),
    _rule(".lost", shape="diamond", border_color=RED, border_width=2, z_index=2),
    _rule(".blind", border_color=AMBER, border_width=2, border_style="dashed"),
    _rule(".down", border_color=RED, border_width=2.5, border_style="dashed"),
    _rule(".option", outline_color=GREEN, outline_width=2.5, outline_offset=3, z_index=4),
    _rule(".new", border_color=GREEN, border_width=3),
    _rule(".picked", underlay_color=BLUE, underlay_opacity=0.35, underlay_padding=8),
    _line("edge", GREY, width=1.4, target_arrow_shape="triangle", arrow_scale=1, control_point_step_size=24),
    _rule("edge.thin", width=0.8, arrow_scale=0.55, control_point_step_size=8),
    _rule(".tie", target_arrow_shape="none"),
    _rule(".both", source_arrow_shape="triangle", source_arrow_color=GREY),
    _rule("edge:loop", loop_direction="-50deg", loop_sweep="55deg", control_point_step_size="data(_loop)"),
    _line(".reads", BLUE, line_style="dotted", target_arrow_shape="none", opacity=0.8),
    _line(".cut", RED, opacity=1, width=2),
    _line(".planned", GREEN, line_style="solid", width=3, opacity=1),
    _line(".prediction", BLUE, width=1.8, curve_style="unbundled-bezier", control_point_distances="data(_bend)"),
    _line(".measurement", AMBER, line_style="dashed", curve_style="unbundled-bezier"),
    _rule(".measurement", control_point_distances="data(_bend)"),
    _rule(".named", label="data(_text)", font_size=9, min_zoomed_font_size=6, text_background_opacity=0),
    _rule(".named", text_margin_y=-7),
)


def node(key: str, text: str, point: FloatArray, size: float, fill: str, classes: Iterable[str]) -> Element:
    """A node. Its data is hidden from the component's own panel, which would turn a name into a link."""
    kinds, lines = list(classes), text.split("\n")
    width, height = (7.0 * max(map(len, lines)) + 16, 14.0 * len(lines) + 12) if "box" in kinds else (size, size)
    return {
        "data": {"id": key, "_text": text, "_width": width, "_height": height, "_fill": fill},
        "position": {"x": round(float(point[0]), 1), "y": round(float(point[1]), 1)},
        "classes": " ".join(kinds),
        "selectable": False,
    }


def edge(source: str, target: str, classes: str, name: str = "", **data: float | str) -> Element:
    """An arrow between two nodes' keys. Parallel arrows of one kind need a `name` each."""
    hidden = {f"_{key}": value for key, value in {"loop": 30, **data}.items()}
    ends = {"id": json.dumps([source, target, classes, name]), "source": source, "target": target}
    return {"data": ends | hidden, "classes": classes, "selectable": False}


def show(
    nodes: Sequence[Element], edges: Sequence[Element], key: str, height: int, on_tap: Callable[[str], None]
) -> None:
    """Draw in place: the view is fitted again only when the nodes or their places change."""
    places = zlib.crc32(json.dumps([(each["data"]["id"], each["position"]) for each in nodes]).encode())
    # The component fits the view with no margin, under its own controls. Two unseen corners make one.
    points = np.array([[each["position"]["x"], each["position"]["y"]] for each in nodes])
    middle, half = (points.min(axis=0) + points.max(axis=0)) / 2, np.maximum(np.ptp(points, axis=0) / 2, [200, 120])
    corners = {"top left": middle - half - [105, 45], "bottom right": middle + half + [85, 45]}
    margin = [node(name, "", point, 1, PLAIN, ["corner"]) for name, point in corners.items()]
    streamlit_cytoscape(
        {"nodes": [*nodes, *margin], "edges": list(edges)},
        {"name": "preset", "fit": True, "padding": 0, "places": places},
        list(_RULES),
        height=height,
        key=key,
        events=[Event("tap", "tap", "node")],
        on_change=lambda: on_tap(str(st.session_state[key]["data"]["target_id"])),
    )


def legend(entries: Iterable[tuple[str, str, str]]) -> None:
    """Signs, each with its colour and its meaning."""
    items = (f'<span><b style="color:{colour}">{sign}</b>{escape(meaning)}</span>' for sign, colour, meaning in entries)
    st.html(f'<div class="ro-legend">{"".join(items)}</div>')


def fitted(points: FloatArray, width: float, height: float, keep_shape: bool) -> FloatArray:
    """Points moved into a box, with y down, and pushed apart where they crowd. A few do not need all of it."""
    points = points / (np.abs(points).max() or 1)
    span, room = np.maximum(np.ptp(points, axis=0), 1e-9), np.minimum([width, height], 130 * len(points))
    scale = room / span
    scale = np.minimum(scale, scale.min() * (1 if keep_shape and len(points) <= _FEW else 2))
    points = (points - (points.max(axis=0) + points.min(axis=0)) / 2) * scale * [1, -1]
    return _spread(points, min(70, 0.62 * np.sqrt(width * height / len(points))), np.array([width, height]) / 2)


def _spread(points: FloatArray, gap: float, corner: FloatArray) -> FloatArray:
    # Points that coincide, as a pump and its outlet may, need a direction to part in.
    points = points + np.random.default_rng(0).normal(0, 0.01, points.shape)
    for _ in range(_SPREAD_ROUNDS):
        apart = distances(points, points) + np.eye(len(points)) * gap
        push = 0.4 * np.maximum(gap - apart, 0) / np.maximum(apart, 1e-3)
        points = np.clip(points + push.sum(axis=1)[:, None] * points - push @ points, -corner, corner)
    return points


def spacing(points: FloatArray) -> float:
    """How far a point usually is from its nearest neighbour."""
    apart = distances(points, points) + np.diag(np.full(len(points), 1e3))
    return float(np.median(apart.min(axis=1)))


def beside(point: FloatArray, taken: FloatArray) -> FloatArray:
    """The spot near a point that is clearest of those taken, for a box that is wider than high."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = np.column_stack([1.5 * np.cos(angles), np.sin(angles)])
    spots = point + np.concatenate([58 * ring, 85 * ring, 112 * ring])
    clear = distances(spots / [1.8, 1], taken / [1.8, 1]).min(axis=1)
    return np.asarray(spots[np.argmax(np.minimum(clear, 50) - np.repeat([0, 8, 16], len(ring)))])
