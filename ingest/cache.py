"""Arrays that took long to work out, kept on disk under the hash of all that they depend on.

Any file may be deleted at any time, and a disk that fails costs only time. Reading a file runs no code.
"""

import hashlib
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
from platformdirs import user_data_path

MOST_FILES, MOST_BYTES = 64, 256 * 2**20

Arrays = dict[str, Any]


def kept(folder: str, key: Iterable[bytes], compute: Callable[[], Arrays]) -> Arrays:
    """The arrays under this key in a folder of REOBSERVE_HOME, or else those computed now, which are left there."""
    digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in key))
    home = Path(os.environ.get("REOBSERVE_HOME") or user_data_path("reobserve")).expanduser()
    path = home / folder / f"{digest.hexdigest()[:32]}.npz"
    # Damage can show as almost any error of the ZIP reader or of NumPy's.
    with suppress(Exception), path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        arrays = dict(saved)
        with suppress(OSError):
            os.utime(path)
        return arrays
    arrays = compute()
    if sum(array.nbytes for array in arrays.values()) < MOST_BYTES:
        with suppress(OSError):
            _write(path, arrays)
    return arrays


def _write(path: Path, arrays: Arrays) -> None:
    """Replace the file in one step, and delete those unused for longest until the rest are within the bounds."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
        draft = Path(file.name)
    try:
        with draft.open("wb") as opened:
            np.savez(opened, **arrays)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    size = 0
    for rank, each in enumerate(sorted(path.parent.iterdir(), key=os.path.getmtime, reverse=True)):
        size += each.stat().st_size
        if rank >= MOST_FILES or size > MOST_BYTES:
            each.unlink()
