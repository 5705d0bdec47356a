"""Find sensors among thousands, and choose some. Only the first matches ever go to the browser."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate

import streamlit as st

from reobserve.analytics.model.names import find, listed
from reobserve.analytics.structure.analysis import SensorClass
from reobserve.dashboard import markup, session
from reobserve.workflows.systems.operations import Stored

# About how many letters fill a row of chips, and how many a chip's own padding takes.
_ROW, _PADDING, _FEWEST = 112, 5, 5

_FILTERS: dict[str, Callable[[SensorClass], bool]] = {
    "All": lambda sensor: True,
    "Down": lambda sensor: sensor.status != "working",
    "Critical": lambda sensor: sensor.critical,
    "Hubs": lambda sensor: sensor.alpha,
}


def role(sensor: SensorClass) -> str:
    """`hub (α), critical`."""
    roles = (("hub (α)", sensor.alpha), ("on a parent SCC (β)", sensor.beta), ("critical", sensor.critical))
    return ", ".join(name for name, holds in roles if holds)


def status(stored: Stored, sensor: SensorClass) -> str:
    """`working`, or `failed 12 min ago (08:15 UTC)`."""
    if sensor.status == "working":
        return sensor.status
    return f"{sensor.status} {markup.ago(stored.since(stored.system.sensors.named([sensor.name])[0]))}"


def sensor_named(stored: Stored, name: str) -> SensorClass | None:
    """The class of one device or sensor, if the system has it."""
    sensors = stored.system.sensors
    if (device := find(sensors.devices, name)) is not None:
        return _devices(stored)[device]
    position = find(sensors.names, name)
    return None if position is None else session.analysis(stored).sensors[position]


@lru_cache(8)
def _devices(stored: Stored) -> Sequence[SensorClass]:
    """Each device as one sensor that reads all that its own do. It works while any of them does."""
    sensors, classes = stored.system.sensors, session.analysis(stored).sensors
    if not any(sensors.device):
        return classes
    members: list[list[SensorClass]] = [[] for _ in sensors.devices]
    for device, sensor in zip(sensors.device_of.tolist(), classes, strict=True):
        members[device].append(sensor)
    return [
        SensorClass(
            name,
            min((each.status for each in own), key=["working", "failed", "offline"].index),
            any(each.alpha for each in own),
            any(each.beta for each in own),
            any(each.critical for each in own),
            tuple(dict.fromkeys(state for each in own for state in each.states)),
        )
        for name, own in zip(sensors.devices, members, strict=True)
    ]


def _on_offer(stored: Stored, searching: bool) -> Sequence[SensorClass]:
    """The devices. One of their sensors comes up in a search, or when it is down by itself."""
    sensors, devices = stored.system.sensors, _devices(stored)
    if not any(sensors.device):
        return devices
    owners = (devices[device] for device in sensors.device_of.tolist())
    pairs = zip(session.analysis(stored).sensors, owners, strict=True)
    return [*devices, *(s for s, owner in pairs if s.name != owner.name and (searching or s.status != owner.status))]


def pick_sensors(stored: Stored, chosen: Sequence[str]) -> None:
    """A search box, a filter, and a chip for each match. Pressing a chip changes the session's choice."""
    row = st.container(horizontal=True, vertical_alignment="center")
    text = row.text_input(
        "Search sensors",
        placeholder="Search by sensor or state, and choose one to see what its loss would mean",
        icon=":material/search:",
        label_visibility="collapsed",
    )
    kind = row.segmented_control("Show", list(_FILTERS), default="All", required=True, label_visibility="collapsed")
    found = matching(_on_offer(stored, bool(text.strip())), text, kind)
    widths = accumulate(len(each.name) + _PADDING * (1 if each.status == "working" else 3) for each in found[:_ROW])
    count = max(_FEWEST, sum(width <= _ROW for width in widths))
    names = dict.fromkeys([*(sensor.name for sensor in found[:count]), *chosen])
    shown = {name: sensor for name in names if (sensor := sensor_named(stored, name))}
    with row.popover("Details"):
        rows = ((s.name, listed(s.states, 3), status(stored, s), role(s)) for s in shown.values())
        markup.table(("Sensor", "Reads", "Status", "Role"), rows)
        markup.terms("α (hub)", "β", "Critical", "Failed, offline")
    # Chips are told apart by their labels, so a label that is cut short or escaped must stay unique.
    labels = {name: _chip(sensor) for name, sensor in shown.items()}
    if len(set(labels.values())) < len(labels):
        labels = {name: f"{label} ({at})" for at, (name, label) in enumerate(labels.items(), 1)}
    st.session_state["chips"] = list(chosen)
    chips = st.container(horizontal=True, vertical_alignment="center", gap="xsmall")
    chips.pills(
        "Sensors",
        list(shown),
        selection_mode="multi",
        format_func=lambda name: labels.get(name, name),
        key="chips",
        on_change=lambda: session.choose(stored.system.name, st.session_state["chips"]),
        label_visibility="collapsed",
        wrap=True,
    )
    if (more := sum(sensor.name not in shown for sensor in found)) or not found:
        chips.caption(f"and {more:,} more" if found else "No sensor matches.", width="content")


def matching(sensors: Sequence[SensorClass], text: str, kind: str) -> list[SensorClass]:
    """The sensors of a kind with this text in their name or a state's: exact matches first, then those down."""
    text, found = text.strip().casefold(), list(filter(_FILTERS[kind], sensors))
    if not text:
        return sorted(found, key=lambda sensor: sensor.status == "working")
    names = ((sensor, "\n".join(("", sensor.name, *sensor.states, "")).casefold()) for sensor in found)
    hits = [(f"\n{text}\n" not in name, sensor.status == "working", sensor) for sensor, name in names if text in name]
    return [hit[2] for hit in sorted(hits, key=lambda hit: hit[:2])]


def _chip(sensor: SensorClass) -> str:
    name = markup.literal(markup.short(sensor.name))
    return name if sensor.status == "working" else f"{name} :red[**✕ {sensor.status}**]"
