"""A SOURCE is a file, which needs no database, or the name of a stored system."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.system import System
from reobserve.ingest.options import OPTIONS, ReadOption, unit_doubt
from reobserve.ingest.reader import ReadOptions, is_source, read_system

if TYPE_CHECKING:
    from reobserve.analytics.repair.plan import Plan
    from reobserve.store.read.stored import Stored

__all__ = ["OPTIONS", "ReadOption", "ReadOptions", "SourceArgument", "unit_doubt"]

_PROGRESS_SECONDS = 3.0
_NO_OPTIONS = ReadOptions()


@dataclass(frozen=True)
class SourceArgument:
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

    def stored_name(self, purpose: str = "this", *, what_ifs: bool = False) -> str:
        """The name of the stored system, for a `purpose` that a file cannot serve and that may not take `what_ifs`."""
        if self.is_file:
            raise InputError(
                f"{purpose} needs a stored system, and {self.text} is a file. "
                "Store it first with: reobserve ingest FILE --system NAME"
            )
        for option in OPTIONS:
            if getattr(self.options, option.name) is not getattr(_NO_OPTIONS, option.name):
                flag = option.name.replace("_", "-")
                if not option.what_if:
                    raise InputError(f"--{flag} says how to read a file, and there is no file {self.text!r}.")
                if not what_ifs:
                    raise InputError(f"{purpose} takes the system as it is stored, so it cannot go with --{flag}.")
        return self.text

    def load(self, notify: Callable[[str], None], relabel: Execution | None = None) -> System:
        """The system as it is now. `notify` hears of slow steps, and of a sync that is failing.

        With `relabel`, a stored system is analysed and its labels are written back, where the database allows that.
        """
        if self.is_file:
            system = self.read(notify)
            self.notes.extend(system.notes)
            return system
        from reobserve.workflows.database import connect
        from reobserve.workflows.systems.operations import pull, refresh

        name = self.stored_name(what_ifs=True)
        with connect(notify=notify) as db:
            stored = refresh(db, name, execution=relabel) if relabel else pull(db, name)
        _warn_if_stale(stored, notify)
        return self._supposed(stored.system)

    def apply(self, make_plan: Callable[[System], Plan | None], notify: Callable[[str], None]) -> int:
        """Store the plan that is made for the stored system, but not the what-ifs, and give the revision afterwards."""
        from reobserve.workflows.database import connect
        from reobserve.workflows.systems.operations import repair

        name = self.stored_name("--apply", what_ifs=True)
        with connect(notify=notify) as db:
            stored = repair(db, name, lambda system: make_plan(self._supposed(system))).stored
        _warn_if_stale(stored, notify)
        return stored.revision

    def _supposed(self, stored: System) -> System:
        system = self.options.supposed(stored)
        self.notes[:] = system.notes
        return system


def _warn_if_stale(stored: Stored, notify: Callable[[str], None]) -> None:
    if stored.stale_notice:
        notify(stored.stale_notice)
