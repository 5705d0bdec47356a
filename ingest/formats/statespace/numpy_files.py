"""NumPy's .npz with named matrices, SciPy's .npz of one sparse matrix, and .npy. Nothing is ever unpickled."""

import io

import numpy as np
from scipy.sparse import load_npz

from reobserve.ingest.formats.statespace.matrices import VARIABLES, model_of
from reobserve.ingest.limits import check_declared
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source


def read(source: Source, options: ReadOptions) -> Model:
    """A file of one array is A, whatever the array is called."""
    names = [name.removesuffix(".npy") for name in source.archive_members()] if source.data.startswith(b"PK") else None
    with source.parsed_as("a NumPy file"):
        try:
            variables = _variables(source, names)
        except ValueError as error:
            if "pickle" not in str(error):
                raise
            raise source.error(
                "it holds Python objects, which are never unpickled. Save plain arrays with numpy.savez, "
                "or a sparse matrix with scipy.sparse.save_npz."
            ) from error
    # One array that is not called A, or the parts of a sparse matrix, were read as A and so were not ignored.
    renamed = "A" in variables and "A" not in (names or ())
    return model_of(
        source.origin, variables, () if renamed else [name for name in names or () if name not in variables]
    )


def _variables(source: Source, names: list[str] | None) -> dict[str, object]:
    loaded = np.load(io.BytesIO(source.data), allow_pickle=False)
    if names is None:
        return {"A": loaded}
    if {"format", "shape", "data"} <= set(names):
        check_declared(source.origin, int(max(loaded["shape"])))
        matrix = load_npz(io.BytesIO(source.data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return {"A": matrix}
    if len(names) == 1 and names[0] not in VARIABLES:
        return {"A": loaded[names[0]]}
    return {name: loaded[name] for name in names if name in VARIABLES}
