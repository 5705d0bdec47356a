"""The frame around every page: navigation, the choice of system, and messages in place of tracebacks."""

from contextlib import suppress
from pathlib import Path

import streamlit as st

from reobserve.analytics.errors import ReobserveError
from reobserve.dashboard import actions, choices, confirmation, controls, gate, markup, session

_PAGES = (
    ("overview", "Overview", "monitor_heart"),
    ("incident", "Incident", "emergency_home"),
    ("graph", "Graph", "hub"),
    ("planning", "Planning", "shield"),
    ("runs", "Runs", "show_chart"),
    ("live", "Live", "sensors"),
    ("cypher", "Cypher", "terminal"),
    ("transfer", "Import", "upload"),
)
_SVG = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {0} 32" width="{0}" height="32" fill="#3d84e0">'
    '<circle cx="16" cy="16" r="12" fill="none" stroke="#3d84e0" stroke-width="4"/><circle cx="16" cy="16" r="5"/>'
    '<text x="40" y="25" font-family="sans-serif" font-size="26" font-weight="600">reobserve</text></svg>'
)
_ICON, _LOGO = _SVG.format(32), _SVG.format(190)


def main() -> None:
    """Draw the page that the URL names."""
    # Before the navigation, which would otherwise fetch the page's icon from a font service for the browser's tab.
    st.set_page_config(page_icon=_ICON, layout="wide", initial_sidebar_state=230)
    pages = [
        st.Page(f"views/{file}.py", title=title, icon=f":material/{icon}:", url_path=title.lower())
        for file, title, icon in _PAGES
    ]
    page = st.navigation(pages)
    st.set_page_config(f"{page.title} · reobserve")
    st.logo(_LOGO, icon_image=_ICON)
    st.html(Path(__file__).with_name("style.css"))
    st.title(page.title, anchor=False)
    # One slot, there with or without a message, keeps everything below in its place and so the drawing loaded.
    news, connected = st.container(), False
    choices.read_url(page.title)
    with session.guarded():
        session.check_connection()
        connected = True
        with news:
            _choose_system()
            actions.show_news()
        page.run()
        choices.write_url()
        confirmation.ask()
    if gate.has_login():
        st.sidebar.html(gate.SIGN_OUT_FORM)
    if not connected:
        _await_neo4j()


def _choose_system() -> None:
    wanted = choices.current().system
    names = session.system_names(wanted)
    if wanted not in names:
        if wanted is not None and names:
            markup.banner("warn", f"There is no stored system called {markup.short(wanted)!r}. This is {names[0]}.")
        choices.turn_to(names[0] if names else None)
    choices.write_url()
    with st.sidebar:
        if name := choices.current().system:
            offered = sorted(names)
            st.selectbox(
                "System", offered, offered.index(name), **controls.bound("system", name, choices.turn_to, offered)
            )
        st.caption("When a sensor fails: what can no longer be estimated, why, and where a new sensor restores it.")
        if actions.read_only():
            st.badge("Read-only viewer", icon=":material/lock:", color="gray")


@st.fragment(run_every=session.REFRESH_SECONDS)
def _await_neo4j() -> None:
    with suppress(ReobserveError):
        session.check_connection()
        st.rerun()


if __name__ == "__main__":
    main()
