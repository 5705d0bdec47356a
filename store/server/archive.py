"""Back up and restore the managed server's database.

An archive is a ZIP file that holds `neo4j.dump`, as `neo4j-admin` writes it. The ZIP adds a checksum over the whole.
"""

import os
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.store.connection.driver import Database
from reobserve.store.server.home import Home
from reobserve.store.server.managed import ManagedServer

DUMP = "neo4j.dump"


def backup(server: ManagedServer, file: Path) -> None:
    """Write an archive. The server stops for the dump, and an older file is replaced only by a complete one."""
    if not server.home.data.is_dir():
        raise InputError(f"there is no database in {server.home.root} to back up. Check REOBSERVE_HOME.")
    _check_target(file, server.home)
    draft = file.with_name(f".{file.name}.{os.getpid()}.partial")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as stream:
            with server.exclusive(), _scratch(server) as scratch:
                _dump(server, scratch)
                with zipfile.ZipFile(stream, "w") as archive:
                    archive.write(scratch / DUMP, DUMP)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}. Choose another place.") from error
    finally:
        if draft.exists():
            draft.unlink()


def restore(server: ManagedServer, file: Path, check: Callable[[Database], None]) -> None:
    """Replace the database with an archive's, once a second server has opened that and `check` has accepted it."""
    with server.exclusive(), _scratch(server) as scratch:
        _extract(file, scratch / DUMP)
        server.notify(f"Checking {file}")
        server.home.finish_restore()
        trial = ManagedServer(Home(scratch))
        trial.runtime = server.runtime
        trial.home.configure()
        if server.home.password_file.exists():
            shutil.copy(server.home.password_file, trial.home.password_file)
        try:
            server.runtime.admin(scratch, ["database", "load", "neo4j", f"--from-path={scratch}"])
            trial.start()
            with Database(trial.address) as db:
                check(db)
        except ReobserveError as error:
            reason = str(error).removesuffix(" Nothing was changed.").rstrip(".")
            raise InputError(f"{file} cannot be restored: {reason}. Nothing was changed.") from error
        finally:
            trial.stop()

        with _stopped(server):
            if server.home.data.exists():
                server.home.data.rename(server.home.replaced_data)
            trial.home.password_file.replace(server.home.password_file)
            trial.home.data.rename(server.home.data)
            server.home.finish_restore()


def _check_target(file: Path, home: Home) -> None:
    if file.is_dir() or not file.name:
        raise InputError(f"{file} is a folder. Name a file, such as {file / 'reobserve.zip'}.")
    if file.resolve().is_relative_to(home.root):
        raise InputError(f"{file} is among the server's own files. Choose a place outside {home.root}.")
    if file.exists() and not (file.is_file() and (file.stat().st_size == 0 or _is_archive(file))):
        raise InputError(f"{file} exists and is not a backup, so it was left alone. Choose another name.")


def _is_archive(file: Path) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return archive.namelist() == [DUMP]
    except (OSError, zipfile.BadZipFile):
        return False


def _dump(server: ManagedServer, folder: Path) -> None:
    def dump() -> None:
        server.notify("Copying the database")
        server.runtime.admin(server.home.root, ["database", "dump", "neo4j", f"--to-path={folder}"])

    with _stopped(server):
        try:
            dump()
        except ReobserveError:
            # A server that was killed must replay its log before it can be dumped.
            server.start()
            server.stop()
            (folder / DUMP).unlink(missing_ok=True)
            dump()


def _extract(file: Path, dump: Path) -> None:
    if not file.is_file():
        raise InputError(f"{file}: there is no such file. Nothing was changed.")
    try:
        with zipfile.ZipFile(file) as archive, archive.open(DUMP) as source, dump.open("wb") as target:
            shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{file} is cut off, damaged, or not from 'reobserve db backup'. Nothing was changed."
        ) from error
    except OSError as error:
        raise InputError(f"cannot unpack {file}: {error.strerror}. Nothing was changed.") from error


@contextmanager
def _stopped(server: ManagedServer) -> Iterator[None]:
    was_running = server.stop()
    try:
        yield
    finally:
        if was_running:
            server.start()


@contextmanager
def _scratch(server: ManagedServer) -> Iterator[Path]:
    folder = server.home.scratch
    server.clear_scratch()
    folder.mkdir(mode=0o700)
    try:
        yield folder
    finally:
        server.clear_scratch()
