"""A connection to one Neo4j database, whose failures are one-line errors."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

from reobserve.analytics.errors import InputError, ReobserveError

if TYPE_CHECKING:
    from neo4j import ManagedTransaction, Session
    from neo4j.api import BookmarkManager

Result = TypeVar("Result")

TRANSACTION_SECONDS = 600.0
RETRY_SECONDS = 15.0

_URI = re.compile(r"(bolt|neo4j)(\+s|\+ssc)?://([\w.-]+|\[[\w:.%]+\])(:(?P<port>[0-9]{1,5}))?/?(\?.*)?")
_REFUSALS = ("Forbidden", "ForbiddenOnReadOnlyDatabase", "WriteOnReadOnlyAccessDatabase")
_FATAL = ("TransactionLogError", "TransactionCommitFailed", "TransactionStartFailed")
_HEALTH = (
    "SHOW DATABASES YIELD name, home, statusMessage WHERE name = $name OR ($name IS NULL AND home) RETURN statusMessage"
)
_NO_ROOM = re.compile(r"no space left|not enough space|disk quota|file too large", re.I)
# What must still hold when this thread commits a write.
_conditions: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("conditions", default=())

# The driver warns of every retry, and Python prints warnings that have no handler.
logging.getLogger("neo4j").addHandler(logging.NullHandler())


class UnavailableError(ReobserveError):
    """The server cannot be reached now. The same work may succeed later."""


class HaltedError(UnavailableError):
    """The database met a critical error, such as a full disk, and refuses all work until its server is restarted."""


class ReadOnlyError(ReobserveError):
    """The database, or the account, does not allow this work."""


@dataclass(frozen=True)
class Address:
    """Where a server is and how to log in. Only the managed server has a `password_file`."""

    uri: str
    username: str
    password: str | None = field(repr=False)
    database: str | None = None
    password_file: Path | None = None

    @classmethod
    def from_environment(cls) -> Address | None:
        """The server that NEO4J_URI names, if it is set."""
        uri = os.environ.get("NEO4J_URI", "").strip()
        if not uri:
            return None
        if "@" in uri:
            raise InputError("NEO4J_URI must not hold a login. Put it in NEO4J_USERNAME and NEO4J_PASSWORD.")
        found = _URI.fullmatch(uri)
        if not found or int(found["port"] or 0) > 65_535:
            raise InputError(f"NEO4J_URI {uri!r} is not an address such as bolt://host:7687 or neo4j://host:7687.")
        username, password, database = (os.environ.get(f"NEO4J_{key}") for key in ("USERNAME", "PASSWORD", "DATABASE"))
        return cls(uri, username or "neo4j", password or None, database or None)


class Database:
    """A pool of connections, safe to share between threads. `started` says that opening it started the server.

    A pool that is opened `after` another sees that one's writes, also on a cluster.
    """

    def __init__(self, address: Address, *, started: bool = False, after: Database | None = None) -> None:
        import neo4j

        self.address = address
        self.started = started
        try:
            self._driver = neo4j.GraphDatabase.driver(
                address.uri,
                auth=(address.username, address.password) if address.password else None,
                connection_timeout=10.0,
                connection_acquisition_timeout=30.0,
                max_transaction_retry_time=RETRY_SECONDS,
                initial_retry_delay=0.1,
                notifications_min_severity="OFF",
                telemetry_disabled=True,
            )
        except (neo4j.exceptions.ConfigurationError, ValueError) as error:
            raise InputError(f"NEO4J_URI {address.uri!r} cannot be used: {first_line(str(error))}") from error
        self._bookmarks: BookmarkManager = after._bookmarks if after else self._driver.execute_query_bookmark_manager

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. The server keeps running."""
        self._driver.close()

    def verify(self) -> None:
        """Fail at once, without retries, unless the server accepts the login and has not halted."""
        with self._one_line_errors():
            try:
                self._driver.verify_connectivity()
            except ValueError as error:  # The driver's answer to a host name that does not resolve.
                raise self._unreachable() from error
        try:
            # A cluster's readers lag. The writer's bookmark makes them wait for what an earlier command stored.
            with self.session() as session:
                session.run("RETURN 1").consume()
        except ReobserveError as error:
            if isinstance(error, HaltedError):
                raise

    def wait_for(self, session: Session) -> None:
        """Make this pool's later reads wait for all that a session which is not `chained` has seen."""
        self._bookmarks.update_bookmarks((), session.last_bookmarks().raw_values)

    def version(self) -> str:
        """The server's version, such as 5.26.30."""
        with self._one_line_errors():
            return self._driver.get_server_info().agent.removeprefix("Neo4j/")

    def read(self, work: Callable[[ManagedTransaction], Result], timeout: float | None = TRANSACTION_SECONDS) -> Result:
        """Run `work(tx)` in a read transaction. It is run again after a passing failure."""
        with self.session() as session:
            return session.execute_read(self._unit(work, timeout))

    def write(
        self, work: Callable[[ManagedTransaction], Result], timeout: float | None = TRANSACTION_SECONDS
    ) -> Result:
        """Run `work(tx)` and commit, or roll back if it raises. It is run again after a deadlock or a lost server."""

        def checked(tx: ManagedTransaction) -> Result:
            result = work(tx)
            for check in _conditions.get():
                check()
            return result

        with self.session() as session:
            return session.execute_write(self._unit(checked, timeout))

    @contextmanager
    def only_while(self, check: Callable[[], None]) -> Iterator[None]:
        """Within the block, this thread calls `check` before each commit. If it raises, the write is rolled back."""
        before = _conditions.set((*_conditions.get(), check))
        try:
            yield
        finally:
            _conditions.reset(before)

    @contextmanager
    def session(self, *, read_only: bool = False, chained: bool = True, warned: bool = False) -> Iterator[Session]:
        """A session, for `CALL … IN TRANSACTIONS` and explicit transactions.

        It sees this pool's earlier writes. One that is not `chained` has only its own bookmarks. One that is
        `warned` gets Neo4j's warnings with its results.
        """
        with (
            self._one_line_errors(),
            self._driver.session(
                database=self.address.database,
                default_access_mode="READ" if read_only else "WRITE",
                bookmark_manager=self._bookmarks if chained else None,
                notifications_min_severity="WARNING" if warned else None,
            ) as session,
        ):
            yield session

    def _unit(
        self, work: Callable[[ManagedTransaction], Result], timeout: float | None
    ) -> Callable[[ManagedTransaction], Result]:
        import neo4j

        @neo4j.unit_of_work(timeout=timeout)
        def unit(tx: ManagedTransaction) -> Result:
            try:
                return work(tx)
            except neo4j.exceptions.TransientError as error:
                if "Memory" in (error.code or ""):  # Neo4j calls this passing, but a retry needs just as much.
                    raise self._explained(error.code or "", error.message or "") from error
                raise

        return unit

    @contextmanager
    def _one_line_errors(self) -> Iterator[None]:
        from neo4j import exceptions

        try:
            yield
        except exceptions.Neo4jError as error:
            raise self._explained(error.code or "", error.message or "") from error
        except exceptions.IncompleteCommit as error:
            raise UnavailableError(
                f"Neo4j at {self.address.uri} went away during a commit. Check whether the change was stored."
            ) from error
        except (exceptions.ServiceUnavailable, exceptions.SessionExpired, exceptions.ConnectionPoolError) as error:
            raise self._untrusted(error) or self._unreachable() from error
        except exceptions.DriverError as error:
            raise ReobserveError(f"Neo4j at {self.address.uri}: {first_line(str(error))}") from error

    def _untrusted(self, error: BaseException) -> ReobserveError | None:
        import ssl

        causes: list[BaseException] = [error]
        for cause in causes:
            if isinstance(cause, ssl.SSLCertVerificationError):
                return ReobserveError(
                    f"Neo4j at {self.address.uri} answers, but its certificate is not trusted: {cause.verify_message}. "
                    "Name its authority's file in SSL_CERT_FILE, or use +ssc in NEO4J_URI to accept any certificate."
                )
            behind = (cause.__cause__, cause.__context__, *getattr(cause, "exceptions", ()))
            causes += [each for each in behind if each is not None and each not in causes]
        return None

    def _unreachable(self) -> UnavailableError:
        if self.address.password_file:
            return UnavailableError(f"Neo4j at {self.address.uri} does not answer. Run: reobserve db start")
        return UnavailableError(
            f"Neo4j at {self.address.uri} does not answer. Start it, or correct NEO4J_URI; "
            "without NEO4J_URI reobserve runs a server of its own."
        )

    def _halted(self, message: str) -> HaltedError | None:
        """Neo4j's errors do not say why a database halted, but its list of databases does."""
        from neo4j import exceptions

        address, causes = self.address, []
        with (
            suppress(exceptions.Neo4jError, exceptions.DriverError),
            self._driver.session(database="system") as session,
        ):
            causes = session.run(_HEALTH, name=address.database).value()
        cause = first_line(next(filter(None, causes), "")).rstrip(".")
        if not cause and "needs to be restarted" not in message:
            return None
        home = address.password_file and address.password_file.parent
        if _NO_ROOM.search(cause):
            disk = f"the disk that holds {home}" if home else "its disk"
            why, cure = f"{disk} had no room ({cause})", "Free some space"
        else:
            why, cure = cause or "a critical error", f"See {home / 'logs' / 'debug.log' if home else 'its log'}"
        then = "; the next command restarts it" if home else ", then restart it"
        return HaltedError(f"Neo4j at {address.uri} has halted: {why}. {cure}{then}.")

    def _explained(self, code: str, message: str) -> ReobserveError:
        address, kind = self.address, code.rpartition(".")[2]
        if kind in ("Unauthorized", "AuthenticationRateLimit", "CredentialsExpired"):
            way_out = (
                f"Put the password in {address.password_file}, or run 'reobserve db stop' and delete that file."
                if address.password_file
                else "Check NEO4J_USERNAME and NEO4J_PASSWORD."
            )
            return ReobserveError(f"Neo4j at {address.uri} refused the login of {address.username!r}. {way_out}")
        if kind == "DatabaseNotFound" and not address.password_file:
            return ReobserveError(f"Neo4j at {address.uri} has no database {address.database!r}. Check NEO4J_DATABASE.")
        if kind in ("DatabaseNotFound", "DatabaseUnavailable"):
            return UnavailableError(f"Neo4j at {address.uri} is starting or stopping. Try again in a moment.")
        if kind in _FATAL and (halted := self._halted(message)):
            return halted
        if kind in _REFUSALS:
            return ReadOnlyError(
                f"Neo4j at {address.uri} is read-only, or does not let {address.username!r} do this: "
                f"{first_line(message)} Nothing was changed."
            )
        if "Memory" in kind:
            how = " (set REOBSERVE_JAVA_OPTIONS=-Xmx8g and run 'reobserve db stop')" if address.password_file else ""
            return ReobserveError(f"Neo4j ran out of memory. Ask for less at once, or give it a larger heap{how}.")
        if kind.startswith("TransactionTimedOut"):
            return ReobserveError("Neo4j stopped a transaction that ran past its time limit, and rolled it back.")
        return ReobserveError(f"Neo4j refused the work ({kind}): {first_line(message)}")


def first_line(message: str) -> str:
    """Neo4j's message without the copy of the statement that follows it."""
    return re.sub(r"\s+", " ", message.strip().partition("\n")[0])[:400]
