"""The variables of a MAT-file. SciPy reads up to version 7, and mat-io reads version 7.3 and MATLAB's objects."""

import io
import struct
import zlib
from collections.abc import Collection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import issparse

from reobserve.analytics.errors import import_extra
from reobserve.ingest.isolation import isolated
from reobserve.ingest.limits import check_declared, check_unpacked
from reobserve.ingest.source import Source

_HEADER_BYTES, _COMPRESSED, _OPAQUE, _MOST_NESTED = 128, 15, 17, 6
_HDF5_VERSION = (b"\x00\x02IM", b"\x02\x00MI")
_HOLDERS = ("struct", "object", "ss", "sparss")

Loaded = tuple[dict[str, Any], dict[str, str]]
Listing = dict[str, tuple[tuple[int, ...], str]]


def load_variables(source: Source, wanted: Collection[str]) -> Loaded:
    """The wanted variables with every struct and state-space object, each as a dict; and the class of every variable.

    Objects are left unread beside a plain A, so that they neither block it nor need the extra.
    """
    if source.data[124:128] in _HDF5_VERSION and source.data.startswith(b"MATLAB"):
        check_unpacked(source.origin, len(source.data), isolated("HDF5", _hdf5_bytes, source))
        return isolated("HDF5", _with_mat_io, source, wanted, "a MATLAB file of version 7.3")
    with source.parsed_as("a MATLAB file"):
        plain, objects = _without_objects(source)
    return isolated("SciPy", _with_scipy, source, wanted, plain, objects)


def _with_scipy(source: Source, wanted: Collection[str], plain: bytes, objects: list[str]) -> Loaded:
    with source.parsed_as("a MATLAB file"):
        listing = {name: (shape, kind) for name, shape, kind in whosmat(io.BytesIO(plain))}
        if objects and "A" not in listing:
            return _with_mat_io(source, wanted, "a MATLAB object")
        names = _chosen(source, listing, wanted)
        loaded = loadmat(io.BytesIO(plain), variable_names=names, spmatrix=False)
        variables = {name: _value(loaded[name], listing[name][1]) for name in names}
    kinds = {name: kind for name, (_, kind) in listing.items() if not name.startswith("__")}
    return variables, kinds | dict.fromkeys(objects, "object")


def _with_mat_io(source: Source, wanted: Collection[str], what: str) -> Loaded:
    matio = import_extra("matio", "matlab", f"Reading {what}", "mat-io")
    with source.parsed_as("a MATLAB file"), TemporaryDirectory(prefix="reobserve-") as scratch:
        (path := Path(scratch) / "model.mat").write_bytes(source.data)
        listing: Listing = matio.whosmat(path)
        names = _chosen(source, listing, wanted)
        loaded = matio.load_from_mat(path, variable_names=list(names), spmatrix=False) if names else {}
        return {name: _value(loaded[name]) for name in names}, {name: kind for name, (_, kind) in listing.items()}


def _chosen(source: Source, listing: Listing, wanted: Collection[str]) -> list[str]:
    names = [name for name, (_, kind) in listing.items() if name in wanted or kind in _HOLDERS]
    for name in names:
        shape, kind = listing[name]
        entries = 0 if kind in ("sparse", "logical") else int(np.prod(shape, dtype=object))
        check_declared(f"{source.origin}, variable {name}", max(shape, default=0), entries)
    return names


def _without_objects(source: Source) -> tuple[bytes, list[str]]:
    """The file without its objects, which SciPy cannot list, and their names. Checks the unpacked size."""
    data, at, total = memoryview(source.data), _HEADER_BYTES, 0
    order = "<" if source.data[126:128] == b"IM" else ">"
    kept, objects = [data[:_HEADER_BYTES]], []
    while source.data.startswith(b"MATLAB") and at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        element, at = data[at : at + 8 + size], at + 8 + size
        if at > len(data):
            raise source.error("it is cut off. Copy the file again.")
        stream, head = zlib.decompressobj(), b"" if kind == _COMPRESSED else bytes(element[:128])
        for start in range(8, len(element), 2**14) if kind == _COMPRESSED else ():
            piece = stream.decompress(element[start : start + 2**14])
            head, total = head or piece[:128], total + len(piece)
            check_unpacked(source.origin, len(data), total)
        if len(head) < 32 or struct.unpack_from(f"{order}I", head, 16)[0] & 0xFF != _OPAQUE:
            kept.append(element)
            continue
        # The name follows the flags. One of up to four letters shares its tag's eight bytes.
        tag, length = struct.unpack_from(f"{order}II", head, 24)
        objects.append((head[28 : 28 + (tag >> 16)] if tag >> 16 else head[32 : 32 + length]).decode("latin-1"))
    return b"".join(kept) if objects else source.data, objects


def _hdf5_bytes(source: Source) -> int:
    """The size of the file's arrays. HDF5 can declare any size, and can point at other files."""
    h5py, total = import_extra("h5py", "matlab", "Reading a MATLAB file of version 7.3", "mat-io"), 0
    with source.parsed_as("a MATLAB file"), h5py.File(io.BytesIO(source.data)) as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        for name, link in links.items():
            item = file[name] if isinstance(link, h5py.HardLink) else None
            if item is None or getattr(item, "external", None) or getattr(item, "is_virtual", False):
                raise source.error(f"{name} links to other data, which is never followed. Save it again in MATLAB.")
            total += getattr(item, "nbytes", 0)
    return total


def _value(value: Any, kind: str = "", depth: int = 0) -> Any:
    """Handles can refer to one another in a circle, so only the outer levels are followed."""
    if issparse(value):
        # SciPy trusts the indices, and would read outside its arrays.
        value.check_format(full_check=True)
    fields = getattr(value, "properties", None)
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.names:
        fields = {name: value.flat[0][name] for name in value.dtype.names}
    if isinstance(fields, dict):
        return {name: _value(field, "", depth + 1) for name, field in fields.items() if depth < _MOST_NESTED}
    return value.astype(bool) if kind == "logical" else value
