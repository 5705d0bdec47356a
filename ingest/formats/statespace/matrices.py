"""E dx/dt = A x + B u, y = C x + D u into a System, for every format that holds matrices."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed, locate, numbered, pick
from reobserve.analytics.model.outputs import feedthrough_of
from reobserve.analytics.model.system import System
from reobserve.ingest.edges import noted
from reobserve.ingest.formats.naming import distinct
from reobserve.ingest.formats.statespace.dense import COLUMN_TO_ROW
from reobserve.ingest.formats.statespace.descriptor import Explicit, cancelling_product, explicit
from reobserve.ingest.limits import MAX_UNLISTED, check_declared
from reobserve.ingest.options import Model
from reobserve.ingest.source import placed

_ROLES = {
    "A": ("A", "a"),
    "B": ("B", "b"),
    "C": ("C", "H", "c"),
    "D": ("D", "d"),
    "E": ("E",),
    "Ts": ("Ts", "ts"),
    "dt": ("dt",),
    "states": ("states", "StateName", "state_names"),
    "sensors": ("sensors", "OutputName", "sensor_names"),
    "inputs": ("inputs", "InputName", "input_names"),
    "state_units": ("StateUnit",),
    "sensor_units": ("OutputUnit",),
    "input_units": ("InputUnit",),
}
VARIABLES = frozenset(name for names in _ROLES.values() for name in names)


def model_of(origin: str, variables: Mapping[str, Any], others: Sequence[str] = ()) -> Model:
    """The model that a file's variables define. `others` names those that were not loaded."""
    used = {
        role: found[0] for role, names in _ROLES.items() if (found := [name for name in names if name in variables])
    }
    # Beside a capital A, b is the right-hand side of A x = b. Any B that does not fit is some other variable.
    if "A" in used and "B" in used:
        B = input_matrix(variables[used["B"]], variables[used["A"]]) if (used["A"], used["B"]) != ("A", "b") else None
        variables = {**variables, used["B"]: B}
        used = {role: name for role, name in used.items() if role != "B" or B is not None}
    used = {role: name for role, name in used.items() if "B" in used or not role.startswith("input")}
    if "D" in used and not ({"B", "C"} <= used.keys() and _is_direct(*(variables[used[role]] for role in "DCB"))):
        del used["D"]
    ignored = [name for name in (*variables, *others) if name not in used.values()]
    if "A" not in used:
        raise InputError(f"{origin}: it has no matrix named A, only {listed(ignored) or 'nothing'}. Save it as A.")
    if "C" in variables and "H" in variables:
        raise InputError(f"{origin}: it has both C and H, and either could be the sensors. Keep one of them.")
    given = {role: variables[name] for role, name in used.items()}
    states, sensors, inputs = (_names(given.get(role)) for role in ("states", "sensors", "inputs"))
    with placed(origin):
        A, B, C, E = map(given.get, "ABCE")
        inputs = inputs if B is not None and len(inputs or ()) == B.shape[1] else None
        system = state_space(A, C, E, states, sensors, used.get("C", "C"), B, inputs, given.get("D"))
        system = replace(
            system,
            attributes=_with_units(system.attributes, system.states, states, "x", given.get("state_units")),
            sensors=_with_units(system.sensors, system.sensors.names, sensors, "y", given.get("sensor_units")),
            inputs=system.inputs
            and _with_units(system.inputs, system.inputs.names, inputs, "u", given.get("input_units")),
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
    B: Any = None,
    inputs: Sequence[str] | None = None,
    D: Any = None,
) -> System:
    """The system of E⁻¹A, with each row of C as a sensor, each column of B as an input, and no time base."""
    C, E = (None if matrix is None or 0 in np.shape(matrix) else matrix for matrix in (C, E))
    for name, matrix in (("A", A), (letter, C), ("E", E)):
        if issparse(matrix):
            check_declared(name, max(matrix.shape))
    notes = []
    if any(np.iscomplexobj(matrix) for matrix in (A, C, E)):
        notes.append("Complex entries serve for structure only: their weights are unknown.")
    try:
        # The states stay in the matrices' order until E is divided out.
        system = System.from_matrices(
            A, C, states=states if E is None else None, sensors=sensors, continuous=None, B=B, inputs=inputs
        )
    except InputError as error:
        raise InputError(f"{letter}{str(error)[1:]}" if str(error).startswith("H ") else str(error)) from error
    direct = np.zeros((len(system.sensors), len(system.inputs or ()))) if D is not None else None
    if direct is not None and direct.size and (D.nnz if issparse(D) else np.any(D)):
        rows = locate(system.sensors.names, sensors or numbered("y", len(direct)), "sensor")
        columns = locate(
            system.inputs.names if system.inputs else (), inputs or numbered("u", direct.shape[1]), "input"
        )
        direct[np.ix_(rows, columns)] = np.reshape(D.toarray() if issparse(D) else D, direct.shape)
        system = _with_feedthrough(system, csr_array(direct))
    if E is not None:
        B = system.inputs.B if system.inputs else csr_array((len(system.states), 0))
        system = _without_E(system, explicit(A, E, B), states)
    return noted(system, *notes)


def input_matrix(B: Any, A: Any) -> Any:
    """B as a matrix, if it has A's rows and finite real weights. Otherwise None."""
    B = csr_array(B) if issparse(B) and B.shape[1] <= MAX_UNLISTED else np.asarray(B)
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    fits = B.ndim == 2 and B.shape[1] and B.shape[:1] == (np.shape(A)[:1] or (1,)) and B.dtype.kind in "iuf"
    return B if fits and np.isfinite(B.data if issparse(B) else B).all() else None


def _is_direct(D: Any, C: Any, B: Any) -> bool:
    """Whether a variable is real, and has a row for each sensor and a column for each input."""
    entries, shape = np.asarray(D.data if issparse(D) else D), ((1, 1, *np.shape(C))[-2], B.shape[1])
    fits = np.shape(D) == shape or (np.ndim(D) < 2 and min(shape) == 1 and np.size(D) == max(shape))
    return entries.dtype.kind in "iuf" and bool(np.isfinite(entries).all()) and (fits or not entries.any())


def _with_feedthrough(system: System, D: csr_array) -> System:
    """Give each sensor its row of D, as gains by the name of the input."""
    names = system.inputs.names if system.inputs else ()
    rows = (slice(start, end) for start, end in pairwise(D.indptr))
    gains = (dict(zip(pick(names, D.indices[row]), D.data[row].tolist(), strict=True)) for row in rows)
    texts = tuple(json.dumps(each, ensure_ascii=False) if each else "" for each in gains)
    return replace(system, sensors=replace(system.sensors, feedthrough=texts))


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
    # A complex E or A leaves B without weights too.
    inputs = system.inputs if model.B is not None and not np.iscomplexobj(model.B) else None
    kept = System.from_matrices(
        model.A,
        H,
        states=pick(names, model.kept),
        sensors=system.sensors.names,
        continuous=None,
        B=model.B if inputs else None,
        inputs=inputs.names if inputs else None,
    )
    notes = {
        f"E is singular: eliminated {counted(len(gone), 'algebraic state')}, {listed(gone)}.": gone,
        "The system matrix is E⁻¹A.": not gone,
        "B is left out: with this E it cannot be put in explicit form.": system.inputs and not inputs,
    }
    if inputs and ((direct := cancelling_product(system.H, model.direct)).nnz or any(system.sensors.feedthrough)):
        kept = _with_feedthrough(kept, csr_array(direct + feedthrough_of(system)))
    return noted(kept, *(note for note, applies in notes.items() if applies))


def _texts(cells: Any) -> list[str]:
    """The text of each cell, which is '' where it has none."""
    texts = [] if cells is None or issparse(cells) else [np.ravel(cell) for cell in np.ravel(cells)]
    return [str(text[0]).strip() if text.size == 1 and text.dtype.kind in "UT" else "" for text in texts]


def _names(cells: Any) -> list[str] | None:
    """MATLAB leaves unnamed states as empty text, and Simulink names all the states of a block alike."""
    names = _texts(cells)
    return distinct(names) if names and all(names) else None


def _with_units(part: Any, names: Sequence[str], given: Sequence[str] | None, prefix: str, cells: Any) -> Any:
    """The units are in the file's order, that of the `given` names, and `names` are in name order."""
    units = _texts(cells)
    by_name = dict(zip(given or numbered(prefix, len(units)), units, strict=False))
    return replace(part, unit=tuple(by_name.get(name, "") for name in names)) if any(units) else part


def _scalar(value: Any, name: str) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be one number of seconds.")
    return float(array.item())
