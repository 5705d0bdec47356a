"""Assumptions and notes on reading a file, folded so that the answer stays in sight.

Only a note of a routine kind is ever folded. Any other may change the answer, and is shown.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from reobserve.analytics.model.names import listed
from reobserve.analytics.model.notes import Note
from reobserve.cli.output import item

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
    short = {note: note.brief for note in map(Note.of, assumptions) if note.brief}
    if not _folding.get() or len(short) < _FEWEST_FOLDED:
        return item("Assumed", *assumptions)
    summary = listed(list(short.values()), len(short))
    unusual = (sentence for sentence in assumptions if sentence not in short)
    return item("Assumed", *unusual, f"{summary[0].upper()}{summary[1:]}. --verbose gives the figures.")


def folded(notes: Sequence[str]) -> list[str]:
    """The notes on how a file was read that could change the answer, and one line for the rest."""
    kept = [line for line in notes if Note.of(line).brief is None]
    if not _folding.get() or len(notes) - len(kept) < _FEWEST_FOLDED:
        return list(notes)
    return [*kept, f"{len(notes) - len(kept)} routine notes on the file are left out. --verbose shows them."]
