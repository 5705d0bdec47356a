"""An estimator's design as a file that NumPy or MATLAB opens.

Each node has `H`, `gains` and `hears`. In a .mat file they are cell arrays in the order of `sensors`. A .npz file has
no cells, so there they are `H_0`, `H_1` and so on.
"""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.nodes import Nodes
from reobserve.ingest.isolation import isolated
from reobserve.ingest.source import Source

SUFFIXES = (".npz", ".mat")
_BY_NODE = ("H", "gains", "hears")
_LARGEST_BYTES = 2**32


class Estimator(Nodes):
    """The paper's distributed estimator: x̂⁻ᵢ = Σⱼ wᵢⱼ A x̂ⱼ, then x̂ᵢ = x̂⁻ᵢ + Kᵢ (yᵢ − Hᵢ x̂⁻ᵢ).

    `design` makes one, `dataclasses.replace` changes a part of it, and `simulate(system, gain=estimator)` judges it.

    Parameters
    ----------
    states, sensors
        Their names. Each of the sensors is a node.
    A
        The plant's matrix in discrete time.
    W
        The prediction weights, sensors × sensors. Row i is node i's, and sums to 1.
    H, gains, hears
        For each node, by name or in the order of `sensors`: Hᵢ, Kᵢ, and the sensor behind each row of Hᵢ.
    system, dt
        The name in its topics, and the sample time in seconds.
    operating_point, offsets
        The states at the operating point, and by name the readings and inputs there. By default 0, and H times that.
    inputs, B
        The names of the known inputs, and their sampled matrix.
    assumptions, basis
        What `design` had to assume, and its hash of the system.

    Examples
    --------
    >>> own = Estimator(["x"], ["y"], A=[[1.5]], W=[[1]], H={"y": [[1]]}, gains={"y": [[0.5]]}, hears={"y": ["y"]})
    >>> own.spectral_radius, own.node("y").step({"y": [2.0]}, {"y": 5.0})
    (0.75, array([4.]))
    """

    def save(self, path: str | Path) -> None:
        """Write a .npz or a .mat file, whole or not at all."""
        from reobserve.ingest.export.writing import write_files

        write_files({Path(path).expanduser(): design_bytes(self, suffix_of(path))})

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a file that `save` wrote, or one with the same variables."""
        try:
            return cls(**design_fields(Path(path).expanduser().read_bytes()))
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from error
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def suffix_of(path: str | Path) -> str:
    """The format that a file's name asks for."""
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise InputError(f"a design is saved as .npz or .mat, not as {suffix or 'a file with no suffix'}.")
    return suffix


def design_bytes(design: Nodes, suffix: str = ".npz") -> bytes:
    """The content of its file."""

    def texts(names: Any) -> Any:
        return np.array([*map(str, names)], dtype=object if suffix == ".mat" else str)

    arrays: dict[str, Any] = {
        key: texts(getattr(design, key)) for key in ("states", "sensors", "inputs", "assumptions")
    }
    arrays |= {key: getattr(design, key) for key in ("A", "W", "B", "operating_point", "system", "basis")}
    arrays |= {"offset_names": texts(design.offsets), "offsets": np.array([*design.offsets.values()])}
    arrays |= {"dt": design.dt or np.nan, "spectral_radius": design.spectral_radius}
    for key in _BY_NODE:
        cells = np.empty(len(design.sensors), dtype=object)
        for node, value in enumerate(getattr(design, key).values()):
            cells[node] = texts(value) if key == "hears" else value
        arrays |= {key: cells} if suffix == ".mat" else {f"{key}_{node}": cell for node, cell in enumerate(cells)}
    content = io.BytesIO()
    if suffix == ".mat":
        from scipy.io import savemat

        savemat(content, arrays, do_compression=True, oned_as="column")
    else:
        np.savez_compressed(content, **arrays)
    return content.getvalue()


def design_fields(content: bytes) -> dict[str, Any]:
    """The arguments of `Estimator`, from the content of its file. Nothing in the file is run."""
    try:
        return _fields(_npz(content) if content.startswith(b"PK") else _mat(content))
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"it is not a design: it has no {error}. 'reobserve design' writes one.") from None
    except Exception:  # Each library has errors of its own for a damaged file.
        raise InputError("it is not a design in a .npz or .mat file (version 7 at most), or it is damaged.") from None


def _npz(content: bytes) -> dict[str, Any]:
    with np.load(io.BytesIO(content), allow_pickle=False) as saved:
        if sum(entry.file_size for entry in saved.zip.infolist()) > _LARGEST_BYTES:
            raise InputError(f"it unpacks to more than {_LARGEST_BYTES // 2**30} GiB.")
        arrays = dict(saved)
    nodes = range(arrays["sensors"].size)
    return arrays | {key: [arrays[f"{key}_{node}"] for node in nodes] for key in _BY_NODE}


def _mat(content: bytes) -> dict[str, Any]:
    """SciPy's reader can crash on a damaged file, so it runs in a child."""
    try:
        return isolated("SciPy", _variables, Source("a design", content))
    except InputError as error:
        raise ValueError("damaged") from error


def _variables(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat

    def unpadded(value: Any) -> Any:
        """MATLAB pads the rows of a character matrix with spaces. The texts of a cell array are exact."""
        return (
            np.char.rstrip(value)
            if isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size > 1
            else value
        )

    arrays = {key: unpadded(value) for key, value in loadmat(io.BytesIO(source.data)).items()}
    return arrays | {key: [*map(unpadded, arrays[key].ravel())] for key in ("gains", "H", "hears")}


def _text(name: Any) -> str:
    """A name may also have been saved as bytes, or as a number."""
    return name.decode() if isinstance(name, bytes) else f"{name:.15g}" if isinstance(name, float) else str(name)


def _fields(arrays: Mapping[str, Any]) -> dict[str, Any]:
    def texts(value: Any) -> tuple[str, ...]:
        return tuple("".join(map(_text, np.ravel(cell).tolist())) for cell in np.ravel(value))

    # MATLAB's [] says that there is none.
    dt, point = (np.ravel(arrays.get(key, ())) for key in ("dt", "operating_point"))
    return {
        **{key: texts(arrays[key]) for key in ("states", "sensors")},
        **{key: texts(arrays.get(key, ())) for key in ("inputs", "assumptions")},
        **{key: "".join(texts(arrays[key])) for key in ("system", "basis") if key in arrays},
        **{key: arrays[key] for key in ("A", "W", "H", "gains")},
        "hears": [texts(names) for names in arrays["hears"]],
        "B": arrays.get("B"),
        "dt": float(dt[0]) if dt.size and 0 < dt[0] < np.inf else None,
        "operating_point": point if point.size else None,
        "offsets": dict(zip(texts(arrays.get("offset_names", ())), np.ravel(arrays.get("offsets", ())), strict=True)),
    }
