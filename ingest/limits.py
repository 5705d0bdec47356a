"""How much a file may hold or declare. Each limit is checked before the memory is taken."""

import sys
from contextlib import suppress
from pathlib import Path

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.matrices import MAX_STATES

MAX_FILE_BYTES = 2 * 2**30
MAX_UNPACKED_BYTES = 2 * 2**30
# Deflate reaches 1,000 to 1 on filler, and about 10 to 1 on tables. Small dense matrices of zeros also reach 1,000.
MAX_PACKING_RATIO = 200
ALWAYS_UNPACKED_BYTES = 256 * 2**20
MAX_ENTRIES = 200_000_000
# States that a file only counts take memory that its size does not bound.
MAX_UNLISTED = 5_000_000

# The peak of reading and analysing a model, as measured. Below the last figure, the machine is not asked.
_STATE_BYTES, _ENTRY_BYTES, _ALWAYS_FITS = 165, 8, 2**28


def unpacked_limit(packed: int) -> int:
    """The most bytes that a compressed file of this size may unpack to."""
    return min(MAX_UNPACKED_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed))


def check_unpacked(origin: str, packed: int, unpacked: int) -> None:
    """Refuse a file that unpacks to more than its limit."""
    if unpacked > unpacked_limit(packed):
        raise InputError(
            f"{origin} unpacks to more than {unpacked_limit(packed) // 2**20:,} MiB, the limit for a file of its size. "
            "Save it without compression, or as a sparse matrix."
        )


def check_declared(place: str, states: int, entries: int = 0) -> None:
    """Refuse declared dimensions that no analysis could hold, or that this machine cannot."""
    if states > MAX_STATES:
        raise InputError(f"{place}: it declares {states:,} states, and the limit is {MAX_STATES:,}.")
    if entries > MAX_ENTRIES:
        raise InputError(f"{place}: it declares {entries:,} entries, and the limit is {MAX_ENTRIES:,}.")
    needed = _STATE_BYTES * states + _ENTRY_BYTES * entries
    if needed > _ALWAYS_FITS and needed > (free := free_memory()):
        raise InputError(
            f"{place}: it declares {states:,} states, which need about {needed / 1e9:.1f} GB of memory, "
            f"and {free / 1e9:.1f} GB is free."
        )


def check_unlisted(place: str, states: int, listed: int) -> None:
    """Refuse a count of states far above the most that the rest of the file could mention."""
    if states > listed + MAX_UNLISTED:
        raise InputError(
            f"{place}: it declares {states:,} states, which need about {_STATE_BYTES * states / 1e9:,.1f} GB "
            f"of memory, but uses at most {listed:,}. The limit is {MAX_UNLISTED:,} unused states."
        )


def free_memory() -> int:
    """The bytes that this process can still take: the machine's, within a container's limit and `ulimit -v`."""
    import psutil

    used, free = psutil.Process().memory_info(), [psutil.virtual_memory().available]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free.append(int(Path("/sys/fs/cgroup", file).read_text()) - used.rss)
    if sys.platform == "linux":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free.append(cap - used.vms)
    return max(min(free), 0)
