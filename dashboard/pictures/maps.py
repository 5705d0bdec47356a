"""The map of a whole system. `maps.js` draws it on a plain canvas, with no tiles, no WebGL and no other server."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import streamlit as st

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.outline import incidental, outlined
from reobserve.analytics.structure.positions import positions, undirected_edges

MOST_STATES, MOST_EDGES = 50_000, 100_000
# Up to this many states, the detailed drawing holds the whole system, and so it comes first.
FEW_STATES = 20

_GRID = 1_000_000
_HTML = """<div class="frame" role="application" tabindex="0"><canvas></canvas><div class="tools">
<button name="in" title="Zoom in" aria-label="Zoom in">+</button>
<button name="out" title="Zoom out" aria-label="Zoom out">−</button>
<button name="all" title="Show all" aria-label="Show all">□</button>
<button name="focus" title="Zoom to the loss" aria-label="Zoom to the loss">◆</button>
</div><div class="tip" role="tooltip" hidden><b></b><div></div></div></div><div class="legend"></div><p></p>"""


@dataclass(frozen=True)
class Marker:
    """How some states are drawn. `shape` is one of maps.js, and `size` a multiple of the usual, or 0 for no mark.

    `label` stands in the legend unless it is empty, and `meaning` beside the pointer. With `lines`, the lines that
    meet at the state take its colour.
    """

    meaning: str
    colour: str
    shape: str = "dot"
    size: float = 1.0
    glows: bool = False
    label: str = ""
    lines: bool = False


@dataclass(frozen=True)
class Pins:
    """Marks on top of some states. Each has a tip for the pointer, and the first few may have `tags` beside them."""

    label: str
    colour: str
    shape: str
    size: float
    states: Sequence[int]
    tips: Sequence[str]
    tags: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Colouring:
    """Each state's position in `kinds`, of which the later are drawn on top, and perhaps a note on each state."""

    kinds: Sequence[Marker]
    kind: IntArray
    notes: Sequence[str] = ()


def fits(system: System) -> bool:
    """Whether a system is small enough for a map."""
    return len(system.states) <= MOST_STATES


def show(
    system: System,
    colouring: Colouring,
    pins: Sequence[Pins],
    key: str,
    height: int,
    on_tap: Callable[[str], None] | None = None,
    focus: Sequence[int] = (),
) -> None:
    """Draw a system that `fits`. `on_tap` gets the name of a state, and a button zooms to the states in `focus`."""
    geometry, remark = _geometry(_fingerprint(outlined(system)), outlined(system))
    if (unmarked := incidental(system)).any():
        kind = np.where(unmarked, np.int32(0), colouring.kind + 1)
        colouring = replace(colouring, kinds=(Marker("", "", size=0), *colouring.kinds), kind=kind)
    counts = np.bincount(colouring.kind, minlength=len(colouring.kinds)).tolist()
    kinds = [
        replace(kind, label=(kind.label or f"{kind.meaning} ({count:,})") if count and kind.size else "")
        for kind, count in zip(colouring.kinds, counts, strict=True)
    ]
    data = {
        **geometry,
        "height": height,
        "description": f"A map of {nouns(system).size}. The arrow keys move it, + and − zoom.",
        "kinds": [asdict(kind) for kind in kinds],
        "kind": colouring.kind.tolist(),
        "notes": list(colouring.notes),
        "pins": [vars(each) for each in pins if each.states],
        "focus": list(focus),
        "remark": f"{'Click a point for the drawing around it. ' * bool(on_tap)}{remark}",
    }

    def tapped() -> None:
        if on_tap and (name := st.session_state[key].tap) is not None:
            on_tap(str(name))

    _component()(key=key, data=data, on_tap_change=tapped)


@cache
def _component() -> Any:
    script, style = (Path(__file__).with_suffix(suffix).read_text(encoding="utf-8") for suffix in (".js", ".css"))
    return st.components.v2.component("reobserve_map", html=_HTML, css=style, js=script)


@lru_cache(8)
def _fingerprint(system: System) -> str:
    """The same for every revision of a system until its states, edges or coordinates change."""
    digest = hashlib.sha256("\0".join([system.domain or "", *system.states]).encode(errors="replace"))
    for array in (system.A.indptr, system.A.indices, system.graph.delay, system.attributes.x, system.attributes.y):
        digest.update(array.tobytes())
    return digest.hexdigest()


@st.cache_resource(max_entries=16, show_spinner="Laying out the map")
def _geometry(fingerprint: str, _system: System) -> tuple[dict[str, Any], str]:
    (points, surveyed), edges = positions(_system), undirected_edges(_system)[0]
    points = points * [1, -1]
    points -= points.min(axis=0)
    x, y = (points * _GRID / (points.max() or 1)).round().astype(int).T.tolist()
    remarks = ["The model has no coordinates, so this is a layout."] * (not surveyed)
    if len(edges) > MOST_EDGES:
        remarks.append(f"It shows {MOST_EDGES:,} of the {len(edges):,} lines.")
        edges = edges[np.linspace(0, len(edges) - 1, MOST_EDGES).astype(int)]
    places = {"id": fingerprint, "names": _system.states, "x": x, "y": y, "size": [max(x), max(y)]}
    if (words := nouns(_system)).place:
        places["labels"] = list(map(words.name, _system.states))
    return places | {"edges": edges.ravel().tolist()}, " ".join(remarks)
