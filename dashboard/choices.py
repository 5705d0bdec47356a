"""What a visitor has chosen, in one place: the pages read it, the controls change it, and the URL mirrors it.

No choice lives in a widget, which Streamlit forgets when it is not drawn and may set back to an old value.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import streamlit as st
from streamlit.runtime.scriptrunner import get_script_run_ctx

from reobserve.analytics.model.system import Status

if TYPE_CHECKING:
    from reobserve.dashboard.actions import News, Started
    from reobserve.dashboard.confirmation import Question

_FAILED, _OFFLINE = Status.FAILED.value, Status.OFFLINE.value
_MOST_SETTINGS = 40

Query = dict[str, list[str]]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Choices:
    """The choices for one system.

    `sensors` are supposed to have `status`, and no new sensor may go on the sites of the states `ruled_out`.
    `settings` holds every other control that is not at its default, as text, under its name in the URL.
    """

    system: str | None = None
    sensors: tuple[str, ...] = ()
    status: str = _FAILED
    ruled_out: tuple[str, ...] = ()
    settings: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_query(cls, query: Mapping[str, Sequence[str]]) -> "Choices":
        """Read the parameters of a URL. Names are checked later, against the system.

        >>> Choices.from_query({"system": ["town"], "sensor": ["a", "a"], "within": ["6h"]}).query()
        {'system': ['town'], 'sensor': ['a'], 'within': ['6h']}
        """
        rest = {name: tuple(dict.fromkeys(values)) for name, values in query.items() if values}
        system, status = rest.pop("system", (None,))[-1], _OFFLINE if _OFFLINE in rest.pop("status", ()) else _FAILED
        sensors, ruled_out = rest.pop("sensor", ()), rest.pop("forbid", ())
        settings = {name: values[-1] for name, values in list(rest.items())[:_MOST_SETTINGS]}
        return cls(system, sensors, status, ruled_out, settings)

    def query(self) -> Query:
        """The parameters of a URL that gives these choices."""
        if self.system is None:
            return {}
        query = {
            "system": [self.system],
            "sensor": list(self.sensors),
            "status": [self.status] * (self.status != _FAILED),
            "forbid": list(self.ruled_out),
            **{name: [value] for name, value in self.settings.items()},
        }
        return {name: values for name, values in query.items() if values}

    def setting(self, **values: str | None) -> "Choices":
        """These choices with some settings changed. None puts one back to its default."""
        settings = {**self.settings, **values}
        return replace(self, settings={name: value for name, value in settings.items() if value is not None})

    def supposing(self, sensors: Sequence[str], status: str | None = None) -> "Choices":
        """These choices with another what-if. The site that was chosen for the last one lapses."""
        status = (status or self.status) if sensors else _FAILED
        return replace(self, sensors=tuple(dict.fromkeys(sensors)), status=status).setting(site=None)


@dataclass(eq=False)
class Visit:
    """All that one browser tab remembers.

    `kept` is for what is too large for a URL, such as a query and its answer. `controls` belongs to controls.py.
    """

    choices: Choices = field(default_factory=Choices)
    earlier: dict[str | None, Choices] = field(default_factory=dict)
    page: str | None = None
    news: "News | None" = None
    question: "Question | None" = None
    started: "Started | None" = None
    kept: dict[str, Any] = field(default_factory=dict)
    controls: dict[str, tuple[int, object]] = field(default_factory=dict)
    lock: threading.RLock = field(default_factory=threading.RLock)


_thread = threading.local()


def visit() -> Visit:
    """The visit that this thread draws.

    A new click stops a script at its next use of `st.session_state`. A thread serves one session and looks its visit
    up once, so an action that has written to the database always gets to record that it did.
    """
    if not hasattr(_thread, "visit"):
        _thread.visit = st.session_state.setdefault("visit", Visit())
    found: Visit = _thread.visit
    return found


def cached(name: str, question: object, work: Callable[[], Result]) -> Result:
    """The result of `work`, which the visit keeps under a name and works out again when the `question` changes."""
    kept = visit().kept
    if name not in kept or kept[name][0] != question:
        kept[name] = question, work()
    result: Result = kept[name][1]
    return result


def current() -> Choices:
    """The choices for the system on show."""
    return visit().choices


def of(system: str | None) -> Choices:
    """The choices that were last made for a system."""
    return current() if current().system == system else visit().earlier.get(system, Choices(system))


def choose(choices: Choices) -> None:
    """Make these the choices. Those for another system are kept for the return to it."""
    here = visit()
    here.earlier[here.choices.system], here.choices = here.choices, choices


def turn_to(system: str | None) -> None:
    """Show another system."""
    choose(of(system))


def suppose(sensors: Sequence[str], status: str | None = None) -> None:
    """Ask what it would mean if these sensors were down."""
    choose(current().supposing(sensors, status))


def rule_out(states: Sequence[str]) -> None:
    """Allow no new sensor on the sites of these states, and on all others again."""
    choose(replace(current(), ruled_out=tuple(dict.fromkeys(states))).setting(site=None))


def set_to(**values: str | None) -> None:
    """Change settings. None puts one back to its default."""
    choose(current().setting(**values))


def show_run(run_id: str | None) -> None:
    """Turn to a run. What was drawn of the last one, and beside it, lapses."""
    set_to(run=run_id, compare=None, drawn=None)


def get(name: str, default: str = "") -> str:
    """The text of a setting."""
    return current().settings.get(name, default)


def read_url(page: str) -> None:
    """Take the choices from the URL after a link, a reload or the Back button.

    Any other request may have left the browser before the latest choice reached its URL, so that URL is not believed.
    """
    here, url = visit(), _url()
    arrived = page != here.page or getattr(get_script_run_ctx(), "is_history_navigation", False)
    if arrived:
        here.page, here.question = page, None
        if "system" in url:
            choose(Choices.from_query(url))


def write_url() -> None:
    """Put the choices in the URL, so that the link can be shared. Streamlit drops them at each change of page."""
    if _url() != (query := current().query()):
        st.query_params.from_dict(query)


def _url() -> Query:
    return {name: st.query_params.get_all(name) for name in st.query_params}
