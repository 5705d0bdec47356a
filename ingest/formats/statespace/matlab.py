"""MATLAB's and Octave's saved variables: state-space matrices, alone or in a struct or object, or a MATPOWER case."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from reobserve.analytics.model.names import listed
from reobserve.ingest.edges import noted
from reobserve.ingest.formats.power.case import INJECTING, matpower_grid
from reobserve.ingest.formats.power.model import grid_model
from reobserve.ingest.formats.statespace import octave
from reobserve.ingest.formats.statespace.mat_file import load_variables
from reobserve.ingest.formats.statespace.matrices import VARIABLES, model_of
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

_CASE = ("baseMVA", "bus", "gen", "branch")
_MARKS = frozenset({"A", "a", "branch"})
_OTHER_MODELS = ("ss", "tf", "zpk", "idss", "idtf", "idpoly", "idgrey", "idproc", "genss", "uss", "pid", "mechss")
# What MATLAB's and Octave's `ss` call the variables of `model_of`.
_PROPERTIES = {
    "A": ("a", "A"),
    "B": ("b", "B"),
    "C": ("c", "C"),
    "D": ("d", "D"),
    "E": ("e", "E"),
    "Ts": ("Ts", "tsam"),
    "StateName": ("StateName", "stname"),
    "OutputName": ("OutputName_", "OutputName", "outname"),
    "InputName": ("InputName_", "InputName", "inname"),
    "StateUnit": ("StateUnit",),
    "OutputUnit": ("OutputUnit_",),
    "InputUnit": ("InputUnit_",),
}
_SECONDS = {
    **{f"{prefix}seconds": 1e-3**power for power, prefix in enumerate(("", "milli", "micro", "nano"))},
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 604_800,
    "months": 2_629_800,
    "years": 31_557_600,
}

Variables = Mapping[str, Any]


def read(source: Source, options: ReadOptions) -> Model:
    """Plain variables come first, and then the one struct or object that holds a model."""
    if re.match(r"\s*[#%]", source.head):
        variables = octave.variables_of(source)
        kinds = dict.fromkeys(variables, "")
    else:
        variables, kinds = load_variables(source, {*VARIABLES, *_CASE, "switch", *INJECTING})
    name, held = _holder(source, variables, kinds)
    others = [other for other in kinds if other not in (held if not name else (name.partition(".")[0],))]
    if held.keys() >= set(_CASE):
        with source.parsed_as("a MATPOWER case"):
            base = np.array(held["baseMVA"], dtype=float).item()
            tables = {key: np.array(held[key], dtype=float, ndmin=2) for key in (*_CASE[1:], "switch") if key in held}
            numeric = (key for key in INJECTING if np.asarray(held.get(key)).dtype.kind in "iuf")
            tables |= {key: np.array(held[key], dtype=float, ndmin=2) for key in numeric}
        return grid_model(matpower_grid(source.origin, base, tables, list(held) if name else []), options)
    notes: list[str] = []
    if _is_object(held):
        held, notes = _object(source, name, held)
    elif isinstance(held.get("aux"), dict):
        held, notes = _problem(held)
    model = model_of(source.origin, held, others)
    return replace(model, system=noted(model.system, *(f"{source.origin}: {note}." for note in notes)))


def _is_object(value: Variables) -> bool:
    return bool(value.keys() & {"Data_", "lti"}) and bool(_flat(value).keys() & {"a", "A"})


def _flat(value: Variables) -> dict[str, Any]:
    """An object's properties, with those that its parent class or its data object holds."""
    inner = [_flat(value[key]) for key in ("Data_", "lti") if isinstance(value.get(key), dict)]
    return {key: field for fields in (*inner, value) for key, field in fields.items()}


def _holders(variables: Variables, prefix: str = "") -> Iterator[tuple[str, Variables]]:
    for name, value in variables.items():
        if isinstance(value, dict) and (value.keys() & _MARKS or _is_object(value)):
            yield prefix + name, value
        elif isinstance(value, dict) and not prefix and "Data_" not in value:
            yield from _holders(value, f"{name}.")


def _holder(source: Source, variables: Variables, kinds: Mapping[str, str]) -> tuple[str, Variables]:
    """The name and fields of what holds the model. The file's own variables have no name."""
    holders = dict(_holders(variables))
    objects = {name: value for name, value in holders.items() if _is_object(value)}
    outer = {name: value for name, value in holders.items() if "." not in name}
    if variables.keys() & _MARKS and ("A" in variables or not objects):
        return "", variables
    if len(found := objects or outer or holders) > 1:
        raise source.error(f"{listed(list(found))} each hold a model. Save the one that you mean.")
    for name, kind in kinds.items() if not found else ():
        if kind in _OTHER_MODELS or (isinstance(variables.get(name), dict) and "lti" in variables[name]):
            raise source.error(
                f"{name} is not one state-space model. Make it one with sys = ss({name}(:, :, 1)), and save sys."
            )
    return next(iter(found.items()), ("", variables))


def _object(source: Source, name: str, value: Variables) -> tuple[Variables, list[str]]:
    """The matrices and names of an `ss`, `dss` or `sparss` object, with its time in seconds."""
    fields = _flat(value)
    held = {role: fields[key] for role, keys in _PROPERTIES.items() for key in keys[::-1] if key in fields}
    held = {role: field for role, field in held.items() if role == "A" or 0 not in np.shape(field)}
    delays = fields.get("Delay", {})
    if np.size(delays.get("Internal", ())):
        raise source.error(
            f"{name} has internal delays, which have no states. Save pade({name}) or absorbDelay({name})."
        )
    notes = [f"read the state-space object {name}"]
    if any(np.any(delays.get(side, 0)) for side in ("Input", "Output")):
        notes.append("its input and output delays are left out")
    unit = "".join(map(str, np.ravel(fields.get("TimeUnit_", ()))))
    if (seconds := _SECONDS.get(unit, 1)) != 1:
        notes.append(f"its time is converted from {unit} to seconds")
        if np.any(held.get("Ts", 0)):
            held["Ts"] = np.where(held["Ts"] > 0, held["Ts"] * seconds, held["Ts"])
        else:
            held |= {key: held[key] / seconds for key in "AB" if key in held}
    return held, notes


def _problem(problem: Variables) -> tuple[Variables, list[str]]:
    """A `Problem` of the SuiteSparse collection keeps B, C and E in `aux`. Its `b` is a right-hand side."""
    aux, held = problem["aux"], {key: value for key, value in problem.items() if key not in ("aux", "b", "c")}
    if aux.keys() & {"M", "K"}:
        return held, ["it is a second-order model, with M or K in aux, and only its matrix A is read"]
    size = np.shape(problem.get("A", ()))[-1:]
    taken = {key: aux[key] for key in ("C", "E") if key in aux and np.shape(aux[key])[-1:] == size}
    taken |= {"B": aux["B"]} if "B" in aux else {}
    return {**held, **{f"aux.{key}": None for key in aux if key not in taken}, **taken}, []
