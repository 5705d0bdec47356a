"""Start, find and stop the Neo4j server that reobserve manages. It outlives the command that started it."""

import re
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import psutil
from filelock import FileLock, Timeout

from reobserve.analytics.errors import ReobserveError
from reobserve.store.connection.driver import Address, Database, HaltedError, UnavailableError
from reobserve.store.server.home import HOST, Home, read_number, write_private
from reobserve.store.server.jars import ensure_jars
from reobserve.store.server.java import SERVER_CLASS, Runtime, environment, find_java
from reobserve.store.server.processes import ask_to_end, detached

START_SECONDS = 300
STOP_SECONDS = 120
# A start replays the transaction log and writes a checkpoint, and fails if there is no room for that.
ROOM_BYTES = 8 * 2**20


def silent(message: str) -> None:
    """The listener for a caller that wants no news of slow steps."""


class ManagedServer:
    """The server of one home. Any number of processes may use it at once; `notify` hears of slow steps."""

    def __init__(self, home: Home | None = None, notify: Callable[[str], None] = silent) -> None:
        self.home = home or Home.from_environment()
        self.notify = notify
        self._lock = FileLock(self.home.root / "lock")

    @cached_property
    def runtime(self) -> Runtime:
        """Java and the verified jars, fetched on need."""
        return Runtime(find_java(), ensure_jars(self.notify))

    @property
    def pid(self) -> int | None:
        """The process of a server that finished starting and still runs."""
        pid = read_number(self.home.pid_file)
        return pid if pid and self._is_server(pid) else None

    @property
    def address(self) -> Address:
        """How to reach the server while it runs."""
        try:
            password = self.home.password_file.read_text().strip()
        except OSError as error:
            raise ReobserveError(
                f"cannot read {self.home.password_file}: {error.strerror}. "
                "If it is lost, run 'reobserve db stop': the next start makes a new password and keeps the data."
            ) from error
        return Address(f"bolt://{HOST}:{self.home.port}", "neo4j", password, "neo4j", self.home.password_file)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep every other process from starting or stopping the server."""
        try:
            self.home.root.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                self._lock.acquire(timeout=1)
            except Timeout:
                self.notify("Waiting for another command that is starting, stopping or copying Neo4j")
                self._lock.acquire()
            try:
                yield
            finally:
                self._lock.release()
        except OSError as error:
            place = error.filename or self.home.root
            raise ReobserveError(
                f"cannot use {place}: {error.strerror}. Neo4j's files go under REOBSERVE_HOME and the cache folder."
            ) from error

    def start(self) -> bool:
        """Make sure that the server answers. True when this call started it."""
        if self.pid:
            return False
        with self.exclusive():
            if self.pid:
                return False
            # A command that was killed while it started or stopped the server leaves a process without a pid file.
            if orphan := self._find():
                with suppress(UnavailableError):
                    self._await(orphan)
                    return False
            self._launch()
            return True

    def stop(self) -> bool:
        """Stop the server and wait for its end. True when it was running."""
        if not self.home.root.is_dir():
            return False
        with self.exclusive():
            process = self._find()
            self.home.pid_file.unlink(missing_ok=True)
            if process:
                _end(process)
            ManagedServer(Home(self.home.scratch)).stop()  # A restore that was killed leaves its second server.
            return process is not None

    def revive(self) -> None:
        """Restart the server if its database has halted, as it does on a full disk, and there is room again."""
        with self.exclusive():
            try:
                if self.pid:  # Another command may have restarted or stopped it meanwhile.
                    with Database(self.address) as db:
                        db.verify()
            except HaltedError:
                if shutil.disk_usage(self.home.data).free < ROOM_BYTES:
                    raise
                self.notify("Restarting Neo4j, which had halted")
                if process := self._find():
                    _end(process, 0)  # It can save nothing more, and may hang while it tries.
                self.stop()
                self._launch()

    def clear_scratch(self) -> None:
        """Remove what a backup or restore left, even one that was killed. The caller holds `exclusive`."""
        ManagedServer(Home(self.home.scratch)).stop()
        shutil.rmtree(self.home.scratch, ignore_errors=True)

    def _launch(self) -> None:
        runtime = self.runtime
        self.notify("Starting Neo4j")
        self.home.finish_restore()
        self.home.configure()
        self.home.ensure_password(runtime)
        with self.home.log.open("wb") as log:
            child = subprocess.Popen(
                runtime.server_command(self.home.root),
                cwd=self.home.root,
                env=environment(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **detached(),
            )
        process = psutil.Process(child.pid)
        threading.Thread(target=child.wait, daemon=True).start()  # Leaves no zombie, whoever stops the server.
        try:
            self._await(process)
        except BaseException:
            _end(process)
            raise

    def _await(self, process: psutil.Process) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not _ended(process):
            with suppress(UnavailableError), Database(self.address) as db:
                # To have halted is an answer too, which `revive` deals with.
                with suppress(HaltedError), db.session() as session:
                    session.run("RETURN 1").consume()
                write_private(self.home.pid_file, str(process.pid))
                return
            if time.monotonic() > deadline or "Exception occurred while starting the database" in self._printed():
                raise ReobserveError(f"Neo4j could not open its database: {self._failure()}")
            time.sleep(0.2)
        raise UnavailableError(f"Neo4j stopped while starting: {self._failure()}")

    def _printed(self) -> str:
        return self.home.log.read_text(errors="replace") if self.home.log.exists() else ""

    def _failure(self) -> str:
        printed = self._printed()
        causes = re.findall(r"^Caused by: (.*)", printed, re.MULTILINE) or [" ".join(printed.split())]
        return f"{causes[-1][:300].rstrip('.') or 'it printed nothing'}. See {self.home.log}"

    def _is_server(self, pid: int) -> bool:
        """A number proves nothing, since the system reuses them. The command line names this home."""
        try:
            command = psutil.Process(pid).cmdline()
        except psutil.Error:
            return False
        return SERVER_CLASS in command and f"--home-dir={self.home.root}" in command

    def _find(self) -> psutil.Process | None:
        pid = self.pid or next(filter(self._is_server, psutil.pids()), None)
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid) if pid else None
        return None


def _ended(process: psutil.Process) -> bool:
    """Whether the last thread is gone, and with it the locks on the store."""
    try:
        return not process.is_running() or (process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1)
    except psutil.NoSuchProcess:
        return True


def _end(process: psutil.Process, patience: float = STOP_SECONDS) -> None:
    deadline = time.monotonic() + patience
    with suppress(psutil.NoSuchProcess):
        ask_to_end(process)
        while not _ended(process):
            if time.monotonic() > deadline:
                process.kill()  # Committed data is in the transaction log, which the next start replays.
            time.sleep(0.05)
