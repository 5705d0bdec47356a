"""Models in and out: upload, preview and store; export; remove."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import streamlit as st

from reobserve.analytics.analysis import Analysis, analyze
from reobserve.analytics.explanation.verdict import headline
from reobserve.analytics.model.delays import check_unit, typed_limit
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.system import System
from reobserve.dashboard import actions, choices, confirmation, controls, markup, session
from reobserve.dashboard.pictures import layers, maps
from reobserve.workflows.systems import operations, uploads
from reobserve.workflows.systems.operations import Stored
from reobserve.workflows.systems.uploads import ReadOptions, Upload

_EDGES = 5


def page() -> None:
    """The upload on the left, and the chosen system on the right."""
    left, right = st.columns([2, 1], gap="large")
    with left, session.guarded():
        _upload()
    if name := choices.current().system:
        with right:
            with session.guarded():
                _export(session.stored(name))
            _remove(name)


def _upload() -> None:
    markup.heading("Upload a model")
    if actions.read_only():
        return markup.say("This dashboard is read-only, so it takes no uploads.")
    markup.say(
        "Water: EPANET. Grids: MATPOWER, PSS/E, CGMES, UCTE and IEEE CDF. State space: MATLAB, Octave, NumPy and "
        "Matrix Market. Graphs: edge tables (CSV, Excel), edge lists, GraphML, GML and Pajek.",
        "Add tables of sensors (with their devices), states (with their priorities) and links, or a system.toml with "
        "the files that it names. With readings and no model, fit one on the Runs page.",
        quiet=True,
    )
    kept = choices.visit().kept
    key = f"files {kept.get('uploads stored', 0)}"
    files = st.file_uploader("Files", accept_multiple_files=True, key=key, label_visibility="collapsed")
    if not files:
        kept.pop("preview", None)
        kept.pop("files", None)
        return None

    def unpacked() -> tuple[Sequence[Upload], dict[str, str]]:
        found = uploads.unpacked([Upload(file.name, file.getvalue()) for file in files])
        return found, uploads.guess_roles(found)

    ids = [file.file_id for file in files]
    if read := _read(ids, *choices.cached("files", ids, unpacked)):
        _preview(read[0])
        _store(*read)
    return None


def _read(ids: list[str], files: Sequence[Upload], guessed: dict[str, str]) -> tuple[Analysis, System] | None:
    names, roles = [file.name for file in files], {}
    with st.expander("How to read them"):
        for column, role in zip(cycle(st.columns(3)), ("model", *uploads.TABLES)):
            index = names.index(guessed[role]) if role in guessed else None
            if name := column.selectbox(role.title(), names, index, key=f"{role} {names}", placeholder="None"):
                roles[role] = name
        first, second, third, fourth = st.columns(4)
        options = ReadOptions(
            format=first.selectbox("Format", uploads.FORMAT_NAMES, None, placeholder="Detect"),
            time=second.selectbox("Time", ("discrete", "continuous", "static"), None, placeholder="From the file"),
            dt=third.number_input("Sample time (s)", 0.0, value=None, format="%g"),
            process_noise=fourth.number_input("Process noise", 0.0, value=None, format="%g"),
            sensor_noise=fourth.number_input("Sensor noise", 0.0, value=None, format="%g"),
            within=second.text_input("Within", placeholder="Such as 6h, or 1").strip() or None,
            priority=third.selectbox("Priority", ("demand", "equal"), None, placeholder="From the file"),
            reverse=first.checkbox("Reverse the edges"),
        )
    if "model" not in roles:
        held = " ".join(f"{name} is a table of {role}." for role, name in roles.items())
        markup.banner("info", "Add the model.", held, "If one of these is the model, say so under 'How to read them'.")
        return None
    # A system.toml names its own files, and a matrix finds its companions by their names.
    if not roles["model"].lower().removesuffix(".gz").endswith((".toml", ".mtx")):
        unused = [name for name in names if name not in roles.values()]
        if unused:
            markup.banner("warn", f"Not used: {listed(unused)}.", "Say what each file holds under 'How to read them'.")

    def read() -> tuple[Analysis, System]:
        with st.spinner("Reading"):
            model = uploads.read_upload(files, roles, options)
            return analyze(model), model

    analysis, model = choices.cached("preview", (ids, roles, vars(options)), read)
    check_unit(model, str(options.within))
    return analysis, model


def _preview(analysis: Analysis) -> None:
    system = analysis.system
    markup.banner("info", f"As read: {headline(analysis)}", "Nothing is stored yet.")
    if maps.fits(system):
        maps.show(system, layers.by_coverage(analysis), layers.sensors(system), "preview map", 320)
    edges, devices = system.A[:1000].tocoo(), system.sensors.devices
    ends = (pick(system.states, positions[:_EDGES]) for positions in (edges.col, edges.row))
    arrows = [f"{source} → {target}" for source, target in zip(*ends, strict=True)]
    time = "static" if system.static else {True: "continuous", False: "discrete", None: "not given"}[system.continuous]
    markup.facts(
        [
            ("States", f"{analysis.states:,}: {listed(system.states)}"),
            ("Edges", f"{analysis.edges:,}: {listed(arrows, _EDGES - 1, analysis.edges)}" if arrows else "none"),
            ("Sensors", f"{len(system.sensors):,}: {listed(system.sensors.names)}" if len(system.sensors) else "none"),
            ("Devices", f"{len(devices):,}: {listed(devices)}" if any(system.sensors.device) else ""),
            ("Priorities", _priorities(system)),
            ("Within", typed_limit(system)),
            ("Observable with", f"no fewer than {counted(analysis.minimum_sensors, 'sensor')}"),
            ("Weights", "given" if system.has_weights else "not given, so the estimator will make some up"),
            ("Time", time + (f", sampled every {system.dt:g} s" if system.dt else "")),
            ("Understood", " ".join(system.notes)),
        ]
    )
    markup.assumed(system.assumptions)


def _priorities(system: System) -> str:
    priority = system.attributes.priority
    low, high, ignored = priority[priority > 0].min(initial=np.inf), priority.max(), int((priority == 0).sum())
    spread = "equal" if low >= high else f"from {low:.3g} to {high:.3g}"
    return spread + f", and 0 for {counted(ignored, 'state')}" * bool(ignored)


def _store(analysis: Analysis, model: System) -> None:
    row = st.container(horizontal=True, vertical_alignment="bottom")
    name = row.text_input("Store as", model.name, max_chars=operations.LONGEST_NAME, width=260).strip()
    place = analysis.coverage < 1 and st.checkbox(
        "Also invent the sensors that would cover everything, and store them as working",
        help="For trying things out. The Planning page proposes sensors for a real plant, and stores none unasked.",
    )
    kept = choices.visit().kept

    def store() -> str:
        news = actions.store(model, name, place)
        kept["uploads stored"] = kept.get("uploads stored", 0) + 1
        return news

    confirmation.store_button(row, model, name, store)


def _export(stored: Stored) -> None:
    name = stored.system.name
    markup.heading(f"Export {name}")
    suffix = controls.select(
        st, "Export as", "export", {key: f"{text} ({key})" for key, text in uploads.EXPORTS.items()}
    )
    # Made on a click of its own, because a failure during a download could not be explained.
    if st.button("Prepare file"):
        content = uploads.exported(stored.system, session.labels(stored), suffix)
        controls.download(st, f"Download {suffix}", content, uploads.file_name(name, suffix), type="primary")


def _remove(name: str) -> None:
    markup.heading(f"Remove {name}")
    markup.say("This deletes the system with its events and runs, and cannot be undone.", quiet=True)
    with st.form(f"remove {name}", border=False):
        typed = st.text_input("Type its name to confirm", disabled=actions.read_only())
        if st.form_submit_button("Remove", icon=":material/delete:", disabled=actions.read_only()):
            if typed.strip() == name:
                actions.attempt(actions.remove, name)
                st.rerun()
            markup.banner("warn", "That is not its name, so nothing was removed.")


if __name__ == "__main__":
    page()
