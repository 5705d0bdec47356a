"""MATLAB .mat files up to version 7: state-space matrices, alone or in a struct, or a MATPOWER case."""

import io
import struct
import warnings
import zlib
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import issparse

from reobserve.ingest.formats.power.swing import Case, swing_model
from reobserve.ingest.formats.statespace.matrices import VARIABLES, model_of
from reobserve.ingest.limits import check_declared, check_unpacked
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

_HEADER_BYTES, _COMPRESSED = 128, 15
_CASE = ("baseMVA", "bus", "gen", "branch")


def read(source: Source, options: ReadOptions) -> Model:
    """Load only the variables that a model is made of."""
    if source.data.startswith(b"MATLAB 7.3"):
        raise source.error("version 7.3 is not read. In MATLAB: save('model.mat', 'A', 'C', '-v7').")
    with source.parsed_as("a MATLAB file"), warnings.catch_warnings(action="ignore"):
        _check_size(source)
        listing = _listing(source)
        wanted = [name for name, kind in listing.items() if name in (*VARIABLES, *_CASE) or kind == "struct"]
        loaded = loadmat(io.BytesIO(source.data), variable_names=wanted, spmatrix=False)
        variables = {name: _checked(loaded[name], listing[name]) for name in wanted}
        structs = [fields for value in variables.values() if (fields := _fields(value)).keys() & {"A", "a", "branch"}]
    if not variables.keys() & {"A", "a", "branch"}:
        if len(structs) > 1:
            raise source.error("several structs hold a model. Save the one that you mean.")
        if not structs and "__function_workspace__" in listing:
            raise source.error(
                "it holds an object, which only MATLAB reads. Run [A, ~, C] = ssdata(sys); save A and C."
            )
        variables = structs[0] if structs else variables
    if variables.keys() >= set(_CASE):
        with source.parsed_as("a MATPOWER case"):
            base, *tables = (np.array(variables[name], dtype=float, ndmin=2) for name in _CASE)
            case = Case(source.origin, base.item(), *tables)
        return swing_model(case, options)
    return model_of(source.origin, variables, [name for name in listing if name not in wanted])


def _listing(source: Source) -> dict[str, str]:
    listing = whosmat(io.BytesIO(source.data))
    for name, shape, kind in listing:
        if name in VARIABLES or kind == "struct":
            entries = 0 if kind in ("sparse", "logical") else int(np.prod(shape, dtype=object))
            check_declared(f"{source.origin}, variable {name}", max(shape, default=0), entries)
    return {name: kind for name, _, kind in listing}


def _check_size(source: Source) -> None:
    """Unpack each compressed variable a piece at a time, keeping nothing."""
    data, at, total = memoryview(source.data), _HEADER_BYTES, 0
    order = "<" if source.data[126:128] == b"IM" else ">"
    while source.data.startswith(b"MATLAB") and at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        at += 8 + size
        if at > len(data):
            raise source.error("it is cut off. Copy the file again.")
        stream = zlib.decompressobj()
        for start in range(at - size, at, 2**14) if kind == _COMPRESSED else ():
            total += len(stream.decompress(data[start : min(start + 2**14, at)]))
            check_unpacked(source.origin, len(data), total)


def _checked(value: Any, kind: str = "") -> Any:
    if issparse(value):
        # SciPy trusts the indices, and would read outside its arrays.
        value.check_format(full_check=True)
    return value.astype(bool) if kind == "logical" else value


def _fields(value: Any) -> dict[str, Any]:
    names = getattr(value.dtype, "names", None) if isinstance(value, np.ndarray) and value.size == 1 else None
    return {name: _checked(value.flat[0][name]) for name in names or ()}
