"""The map of a system, and in detail its digraph with the sensor network above it."""

import numpy as np
import streamlit as st

from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.model.delays import within
from reobserve.analytics.model.labels import LOST_REASONS
from reobserve.analytics.model.names import counted, find, listed, locate, pick, suggestion
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.neighbourhood import Neighbourhood, neighbourhood
from reobserve.analytics.structure.network import hubs_and_weights
from reobserve.analytics.structure.outline import incidental
from reobserve.dashboard import choices, controls, markup, session
from reobserve.dashboard.panels import accuracy, picker
from reobserve.dashboard.pictures import canvas, drawing, layers, maps, scene
from reobserve.dashboard.pictures.drawing import SENSOR, STATE, Look
from reobserve.dashboard.pictures.explorer import Explorer, explorer
from reobserve.dashboard.session import WhatIf
from reobserve.workflows.systems.operations import Stored

_AROUND, _MOST = 20, 300
_COLOURINGS = {
    layers.LEAKS: (layers.LEAKS,),
    layers.ISLANDS: (layers.ISLANDS,),
    "Coverage": ("Covered",),
    "Accuracy": ("Accuracy",),
    "SCC": ("SCC", "Parent SCC"),
    "Contraction": ("Contraction class", "Contraction"),
}
_LOSSES = {
    "unreached": "it feeds no working sensor",
    "rank-deficient": "it cannot be told apart from others",
    "confounded": "it reaches sensors only mixed with other lost states",
}

Legend = list[tuple[str, str, str]]


def page() -> None:
    """The map, or the drawing with the details of whatever was clicked."""
    stored = session.chosen()
    row = st.container(horizontal=True, vertical_alignment="bottom")
    view = explorer(row, "graph", stored.system, keeps_centre=True)
    colouring = controls.segments(row, "Colour by", "colour", _colourings(stored.system))
    typed = controls.text(row, "Find a state", "graph-state", placeholder="Its name or place", width=160)
    with st.container():
        chosen = session.chosen_sensors(stored)
        if typed and view.centre is None:
            hint = suggestion(typed, stored.system.states)
            markup.banner("warn", f"There is no state {markup.short(typed)!r}.{hint}")
    if view.on_map:
        _map(stored, view, colouring)
    else:
        _drawing(stored, view, colouring, row, stored.system.sensors.named(chosen))
    session.follow(stored)


def _colourings(system: System) -> list[str]:
    """A static model has no digraph to classify."""
    graph = ["SCC", "Contraction"] * (not system.static)
    return [*layers.own_colourings(system), "Coverage", "Accuracy", *graph]


def _colours(stored: Stored, colouring: str) -> maps.Colouring | None:
    """A colouring of every state. While accuracy is on its way, there is none, and its progress is drawn."""
    if colouring == "SCC":
        scc = session.labels(stored).scc
        return layers.by_group(stored.system, np.where(np.bincount(scc)[scc] > 1, scc, np.int32(-1)), "SCC")
    if colouring == "Contraction":
        return layers.by_group(stored.system, session.labels(stored).contraction, "contraction class")
    if colouring == "Accuracy":
        accuracy.show_pending(found := accuracy.known(WhatIf(stored)))
        return layers.by_accuracy(found.result) if found.result else None
    return layers.by_name(colouring, session.analysis(stored))


def _map(stored: Stored, view: Explorer, colouring: str) -> None:
    system, verdict = stored.system, session.analysis(stored)
    with st.container():
        colours = _colours(stored, colouring) or layers.by_coverage(verdict)

    def opened(state: str) -> None:
        view.open(state)
        choices.set_to(picked=None)

    working, down = layers.sensors(system)
    working = working if colouring == "Coverage" else layers.framed(working)
    pins = [working, down, layers.marked(system, [view.centre] if view.centre else [], "found")]
    lost = locate(system.states, verdict.newly_lost, "state").tolist()
    maps.show(system, colours, pins, "graph map", 540, opened, lost)
    markup.terms(*_COLOURINGS[colouring][:1])


def _drawing(stored: Stored, view: Explorer, colouring: str, row: controls.Place, chosen: tuple[str, ...]) -> None:
    system, centre, count = stored.system, view.centre, len(stored.system.states)
    size = controls.number(row, "States to draw", "states", min(count, _AROUND), 1, _MOST, step=10, width=130)
    with_sensors = not system.static and controls.switch(row, "Sensor network", "network", True)
    around = centre or _default_centre(stored, chosen)
    part = neighbourhood(system, [around], size, chosen)
    picked = choices.get("picked") or (STATE + around if centre or part.left_out else None)
    looks, legend = _looks(stored, part, colouring)
    sensors = [session.analysis(stored).sensors[sensor] for sensor in part.sensors] if with_sensors else []

    left, right = st.columns([7, 3], gap="medium")
    with left:
        drawing.layered(system, part, looks, sensors, picked, lambda node: choices.set_to(picked=node))
        basics = (
            [*drawing.BASICS, *drawing.NETWORK, *[drawing.SIGNS["down"]] * (not system.sensors.working.all())]
            if sensors
            else drawing.basics(system)[:2]
        )
        canvas.legend([*basics, *legend])
        markup.say(
            f"Centred on {around}. {part.left_out}" if part.left_out else None,
            drawing.loops_note(system),
            "Positions follow the model’s own, spread out to fit." if part.surveyed else None,
            "Scroll to zoom in on names.",
            quiet=True,
        )
    with right:
        _details(stored, picked or "", view)
        markup.terms(*_COLOURINGS[colouring], *("α (hub)", "β") * bool(sensors))


def _default_centre(stored: Stored, chosen: tuple[str, ...]) -> str:
    """The state of a chosen sensor, or a newly lost state, or that of the first sensor."""
    analysis = session.analysis(stored)
    read = [state for name in chosen if (sensor := picker.sensor_named(stored, name)) for state in sensor.states]
    first = analysis.sensors[0].states if analysis.sensors else ()
    return (*read, *analysis.newly_lost[:1], *first, stored.system.states[0])[0]


def _looks(stored: Stored, part: Neighbourhood, colouring: str) -> tuple[dict[str, Look], Legend]:
    names = pick(stored.system.states, part.states)
    if colouring == "Coverage":
        return scene.coverage_looks(session.analysis(stored), names)
    if colouring not in ("SCC", "Contraction"):
        if (colours := _colours(stored, colouring)) is None:
            return {}, []
        shown = np.array([kind.size > 0 for kind in colours.kinds])[colours.kind]
        places = part.states[(shown & ~(incidental(stored.system) & (colouring == layers.LEAKS)))[part.states]]
        return scene.looks_of(colours, pick(stored.system.states, places), places)
    labels = session.labels(stored)
    group = labels.contraction if colouring == "Contraction" else labels.scc
    sizes = np.bincount(group[group >= 0], minlength=len(group))
    looks, legend = {}, []
    tags: dict[int, Look] = {}
    for name, state in zip(names, part.states, strict=True):
        first, parent = int(group[state]), colouring == "SCC" and labels.parent_scc[state] >= 0
        if first < 0 or (colouring == "SCC" and sizes[first] == 1 and not parent):
            continue
        if first not in tags:
            kind = "parent SCC" if parent else "SCC" if colouring == "SCC" else "contraction class"
            tags[first] = Look(canvas.FILLS[len(tags) % len(canvas.FILLS)], f"{kind[0].upper()}{len(tags) + 1}")
            legend.append(("●", tags[first].fill, f"{tags[first].tag}: {kind} of {counted(sizes[first], 'state')}"))
        looks[name] = tags[first]
    rest = len(legend) - len(canvas.FILLS)
    more = [("…", canvas.GREY, f"and {rest} more")] * (rest > 0)
    return looks, [*legend[: len(canvas.FILLS)], *more] or [("", canvas.GREY, f"No {colouring} is in view.")]


def _details(stored: Stored, picked: str, view: Explorer) -> None:
    system = stored.system
    state = find(system.states, picked.removeprefix(STATE)) if picked.startswith(STATE) else None
    sensor = find(system.sensors.names, picked.removeprefix(SENSOR)) if picked.startswith(SENSOR) else None
    with st.container(border=True):
        if state is not None:
            _state(stored, state)
            st.button("Centre here", on_click=view.open, args=(system.states[state],))
        elif sensor is not None:
            _sensor(stored, sensor)
        else:
            markup.say("Click a state or a sensor for its details.")


def _state(stored: Stored, state: int) -> None:
    system, labels, verdict = stored.system, session.labels(stored), session.analysis(stored)

    def members(group: IntArray) -> str:
        return _some(system.states, indices(group == group[state])) if group[state] >= 0 else ""

    name, attributes, reason = system.states[state], system.attributes, LOST_REASONS[labels.lost[state]] or ""
    now, matters = verdict._loss.now, attributes.priority[state] > 0
    why = " and ".join(words for key, words in _LOSSES.items() if key in reason)
    if matters:
        why = why or f"it has no working {nouns(system).sensor}{within(system)}"
        why = "" if now.covered[state] else " ".join(now.reasons(np.array([state], dtype=np.int32))) or why
    of_digraph = [
        ("Influences", _some(system.states, system.A[:, [state]].tocoo().row) or "nothing"),
        ("Depends on", _some(system.states, system.A[[state]].indices) or "nothing"),
        ("Parent SCC" if labels.parent_scc[state] >= 0 else "SCC", members(labels.scc)),
        ("Contraction class", members(labels.contraction)),
        ("Its own contraction", listed(verdict.contraction(name), 6) if labels.contraction[state] >= 0 else ""),
    ]
    markup.heading(f"State {name}")
    markup.say(attributes.description[state])
    markup.facts(
        [
            ("Covered", f"no: {why}" if why else "yes" if matters else ""),
            ("Priority", f"{attributes.priority[state]:.3g}"),
            ("Read by", _some(system.sensors.names, system.H[:, [state]].tocoo().row) or "no sensor"),
            *of_digraph * (not system.static),
            ("New sensor", f"costs {attributes.cost[state]:,g}" if now.allowed[state] else "not allowed"),
        ]
    )


def _sensor(stored: Stored, position: int) -> None:
    system, sensor = stored.system, session.analysis(stored).sensors[position]
    W, noise = hubs_and_weights(system)[1], system.sensors.noise[position]
    heard, told = W[[position]].indices, W[:, [position]].tocoo().row
    markup.heading(f"Sensor {sensor.name}")
    markup.facts(
        [
            ("Status", picker.status(stored, sensor)),
            ("Reads", listed(sensor.states)),
            ("Device", system.sensors.device[position]),
            ("Role", picker.role(sensor)),
            ("Noise", "" if np.isnan(noise) else f"{noise:.3g}"),
            ("Replaces", system.sensors.replaces[position]),
            ("Hears", _some(system.sensors.names, heard[heard != position])),
            ("Tells", _some(system.sensors.names, told[told != position])),
        ]
    )
    controls.link("incident", "What if it fails?", choices.current().supposing([sensor.name], "failed"))


def _some(names: tuple[str, ...], positions: IntArray) -> str:
    return listed(pick(names, positions[:7]), 6, len(positions))


if __name__ == "__main__":
    page()
