"""E dx/dt = A x, y = C x into a System, for every format that holds matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.system import Digraph, System
from reobserve.ingest.edges import noted
from reobserve.ingest.formats.statespace.dense import COLUMN_TO_ROW
from reobserve.ingest.limits import check_declared
from reobserve.ingest.options import Model
from reobserve.ingest.source import placed

MAX_COUPLED_STATES = 4_000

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

_SINGULAR = "E is singular, so some states are algebraic, which this theory does not cover. Eliminate them first."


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
    if E is not None:
        A = _explicit(A, E)
        notes.append("The system matrix is E⁻¹A.")
    try:
        system = System.from_matrices(A, C, states=states, sensors=sensors, continuous=None)
    except InputError as error:
        raise InputError(f"{letter}{str(error)[1:]}" if str(error).startswith("H ") else str(error)) from error
    return noted(system, *notes)


def with_matrix(system: System, A: csr_array) -> System:
    """The same states and sensors with another system matrix."""
    return replace(system, graph=Digraph(system.states, A))


def _explicit(A: Any, E: Any) -> Any:
    """E⁻¹A. If either is complex, so is the result, which makes it a pattern."""
    count = len(System.from_matrices(A).states)
    if np.shape(E) != (count, count) and (count, np.size(E)) != (1, 1):
        raise InputError(f"E is {' × '.join(map(str, np.shape(E)))}, but A is {count} × {count}.")
    if (E if issparse(E) else np.asarray(E)).dtype.kind not in "biufc":
        raise InputError("E must be a matrix of numbers.")
    kind = complex if np.iscomplexobj(A) or np.iscomplexobj(E) else float
    is_pattern = getattr(A, "dtype", None) == np.bool_
    A, E = (csr_array(matrix if issparse(matrix) else np.atleast_2d(matrix), dtype=kind) for matrix in (A, E))
    E.eliminate_zeros()
    if not np.isfinite(E.data).all():
        raise InputError("E holds a NaN or an infinity. Weights must be finite.")
    if not (np.diff(E.indptr).all() and np.bincount(E.indices, minlength=count).all()):
        raise InputError(_SINGULAR)
    if E.nnz == np.count_nonzero(E.diagonal()):
        return A != 0 if is_pattern else diags_array(1 / E.diagonal()) @ A
    if is_pattern:
        raise InputError("A has no weights, so E⁻¹A cannot be formed. Give A with its weights.")
    if count > MAX_COUPLED_STATES:
        raise InputError(
            f"E is not diagonal, so E⁻¹A is dense, and the limit for that is {MAX_COUPLED_STATES:,} states, "
            f"not {count:,}. Lump E onto its diagonal, or reduce the model."
        )
    return _solve(E, A)


def _solve(E: csr_array, A: csr_array) -> FloatArray:
    # Scaling rows and columns keeps the units of the equations out of the test for singularity.
    rows = 1 / abs(E).max(axis=1).toarray().ravel()
    columns = 1 / abs(diags_array(rows) @ E).max(axis=0).toarray().ravel()
    scaled, right = diags_array(rows) @ E @ diags_array(columns), diags_array(rows) @ A
    try:
        inverse = np.linalg.inv(scaled.toarray())
    except np.linalg.LinAlgError as error:
        raise InputError(_SINGULAR) from error
    if not np.linalg.norm(inverse, 1) * abs(scaled).sum(axis=0).max() < 1e14:
        raise InputError(_SINGULAR)
    X = inverse @ right
    # An entry within its own error bound is a zero that rounding filled in, and would be a false edge.
    residual = abs(right - scaled @ X) + 8 * np.finfo(float).eps * (abs(scaled) @ abs(X) + abs(right))
    X[abs(X) <= 2 * abs(inverse) @ residual] = 0
    return np.asarray(columns[:, None] * X)


def _names(cells: Any) -> list[str] | None:
    """MATLAB leaves unnamed states as empty text."""
    if cells is None or issparse(cells):
        return None
    texts = [np.ravel(cell) for cell in np.ravel(cells)]
    names = [str(text[0]).strip() for text in texts if text.size == 1 and text.dtype.kind == "U"]
    return names if names and len(names) == len(texts) and all(names) else None


def _scalar(value: Any, name: str) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be one number of seconds.")
    return float(array.item())
