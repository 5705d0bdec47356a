"""Names for things that a file does not tell apart."""

import itertools
from collections import Counter
from collections.abc import Sequence


def distinct(names: Sequence[str]) -> list[str]:
    """Number the names that repeat.

    >>> distinct(["motor", "valve", "motor"])
    ['motor(1)', 'valve', 'motor(2)']
    """
    repeats = {name: itertools.count(1) for name, times in Counter(names).items() if times > 1}
    return [f"{name}({next(repeats[name])})" if name in repeats else name for name in names]
