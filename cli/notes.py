"""Assumptions and notes on reading a file, folded so that the answer stays in sight.

Only what is listed here as routine is ever folded. A note that nobody has listed may change the answer, and is shown.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from reobserve.analytics.model.names import listed
from reobserve.cli.output import item

# How a routine assumption starts, and the words that stand for it.
_ASSUMPTIONS = {
    r"Each node is a well-mixed volume": "well-mixed nodes",
    r"With a time limit, (a change that lasts 2 h)": r"\1",
    r"A first-order decay of (\S+ a day) is (?:assumed|taken)": r"a decay of \1",
    r"The file's bulk coefficient is 0, but it names no chemical: chlorine's (\S+ a day)": r"chlorine's decay of \1",
    r"The swing model is linearised": "the linearised swing model",
    r"An inertia constant of": "inertia",
    r"A damping of": "damping",
    r"A sample time of (\S+ s) is assumed": r"samples \1 apart",
    r"No sample time was given: (\S+ s) is assumed": r"samples \1 apart",
    r"(\d+ samples a second) are assumed": r"\1",
    r"A (process|sensor) noise of": r"\1 noise",
}
_NOTES = (
    r"Edges follow the flow",
    r"A branch couples its buses both ways",
    r"Swing model: buses",
    r".*: of [\d,]+ links, ",
    r".*: ignored mpc\.gencost\.$",
    r".*: added [\d,]+ of the branches to others in parallel",
)
# Folding one line would save nothing.
_FEWEST_FOLDED = 2

_folding = ContextVar("folding", default=False)


@contextmanager
def folding(on: bool) -> Iterator[None]:
    """Fold while a command runs that has --verbose, and was not given it."""
    token = _folding.set(on)
    try:
        yield
    finally:
        _folding.reset(token)


def verbose() -> bool:
    """Whether the command was asked for everything."""
    return not _folding.get()


def show_assumed(assumptions: Sequence[str]) -> None:
    """The assumptions: each that is out of the ordinary, and one line for the rest."""
    short = {
        sentence: found.expand(words)
        for sentence in assumptions
        for start, words in _ASSUMPTIONS.items()
        if (found := re.match(start, sentence))
    }
    if not _folding.get() or len(short) < _FEWEST_FOLDED:
        return item("Assumed", *assumptions)
    summary = listed(list(short.values()), len(short))
    unusual = (sentence for sentence in assumptions if sentence not in short)
    return item("Assumed", *unusual, f"{summary[0].upper()}{summary[1:]}. --verbose gives the figures.")


def folded(notes: Sequence[str]) -> list[str]:
    """The notes on how a file was read that could change the answer, and one line for the rest."""
    kept = [line for line in notes if not any(re.match(start, line) for start in _NOTES)]
    if not _folding.get() or len(notes) - len(kept) < _FEWEST_FOLDED:
        return list(notes)
    return [*kept, f"{len(notes) - len(kept)} routine notes on the file are left out. --verbose shows them."]
