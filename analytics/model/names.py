"""Names at the edge of an integer core: their one order, look-up, and how lists of them read.

A System keeps states and sensors in *name order*: shorter names first, then by code point. So `x2` precedes `x10`, a
matrix keeps its rows, and no result can depend on the order of rows in a file or of nodes in the database.
"""

import difflib
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.errors import InputError

_NEAREST_WINDOW = 2000


def name_key(name: str) -> tuple[int, str]:
    """The sort key of name order."""
    return len(name), name


def alphabetical_order(names: Sequence[str]) -> IntArray:
    """The permutation that sorts names by code point, as Python's `sorted` does."""
    return np.array(sorted(range(len(names)), key=names.__getitem__), dtype=np.int32)


def name_order(names: Sequence[str]) -> IntArray:
    """The permutation that puts names in name order."""
    order = alphabetical_order(names)
    lengths = np.fromiter(map(len, names), dtype=np.int32, count=len(names))
    return order[np.argsort(lengths[order], kind="stable")]


def unique_order(names: Sequence[str], kind: str) -> IntArray | None:
    """The permutation that puts names in name order, or None if they are in it. A repeated name is an error."""
    if len(set(names)) < len(names):
        raise InputError(f"{kind} {Counter(names).most_common(1)[0][0]!r} is named twice.")
    order = name_order(names)
    return None if np.array_equal(order, np.arange(len(order))) else order


def inverse(order: IntArray) -> IntArray:
    """Where a permutation puts each item."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    """`x1`, `x2` and so on, which are in name order."""
    return tuple(f"{prefix}{number}" for number in range(1, count + 1))


def pick(names: Sequence[str], positions: IntArray) -> tuple[str, ...]:
    """The names at the given positions."""
    return tuple(map(names.__getitem__, positions.tolist()))


def find(names: Sequence[str], name: str) -> int | None:
    """The position of a name among names in name order."""
    position = bisect_left(names, name_key(name), key=name_key)
    return position if position < len(names) and names[position] == name else None


def suggestion(name: str, names: Sequence[str]) -> str:
    """` Did you mean 'J-15'?`, or nothing when no name is near. A long list must be in name order."""
    if len(names) > 2 * _NEAREST_WINDOW:
        position = bisect_left(names, name_key(name), key=name_key)
        names = names[max(0, position - _NEAREST_WINDOW) : position + _NEAREST_WINDOW]
    # Same letters in another case or order are the commonest slips, and difflib scores them no higher than others.
    letters = sorted(name.casefold())
    near = [other for other in names if other.casefold() == name.casefold()]
    near = near or [other for other in names if len(other) == len(name) and sorted(other.casefold()) == letters]
    near = near or [other for other in names if other.endswith(f"_{name}")]  # A bus number, for its angle.
    near = near or difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    return f" Did you mean {near[0]!r}?" if near else ""


def locate(names: Sequence[str], wanted: Iterable[str], kind: str) -> IntArray:
    """The positions of the wanted names, or an error that names the first unknown `kind`. One bare name is accepted."""
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    lookup = {name: index for index, name in enumerate(names)}.get if 30 * len(wanted) > len(names) else None
    positions = []
    for name in wanted:
        if not isinstance(name, str):
            raise InputError(f"{kind} {name!r} is not a name. Names are text.")
        position = lookup(name) if lookup else find(names, name)
        if position is None:
            raise InputError(f"{kind} {name!r} is not in the model.{suggestion(name, names)}")
        positions.append(position)
    return np.array(positions, dtype=np.int32)


def listed(names: Sequence[str], most: int = 6, total: int | None = None) -> str:
    """`a, b and c`, or `a, b and 40 more`. `total` is how many there are, if `names` holds only the first of them."""
    total = total or len(names)
    shown = [*names[:most], f"{total - most:,} more"] if total > most + 1 else list(names)
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def counted(count: int, noun: str) -> str:
    """`1 state`, `2,000 states`."""
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def plural(noun: str) -> str:
    """`states`, `buses`, `branches`."""
    return f"{noun}es" if noun.endswith(("s", "ch")) else f"{noun}s"


def duration(seconds: float) -> str:
    """`6 h`, `30 min`."""
    return f"{seconds / 3600:,.3g} h" if seconds >= 3600 else f"{seconds / 60:.3g} min"


def percent(share: float, beside: float | None = None) -> str:
    """`93%`, with as many more digits as tell it from 0, from 100% and from another share.

    >>> percent(0.926), percent(0.9996), percent(0.926, beside=0.931)
    ('93%', '99.96%', '92.6%')
    """
    others = [other for other in (0.0, 1.0, beside) if other is not None and abs(other - share) > 1e-9]
    digits = next(
        digits for digits in range(9) if all(f"{other:.{digits}%}" != f"{share:.{digits}%}" for other in others)
    )
    return f"{share:.{digits}%}"
