"""What reobserve keeps under REOBSERVE_HOME: where each folder is, and bounded caches of arrays."""

import hashlib
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_data_path


def home_folder(name: str) -> Path:
    """The folder of this name under REOBSERVE_HOME, or else in the user's data folder. It need not exist."""
    return Path(os.environ.get("REOBSERVE_HOME") or user_data_path("reobserve")).expanduser().resolve() / name


@dataclass(frozen=True)
class Cache:
    """A folder of arrays that took long to work out, each file named by the hash of all that it depends on.

    Any file may be deleted at any time, and a disk that fails costs only time. Reading a file runs no code.
    """

    folder: str
    most_files: int
    most_bytes: float = math.inf

    def path(self, *key: bytes) -> Path:
        """The file for a key."""
        digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in key))
        return home_folder(self.folder) / f"{digest.hexdigest()[:32]}.npz"

    def read(self, path: Path) -> dict[str, Any] | None:
        """The arrays in a file, or None if it is missing or damaged. The file then counts as recently used."""
        # Damage can show as almost any error of the ZIP reader or of NumPy's.
        with suppress(Exception), path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            with suppress(OSError):
                os.utime(path)
            return dict(saved)
        return None

    def write(self, path: Path, arrays: Mapping[str, Any]) -> None:
        """Replace a file in one step, and delete those unused for longest until the rest are within the bounds."""
        if sum(np.asarray(array).nbytes for array in arrays.values()) >= self.most_bytes:
            return
        draft, size = path.with_name(f"{os.urandom(8).hex()}.part"), 0
        with suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                with draft.open("xb") as file:
                    np.savez(file, **arrays)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            for rank, each in enumerate(sorted(path.parent.iterdir(), key=os.path.getmtime, reverse=True)):
                size += each.stat().st_size
                if rank >= self.most_files or size > self.most_bytes:
                    each.unlink()
