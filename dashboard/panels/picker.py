"""Find sensors among thousands, and choose some. Only the first matches ever go to the browser."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np
import streamlit as st

from reobserve.analytics.analysis import SensorClass
from reobserve.analytics.model.delays import within
from reobserve.analytics.model.names import find, listed, locate
from reobserve.analytics.model.nouns import nouns, speaks_of_network
from reobserve.analytics.structure.places import delays_to_sensors, states_called
from reobserve.dashboard import choices, controls, markup, session
from reobserve.workflows.systems.operations import Stored

# About how many letters fill a row of chips, and how many a chip's own padding takes.
_ROW, _PADDING, _FEWEST = 112, 5, 5
_MOST = 300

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
    """A search box, a filter, and a chip for each match. Pressing a chip changes the what-if."""
    row = st.container(horizontal=True, vertical_alignment="center")
    text = controls.text(
        row,
        "Search sensors",
        "search",
        placeholder="Search by sensor or place, and choose one to see what its loss would mean",
        icon=":material/search:",
        label_visibility="collapsed",
    )
    filters = [name for name in _FILTERS if name != "Hubs" or speaks_of_network(stored.system)]
    kind = controls.segments(row, "Show", "filter", filters, label_visibility="collapsed")
    found, note = _near(stored, text) or (matching(_on_offer(stored, bool(text)), text), None)
    found, unfolded = list(filter(_FILTERS[kind], found)), controls.is_on("more")
    widths = accumulate(len(each.name) + _PADDING * (1 if each.status == "working" else 3) for each in found[:_ROW])
    fitting = max(_FEWEST, sum(width <= _ROW for width in widths))
    count = _MOST if unfolded else fitting
    names = dict.fromkeys([*(sensor.name for sensor in found[:count]), *chosen])
    shown = {name: sensor for name in names if (sensor := sensor_named(stored, name))}
    with row.popover("Details"):
        words, wired = nouns(stored.system), speaks_of_network(stored.system)
        rows = (
            (
                s.name,
                listed([*map(words.name, s.states)], 3),
                status(stored, s),
                role(s) if wired else "critical" * s.critical,
            )
            for s in shown.values()
        )
        markup.table((words.title, "Reads", "Status", "Role"), rows)
        markup.terms(*("α (hub)", "β") * wired, "Critical", "Failed, offline")
    # Chips are told apart by their labels, so a label that is cut short or escaped must stay unique.
    labels = {name: _chip(sensor) for name, sensor in shown.items()}
    if len(set(labels.values())) < len(labels):
        labels = {name: f"{label} ({at})" for at, (name, label) in enumerate(labels.items(), 1)}
    chips = st.container(horizontal=True, vertical_alignment="center", gap="xsmall")
    chips.pills(
        "Sensors",
        list(shown),
        selection_mode="multi",
        format_func=lambda name: labels.get(name, name),
        default=list(chosen),
        label_visibility="collapsed",
        wrap=True,
        **controls.bound("sensor", list(chosen), choices.suppose, tuple(labels.items())),
    )
    more = sum(sensor.name not in shown for sensor in found)
    if not found or (more and unfolded):
        chips.caption(f"Search for the other {more:,}." if found else "No sensor matches.", width="content")
    if len(found) > fitting and (more or unfolded):
        label, value = ("Show fewer", None) if unfolded else (f"and {more:,} more", "true")
        chips.button(label, type="tertiary", on_click=choices.set_to, kwargs={"more": value})
    markup.say(note, quiet=True)


@lru_cache(8)
def _near(stored: Stored, text: str) -> tuple[list[SensorClass], str] | None:
    """The devices that cover the place that `text` names, or else the nearest, and a sentence. None for no place."""
    system, sensors = stored.system, stored.system.sensors
    if not text or sensor_named(stored, text) or not (states := states_called(system, text)):
        return None
    delays = np.full(len(sensors.devices), np.inf)
    np.minimum.at(delays, sensors.device_of, delays_to_sensors(system, states))
    order = [at for at in np.argsort(delays, kind="stable").tolist() if np.isfinite(delays[at])]
    now, place = session.analysis(stored)._loss.now, nouns(system).listed(states)
    near = [at for at in order if system.within is None or delays[at] <= system.within]
    if now.scenarios > 1 and len(delays) <= _MOST:  # Flows turn during the day, so mean delays do not settle it.
        own = locate(system.states, states, "state")
        seen = (now.heard_by(sensors.device_of == at).seen.reshape(now.scenarios, -1) for at in range(len(delays)))
        hours = np.array([each[:, own].sum() for each in seen])
        near = np.argsort(-hours, kind="stable")[: np.count_nonzero(hours)].tolist()
    note = f"These see {place}{within(system)}{' at some hours' * (now.scenarios > 1)}."
    if system.static:  # Balances fix a state from many readings together.
        near, note = [], f"These are the nearest to {place}."
    elif not near:
        note = f"No sensor sees {place}{within(system)}.{' These are the nearest.' * bool(order)}"
    return [_devices(stored)[at] for at in near or order[:_FEWEST]], note


def matching(sensors: Sequence[SensorClass], text: str) -> list[SensorClass]:
    """The sensors with this text in their name or a state's: exact matches first, then those that are down."""
    text = text.casefold()
    if not text:
        return sorted(sensors, key=lambda sensor: sensor.status == "working")
    names = ((sensor, "\n".join(("", sensor.name, *sensor.states, "")).casefold()) for sensor in sensors)
    hits = [(f"\n{text}\n" not in name, sensor.status == "working", sensor) for sensor, name in names if text in name]
    return [hit[2] for hit in sorted(hits, key=lambda hit: hit[:2])]


def _chip(sensor: SensorClass) -> str:
    name = markup.literal(markup.short(sensor.name))
    return name if sensor.status == "working" else f"{name} :red[**✕ {sensor.status}**]"
