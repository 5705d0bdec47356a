"""E dx/dt = A x, y = C x into a System, for every format that holds matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.system import Digraph, System
from reobserve.ingest.edges import noted
from reobserve.ingest.formats.naming import distinct
from reobserve.ingest.formats.statespace.dense import COLUMN_TO_ROW
from reobserve.ingest.formats.statespace.descriptor import Explicit, cancelling_product, explicit
from reobserve.ingest.limits import check_declared
from reobserve.ingest.options import Model
from reobserve.ingest.source import placed

_ROLES = {
    "A": ("A", "a"),
    "C": ("C", "H", "c"),
    "E": ("E",),
    "Ts": ("Ts", "ts"),
    "dt": ("dt",),
    "states": ("states", "StateName", "state_names"),
    "sensors": ("sensors", "OutputName", "sensor_names"),
}
VARIABLES = frozenset(name for names in _ROLES.values() for name in names)


def model_of(origin: str, variables: Mapping[str, Any], others: Sequence[str] = ()) -> Model:
    """The model that a file's variables define. `others` names those that were not loaded."""
    used = {
        role: found[0] for role, names in _ROLES.items() if (found := [name for name in names if name in variables])
    }
    ignored = [name for name in (*variables, *others) if name not in used.values()]
    if "A" not in used:
        raise InputError(f"{origin}: it has no matrix named A, only {listed(ignored) or 'nothing'}. Save it as A.")
    if "C" in variables and "H" in variables:
        raise InputError(f"{origin}: it has both C and H, and either could be the sensors. Keep one of them.")
    given = {role: variables[name] for role, name in used.items()}
    with placed(origin):
        system = state_space(
            given["A"],
            given.get("C"),
            given.get("E"),
            _names(given.get("states")),
            _names(given.get("sensors")),
            used.get("C", "C"),
        )
        if "Ts" in given:
            # As in MATLAB: 0 is continuous time, and −1 is discrete time with no stated period.
            period = _scalar(given["Ts"], "Ts")
            system = replace(system, continuous=period == 0, dt=period if period > 0 else None)
        if "dt" in given and not system.dt:
            period = _scalar(given["dt"], "dt")
            system = replace(system, dt=period) if period else replace(system, continuous=True)
    return Model(noted(system, *[f"{origin}: ignored {listed(ignored)}."] if ignored else ()), COLUMN_TO_ROW)


def state_space(
    A: Any,
    C: Any = None,
    E: Any = None,
    states: Sequence[str] | None = None,
    sensors: Sequence[str] | None = None,
    letter: str = "C",
) -> System:
    """The system of E⁻¹A, with each row of C as a sensor and no time base."""
    C, E = (None if matrix is None or 0 in np.shape(matrix) else matrix for matrix in (C, E))
    for name, matrix in (("A", A), (letter, C), ("E", E)):
        if issparse(matrix):
            check_declared(name, max(matrix.shape))
    notes = []
    if any(np.iscomplexobj(matrix) for matrix in (A, C, E)):
        notes.append("Complex entries serve for structure only: their weights are unknown.")
    try:
        # The states stay in the matrices' order until E is divided out.
        system = System.from_matrices(A, C, states=states if E is None else None, sensors=sensors, continuous=None)
    except InputError as error:
        raise InputError(f"{letter}{str(error)[1:]}" if str(error).startswith("H ") else str(error)) from error
    if E is not None:
        system = _without_E(system, explicit(A, E, len(system.states)), states)
    return noted(system, *notes)


def with_matrix(system: System, A: csr_array) -> System:
    """The same states and sensors with another system matrix."""
    return replace(system, graph=Digraph(system.states, A))


def _without_E(system: System, model: Explicit, states: Sequence[str] | None) -> System:
    """The explicit system, in which a sensor on an algebraic state reads the states that determine it."""
    count, H = len(system.states), system.H
    if states is not None and len(states) != count:
        raise InputError(f"{len(states)} state names were given for {count} states.")
    names = states or system.states
    gone = pick(names, np.setdiff1d(np.arange(count), model.kept))
    if np.isnan(H.data).any():
        H = (H != 0) @ (model.expansion != 0)
    elif gone:
        H = cancelling_product(H, model.expansion)
    kept = System.from_matrices(
        model.A, H, states=pick(names, model.kept), sensors=system.sensors.names, continuous=None
    )
    eliminated = f"E is singular: eliminated {counted(len(gone), 'algebraic state')}, {listed(gone)}."
    return noted(kept, eliminated if gone else "The system matrix is E⁻¹A.")


def _names(cells: Any) -> list[str] | None:
    """MATLAB leaves unnamed states as empty text, and Simulink names all the states of a block alike."""
    if cells is None or issparse(cells):
        return None
    texts = [np.ravel(cell) for cell in np.ravel(cells)]
    names = [str(text[0]).strip() for text in texts if text.size == 1 and text.dtype.kind in "UT"]
    return distinct(names) if names and len(names) == len(texts) and all(names) else None


def _scalar(value: Any, name: str) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be one number of seconds.")
    return float(array.item())
