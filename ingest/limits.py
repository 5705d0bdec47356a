"""How much a file may hold or declare. Each limit is checked before the memory is taken."""

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.assembly import MAX_STATES

MAX_FILE_BYTES = 2 * 2**30
MAX_UNPACKED_BYTES = 2 * 2**30
# Deflate reaches 1,000 to 1 on filler, and about 10 to 1 on tables. Small dense matrices of zeros also reach 1,000.
MAX_PACKING_RATIO = 200
ALWAYS_UNPACKED_BYTES = 256 * 2**20
MAX_ENTRIES = 200_000_000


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
    """Refuse declared dimensions that no analysis could hold."""
    if states > MAX_STATES:
        raise InputError(f"{place}: it declares {states:,} states, and the limit is {MAX_STATES:,}.")
    if entries > MAX_ENTRIES:
        raise InputError(f"{place}: it declares {entries:,} entries, and the limit is {MAX_ENTRIES:,}.")
