"""The frame around every page: navigation, the choice of system, and messages in place of tracebacks."""

from contextlib import suppress
from pathlib import Path

import streamlit as st

from reobserve.analytics.errors import ReobserveError
from reobserve.dashboard import actions, confirmation, markup, session

_PAGES = (
    ("overview", "Overview", "monitor_heart"),
    ("incident", "Incident", "emergency_home"),
    ("graph", "Graph", "hub"),
    ("planning", "Planning", "shield"),
    ("runs", "Runs", "show_chart"),
    ("cypher", "Cypher", "terminal"),
    ("transfer", "Import", "upload"),
)
# A named icon would be fetched from a font service.
_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32"><circle cx="16" cy="16" r="12" fill="none" '
    'stroke="#2f6fc4" stroke-width="4"/><circle cx="16" cy="16" r="5" fill="#2f6fc4"/></svg>'
)


def main() -> None:
    """Draw the page that the URL names."""
    pages = [
        st.Page(f"views/{file}.py", title=title, icon=f":material/{icon}:", url_path=title.lower())
        for file, title, icon in _PAGES
    ]
    page = st.navigation(pages)
    st.set_page_config(f"{page.title} · reobserve", _ICON, layout="wide", initial_sidebar_state=230)
    st.html(Path(__file__).with_name("style.css"))
    st.title(page.title, anchor=False)
    # One slot, there with or without a message, keeps everything below in its place and so the drawing loaded.
    news, connected = st.container(), False
    with session.guarded():
        session.check_connection()
        connected = True
        with news:
            actions.show_news()
            _choose_system()
        page.run()
        confirmation.ask()
    if not connected:
        _await_neo4j()


def _choose_system() -> None:
    session.read_url()
    wanted = st.session_state.get("system")
    names = session.system_names(wanted)
    if wanted not in names:
        if wanted is not None and names:
            markup.banner("warn", f"There is no stored system called {markup.short(wanted)!r}. This is {names[0]}.")
        session.choose(names[0] if names else None)
    session.write_url()
    with st.sidebar:
        if names:
            st.session_state["system box"] = st.session_state["system"]
            st.selectbox(
                "System", names, key="system box", on_change=lambda: session.choose(st.session_state["system box"])
            )
        if actions.read_only():
            st.badge("Read-only viewer", icon=":material/lock:", color="gray")


@st.fragment(run_every=session.REFRESH_SECONDS)
def _await_neo4j() -> None:
    with suppress(ReobserveError):
        session.check_connection()
        st.rerun()


if __name__ == "__main__":
    main()
