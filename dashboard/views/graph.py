"""The system digraph, with the sensor network above it."""

import numpy as np
import streamlit as st

from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.model.labels import LOST_REASONS, Labels
from reobserve.analytics.model.names import counted, find, listed, pick, suggestion
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.neighbourhood import Neighbourhood, neighbourhood
from reobserve.analytics.structure.network import parts_of
from reobserve.dashboard import canvas, drawing, markup, picker, session
from reobserve.dashboard.drawing import SENSOR, STATE, Look
from reobserve.workflows.systems.operations import Stored

_WHOLE, _AROUND, _MOST = 150, 30, 300
_COLOURINGS = {"Loss": ("Lost",), "SCC": ("SCC", "Parent SCC"), "Contraction": ("Contraction",)}
_LOSSES = {
    "unreached": "it feeds no working sensor",
    "rank-deficient": "it cannot be told apart from others",
    "confounded": "it reaches sensors only mixed with other lost states",
}

Legend = list[tuple[str, str, str]]


def page() -> None:
    """The drawing, and the details of whatever was clicked."""
    stored = session.chosen()
    system, name, labels = stored.system, stored.system.name, session.labels(stored)
    row = st.container(horizontal=True, vertical_alignment="bottom")
    colouring = row.segmented_control("Colour by", list(_COLOURINGS), default="Loss", required=True)
    centre = row.text_input("Centre on a state", key=f"centre {name}", placeholder="Its name", width=200).strip()
    count = len(system.states)
    size = row.number_input(
        "States to draw", 1, _MOST, count if count <= _WHOLE else _AROUND, 10, key=f"size {name}", width=150
    )
    with_sensors = row.toggle("Sensor network", True)
    with st.container():
        chosen = session.chosen_sensors(stored)
        if centre and find(system.states, centre) is None:
            markup.banner("warn", f"There is no state {markup.short(centre)!r}.{suggestion(centre, system.states)}")
            centre = ""
    around = centre or _default_centre(stored, chosen)
    part = neighbourhood(system, [around], size, chosen)
    picked = st.session_state.get(f"picked {name}") or (STATE + around if centre or part.left_out else None)
    looks, legend = _looks(system, labels, part, colouring)
    sensors = [session.analysis(stored).sensors[sensor] for sensor in part.sensors] if with_sensors else []

    left, right = st.columns([3, 1], gap="medium")
    with left:
        drawing.layered(
            system, part, looks, sensors, picked, lambda node: st.session_state.update({f"picked {name}": node})
        )
        basics = [*drawing.BASICS, *drawing.NETWORK, *drawing.LOSS[1:]] if sensors else drawing.BASICS[:2]
        canvas.legend([*basics, *legend])
        markup.say(
            f"Centred on {around}. {part.left_out}" if part.left_out else None,
            "Positions follow the model’s own, spread out to fit." if part.surveyed else None,
            "Scroll to zoom in on names.",
            quiet=True,
        )
    with right:
        _details(stored, picked or "")
        markup.terms(*_COLOURINGS[colouring], *("α (hub)", "β") * bool(sensors))
    session.follow(stored)


def _default_centre(stored: Stored, chosen: tuple[str, ...]) -> str:
    """The state of a chosen sensor, or a lost state, or that of the first sensor."""
    analysis = session.analysis(stored)
    read = [state for name in chosen if (sensor := picker.sensor_named(stored, name)) for state in sensor.states]
    first = analysis.sensors[0].states if analysis.sensors else ()
    return (*read, *analysis.lost_states[:1], *first, stored.system.states[0])[0]


def _looks(system: System, labels: Labels, part: Neighbourhood, colouring: str) -> tuple[dict[str, Look], Legend]:
    names = pick(system.states, part.states)
    if colouring == "Loss":
        lost = [name for name, state in zip(names, part.states, strict=True) if labels.lost[state]]
        return dict.fromkeys(lost, Look(drawing.LOST_FILL, "", ("lost",))), list(drawing.LOSS[:1])
    group = labels.contraction if colouring == "Contraction" else labels.scc
    sizes = np.bincount(group[group >= 0], minlength=len(group))
    looks, legend = {}, []
    tags: dict[int, Look] = {}
    for name, state in zip(names, part.states, strict=True):
        first, parent = int(group[state]), colouring == "SCC" and labels.parent_scc[state] >= 0
        if first < 0 or (colouring == "SCC" and sizes[first] == 1 and not parent):
            continue
        if first not in tags:
            kind = "parent SCC" if parent else "SCC" if colouring == "SCC" else "contraction"
            tags[first] = Look(canvas.FILLS[len(tags) % len(canvas.FILLS)], f"{kind[0].upper()}{len(tags) + 1}")
            legend.append(("●", tags[first].fill, f"{tags[first].tag}: {kind} of {counted(sizes[first], 'state')}"))
        looks[name] = tags[first]
    rest = len(legend) - len(canvas.FILLS)
    more = [("…", canvas.GREY, f"and {rest} more")] * (rest > 0)
    return looks, [*legend[: len(canvas.FILLS)], *more] or [("", canvas.GREY, f"No {colouring} is in view.")]


def _details(stored: Stored, picked: str) -> None:
    system = stored.system
    state = find(system.states, picked.removeprefix(STATE)) if picked.startswith(STATE) else None
    sensor = find(system.sensors.names, picked.removeprefix(SENSOR)) if picked.startswith(SENSOR) else None
    with st.container(border=True):
        if state is not None:
            _state(system, session.labels(stored), state)
        elif sensor is not None:
            _sensor(stored, sensor)
        else:
            markup.say("Click a state or a sensor for its details.")


def _state(system: System, labels: Labels, state: int) -> None:
    def members(group: IntArray) -> str:
        return _some(system.states, indices(group == group[state])) if group[state] >= 0 else ""

    name, attributes, reason = system.states[state], system.attributes, LOST_REASONS[labels.lost[state]] or ""
    markup.heading(f"State {name}")
    markup.say(attributes.description[state])
    markup.facts(
        [
            ("Lost", " and ".join(words for key, words in _LOSSES.items() if key in reason) or "no"),
            ("Read by", _some(system.sensors.names, system.H[:, [state]].tocoo().row) or "no sensor"),
            ("Influences", _some(system.states, system.A[:, [state]].tocoo().row) or "nothing"),
            ("Depends on", _some(system.states, system.A[[state]].indices) or "nothing"),
            ("Parent SCC" if labels.parent_scc[state] >= 0 else "SCC", members(labels.scc)),
            ("Contraction", members(labels.contraction)),
            ("New sensor", f"costs {attributes.cost[state]:,g}" if attributes.allowed[state] else "not allowed"),
        ]
    )
    st.button("Centre here", on_click=st.session_state.update, args=({f"centre {system.name}": name},))


def _sensor(stored: Stored, position: int) -> None:
    system, sensor = stored.system, session.analysis(stored).sensors[position]
    W, noise = parts_of(system)[1], system.sensors.noise[position]
    heard, told = W[[position]].indices, W[:, [position]].tocoo().row
    markup.heading(f"Sensor {sensor.name}")
    markup.facts(
        [
            ("Status", picker.status(stored, sensor)),
            ("Reads", listed(sensor.states)),
            ("Role", picker.role(sensor)),
            ("Noise", "" if np.isnan(noise) else f"{noise:.3g}"),
            ("Replaces", system.sensors.replaces[position]),
            ("Hears", _some(system.sensors.names, heard[heard != position])),
            ("Tells", _some(system.sensors.names, told[told != position])),
        ]
    )
    if st.button("What if it fails?"):
        st.switch_page("views/incident.py", query_params={"system": system.name, "sensor": sensor.name})


def _some(names: tuple[str, ...], positions: IntArray) -> str:
    return listed(pick(names, positions[:7]), 6, len(positions))


if __name__ == "__main__":
    page()
