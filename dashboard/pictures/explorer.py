"""The switch between a system's map and the detailed drawing that a click on the map opens."""

from dataclasses import dataclass

import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from reobserve.analytics.model.names import find
from reobserve.analytics.model.system import System
from reobserve.dashboard.pictures import maps

_MAP, _DETAIL = "Map", "Detail"


@dataclass(frozen=True)
class Explorer:
    """What one page shows of one system: its map, or the drawing around `centre` if that is not None."""

    key: str
    on_map: bool
    centre: str | None

    def open(self, state: str) -> None:
        """Turn to the drawing around a state. For use as a callback."""
        st.session_state.update({f"view {self.key}": _DETAIL, f"centre {self.key}": state})


def explorer(row: DeltaGenerator, page: str, system: System) -> Explorer:
    """Put the switch in a row of controls. A small system starts on its drawing, and a huge one has no map."""
    key = f"{page} {system.name}"
    usual = _DETAIL if len(system.states) <= maps.FEW_STATES else _MAP
    # Set in every run: a browser that had not yet drawn the switch would miss a value that is sent only once.
    st.session_state[f"view {key}"] = st.session_state.get(f"view {key}") or usual
    view = row.segmented_control(
        "View",
        (_MAP, _DETAIL),
        key=f"view {key}",
        required=True,
        disabled=not maps.fits(system),
        help=None if maps.fits(system) else f"A map holds up to {maps.MOST_STATES:,} states.",
        label_visibility="collapsed",
        on_change=st.session_state.update,
        args=({f"centre {key}": ""},),
    )
    centre = st.session_state.get(f"centre {key}", "").strip()
    return Explorer(
        key, view == _MAP and maps.fits(system), centre if find(system.states, centre) is not None else None
    )
