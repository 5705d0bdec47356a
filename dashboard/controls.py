"""Widgets that show a choice and change it. Each takes the name of a setting, and gives its value.

Every request carries the values of all the widgets, and one that left before the latest answer came carries old ones.
So whenever a choice changes by other means than its own widget, that widget is replaced by a new one.
"""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import streamlit as st

from reobserve.dashboard import choices

Value = TypeVar("Value")
# A container, or the module `st` itself.
Place = Any

# A list to choose from holds at most this many names.
MOST_OPTIONS = 500


def bound(name: str, value: Value, keep: Callable[[Value], object], offered: object = None) -> dict[str, Any]:
    """The `key` and `on_change` of a widget that starts at `value` and hands each change to `keep`.

    `offered` stands for its options. The browser knows an option by its label, so new labels need a new widget too.
    """
    known, system = choices.visit().controls, choices.current().system
    count, shown = known.get(name, (0, None))
    count += shown != (system, offered, value)
    known[name], key = (count, (system, offered, value)), f"{name} {count}"

    def changed() -> None:
        if known[name][0] == count:
            new = st.session_state[key]
            known[name] = count, (system, offered, new)
            keep(new)

    if st.session_state.get(key, value) != value:  # A later click stopped the script before the change was kept.
        changed()
        st.rerun()
    return {"key": key, "on_change": changed}


def _setting(name: str, value: Value, default: Value, offered: object = None) -> dict[str, Any]:
    def keep(new: Value) -> None:
        choices.set_to(**{name: None if new == default else str(new).removesuffix(".0" * isinstance(new, float))})

    return bound(name, value, keep, offered)


def one_of(name: str, options: Sequence[str], default: str | None = None) -> str:
    """A setting that must be among `options`. The first is the default, unless another is given."""
    value = choices.get(name)
    return value if value in options else default or options[0]


def segments(
    place: Place, label: str, name: str, options: Sequence[str], default: str | None = None, **look: Any
) -> str:
    """A row of buttons, of which one is pressed."""
    value = one_of(name, options, default)
    binding = _setting(name, value, default or options[0], tuple(options))
    place.segmented_control(label, options, default=value, required=True, **binding, **look)
    return value


def select(
    place: Place, label: str, name: str, options: Mapping[str, str], default: str | None = None, **look: Any
) -> str:
    """A box with one of `options`, which maps each value to its label."""
    values = list(options)
    value = one_of(name, values, default)
    binding = _setting(name, value, default or values[0], tuple(options.items()))
    place.selectbox(label, values, values.index(value), format_func=options.get, **binding, **look)
    return value


def several(
    place: Place, label: str, name: str, options: Mapping[str, str], default: Sequence[str] = (), **look: Any
) -> list[str]:
    """A box with any number of `options`, which maps each value to its label."""
    wanted = choices.get(name, "\n".join(default)).split("\n")
    values = [value for value in dict.fromkeys(wanted) if value in options][: look.get("max_selections")]

    def keep(new: list[str]) -> None:
        choices.set_to(**{name: None if new == list(default) else "\n".join(new)})

    binding = bound(name, values, keep, tuple(options.items()))
    place.multiselect(label, list(options), values, format_func=options.get, **binding, **look)
    return values


def tabs(name: str, titles: Sequence[str]) -> tuple[str, Any]:
    """The title of the tab that is open, and its container."""
    value = one_of(name, titles)
    return value, st.tabs(titles, default=value, **_setting(name, value, titles[0]))[titles.index(value)]


def link(page: str, label: str, to: choices.Choices, urgent: bool = False) -> None:
    """A link to a page with some choices, drawn as a button. The browser follows it, so no refresh can cross it."""
    key = zlib.crc32(repr((page, label, to.system)).encode(errors="replace"))
    with st.container(key=f"link-{'urgent-' * urgent}{key}", width="content"):
        st.page_link(f"views/{page}.py", label=label, query_params=to.query())


def download(place: Place, label: str, content: bytes | Callable[[], bytes | str], file: str, **look: Any) -> None:
    """A button that gives a file, without drawing the page again. A function makes its `content` at the click."""
    place.download_button(label, content, file, on_click="ignore", icon=":material/download:", **look)


def text(place: Place, label: str, name: str, default: str = "", **look: Any) -> str:
    """A line of text, which comes back trimmed."""
    value = choices.get(name, default)
    place.text_input(label, value, **_setting(name, value, default), **look)
    return value.strip()


def number(
    place: Place, label: str, name: str, default: float, least: float, most: float = math.inf, **look: Any
) -> Any:
    """A number within limits, which is whole if `default` is an int."""
    kind = type(default)
    try:
        value = kind(choices.get(name))
    except ValueError:
        value = default
    value = value if least <= value <= most and abs(value) < 1e300 else default
    limits = kind(least), None if math.isinf(most) else kind(most)
    shape = {} if kind is int else {"format": "%g"}
    place.number_input(label, *limits, value, **shape, **_setting(name, value, default), **look)
    return value


def is_on(name: str, default: bool = False) -> bool:
    """The value of a switch."""
    return choices.get(name, str(default)).lower() == "true"


def switch(place: Place, label: str, name: str, default: bool = False, **look: Any) -> bool:
    """A switch that is on or off."""
    value = is_on(name, default)
    place.toggle(label, value, **_setting(name, value, default), **look)
    return value
