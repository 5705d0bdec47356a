"""A SOURCE is a file, which needs no database, or the name of a stored system."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, fields

from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.system import System
from reobserve.ingest.reader import ReadOptions, is_source, read_system

__all__ = ["ReadOptions", "Source"]

_PROGRESS_SECONDS = 3.0


@dataclass(frozen=True)
class Source:
    """What the user typed, and how to read it if it is a file. `load` leaves in `notes` how the file was read."""

    text: str
    options: ReadOptions
    notes: list[str] = field(default_factory=list)

    @property
    def is_file(self) -> bool:
        """A file wins over a stored system of the same name."""
        return is_source(self.text)

    def read(self, notify: Callable[[str], None]) -> System:
        """The system in the file. `notify` hears how far a slow read has come."""
        due = time.monotonic() + _PROGRESS_SECONDS

        def progress(fraction: float, message: str) -> None:
            nonlocal due
            if time.monotonic() >= due:
                notify(f"{fraction:4.0%} {message}")
                due = time.monotonic() + _PROGRESS_SECONDS

        return read_system(self.text, self.options, Execution(progress))

    def stored_name(self, purpose: str = "this") -> str:
        """The name of the stored system, for a `purpose` that a file cannot serve."""
        if self.is_file:
            raise InputError(
                f"{purpose} needs a stored system, and {self.text} is a file. "
                "Store it first with: reobserve ingest FILE --system NAME"
            )
        for option in fields(self.options):
            if getattr(self.options, option.name) != option.default:
                flag = option.name.replace("_", "-")
                raise InputError(f"--{flag} says how to read a file, and there is no file {self.text!r}.")
        return self.text

    def load(self, notify: Callable[[str], None]) -> System:
        """The system as it is now. `notify` hears of slow steps, and of a sync that is failing."""
        if self.is_file:
            system = self.read(notify)
            self.notes.extend(system.notes)
            return system
        from reobserve.workflows.database import connect
        from reobserve.workflows.systems.operations import pull

        name = self.stored_name()
        with connect(notify=notify) as db:
            stored = pull(db, name)
        if stored.stale_reason:
            notify(stored.stale_reason)
        return stored.system
