"""The exceptions that reobserve raises on purpose. Each message is one line that a user can act on."""

import importlib
from types import ModuleType


class ReobserveError(Exception):
    """The work could not be finished. The command exits with 1."""


class InputError(ReobserveError, ValueError):
    """A file, name or argument is wrong, and nothing was changed. The command exits with 2."""


class ConflictError(ReobserveError):
    """The stored system changed after the revision that a write was based on."""


def cause_of(error: Exception) -> str:
    """Any error as one line, for a process that must run on: our own message, or else the error's type and text."""
    return str(error) if isinstance(error, ReobserveError) else f"{type(error).__name__}: {error}"


def import_extra(module: str, extra: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional library, or say in one line what to install. `package` is pip's name for it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ReobserveError(
            f"{purpose} needs the '{extra}' extra. Run: pip install '.[{extra}]' in reobserve's source folder, "
            f"or pip install {package or module.partition('.')[0]}"
        ) from error
