"""One connection to SQLite or PostgreSQL. Statements mark their parameters with a question mark."""

import contextlib
import os
import re
import sqlite3
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from cbwlc_torch.errors import CbwlcError

SECONDS = 5  # for a connection, a lock or an answer
SCHEMES = ("postgresql://", "postgres://")
# As libpq reads a URL, the user's part ends before the first slash. A slash in a password is a
# mistake, which shows in a port that is no number; that password is hidden too.
PASSWORD = re.compile(
    r"(?<=://)([^:/@\s\[]*):([^/\s]*|(?!\d+[/,])\S*)(?=@)|([?&])password=([^&\s]*)&?"
)
LOCK_KEY = 0x6362776C63


class StoreUnavailable(CbwlcError):
    """The store cannot be reached, or stays locked. The call can be made again."""


def is_url(source: object) -> bool:
    return isinstance(source, str) and source.startswith(SCHEMES)


def without_password(text: str) -> str:
    """
    >>> without_password("postgresql://me:p@ss@host/db?password=x&sslmode=require")
    'postgresql://me@host/db?sslmode=require'
    """
    return (
        PASSWORD.sub(lambda found: found[1] or found[3] or "", text).removesuffix("?")
        if "://" in text
        else text
    )


def passwords_in(url: str) -> list[str]:
    return [secret for found in PASSWORD.finditer(url) if (secret := found[2] or found[4])]


def hide_password(url: str) -> str:
    """The URL without its password, which this process and its children still get to use."""
    for secret in passwords_in(url):
        os.environ["PGPASSWORD"] = unquote(secret)
    return without_password(url)


def _postgres(url: str) -> Any:
    try:
        import psycopg
    except ImportError as error:
        raise CbwlcError("PostgreSQL needs: pip install 'cbwlc-torch[postgres]'") from error

    class Impatient(psycopg.Connection[Any]):
        """A server that hangs enforces no time limit of its own."""

        def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
            def timed() -> Any:
                deadline = time.monotonic() + SECONDS
                try:
                    wanted = next(gen)
                    while (ready := (yield wanted)) or time.monotonic() < deadline:
                        wanted = gen.send(ready)
                except StopIteration as end:
                    return end.value
                raise psycopg.OperationalError(f"no answer within {SECONDS} seconds")

            return super().wait(timed(), *arguments, **options)

    connection = Impatient.connect(url, autocommit=True, connect_timeout=SECONDS)
    # So that a worker which hangs cannot keep the lock from the others.
    connection.execute(f"SET idle_in_transaction_session_timeout = '{2 * SECONDS}s'")
    return connection


def _sqlite(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, SECONDS, isolation_level=None, check_same_thread=False)
    deadline = time.monotonic() + SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError:  # this one statement does not wait for a lock
            if time.monotonic() > deadline:
                raise
            time.sleep(0.01)
    connection.execute("PRAGMA synchronous = NORMAL")
    return connection


def is_store(path: Path) -> bool:
    """Asked through SQLite, which keeps this process's locks, and without writing."""
    uri, query = f"{path.absolute().as_uri()}?mode=ro", "SELECT name FROM sqlite_master"
    with contextlib.suppress(OSError, sqlite3.Error):
        if path.is_file():
            with contextlib.closing(sqlite3.connect(uri, uri=True)) as connection:
                return ("cbwlc_head",) in connection.execute(query).fetchall()
    return False


def refuse_store(path: Path) -> None:
    """For a path that is about to be read or written as an ordinary file."""
    if is_store(path):
        raise CbwlcError(f"{path} is a Bandit's store. Give it as `store`, or alone as the data.")


class Database:
    """A connection to `source`, a SQLite file's path or a PostgreSQL URL.

    It connects when it must, also again after a failure or a fork.
    """

    def __init__(self, source: str | os.PathLike[str]) -> None:
        self.is_postgres, text = is_url(source), os.fspath(source)
        if "://" in text and not self.is_postgres:
            raise CbwlcError(
                "A store is a SQLite file's path, or a URL that starts with postgresql://."
            )
        self.source = text if self.is_postgres else str(Path(text).expanduser().absolute())
        self.name = without_password(self.source)
        self.blob = "BYTEA" if self.is_postgres else "BLOB"
        self._connection: Any = None
        self.lock = threading.RLock()
        self._process = os.getpid()

    def execute(self, statement: str, parameters: Sequence[Any] = ()) -> list[Any]:
        """The statement's rows. A failure closes the connection, and raises `StoreUnavailable`."""
        if self._process != os.getpid():
            self.close()
        try:
            if self._connection is None and self.is_postgres:
                self._connection = _postgres(self.source)
            elif self._connection is None:
                self._connection = _sqlite(Path(self.source))
                _sqlite_databases.add(self)
            statement = statement.replace("?", "%s") if self.is_postgres else statement
            cursor = self._connection.execute(
                statement, parameters or None if self.is_postgres else parameters
            )
            return cursor.fetchall() if cursor.description else []
        except Exception as error:
            if not type(error).__module__.startswith(("sqlite3", "psycopg")):
                raise
            detail = " ".join(str(error).split())
        self.close()
        for secret in passwords_in(self.source):
            for part in {secret, unquote(secret), *re.split(r"[@/:%]", secret)} - {""}:
                detail = detail.replace(part, "***")
        raise StoreUnavailable(f"The store {self.name} cannot be used: {detail}")

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Only one runs at a time, among all processes."""
        start, was_open = time.monotonic(), self._connection is not None
        locking = f"BEGIN; SELECT pg_advisory_xact_lock({LOCK_KEY})"
        with self.lock:
            try:
                try:
                    self.execute(begin := locking if self.is_postgres else "BEGIN IMMEDIATE")
                except StoreUnavailable:
                    if not was_open or time.monotonic() - start > 1:
                        raise
                    self.execute(begin)  # the server may have restarted since the last call
                yield
                self.execute("COMMIT")
            except BaseException:  # a signal can come at any point, even as the lock is granted
                self.close()
                raise

    def has_table(self, name: str) -> bool:
        if self.is_postgres:
            return self.execute("SELECT to_regclass(?)", [name])[0][0] is not None
        return bool(self.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [name]))

    def close(self) -> None:
        """This rolls back a transaction that is under way."""
        connection, self._connection = self._connection, None
        if self.is_postgres and self._process != os.getpid():
            _inherited.append(connection)
        elif connection is not None:
            connection.close()
        self._process = os.getpid()

    def __del__(self) -> None:
        with contextlib.suppress(Exception):
            self.close()


_inherited: list[Any] = []  # a parent's connections; closing one here would break it for the parent
_sqlite_databases: weakref.WeakSet[Database] = weakref.WeakSet()
_held_over_fork = contextlib.ExitStack()


def _close_before_fork() -> None:
    """A child would inherit SQLite's record of its locks, but not the locks. When the parent
    ended, it would delete the write-ahead log with all that the child had committed."""
    for database in list(_sqlite_databases):
        _held_over_fork.enter_context(database.lock)  # waits for another thread's transaction
        if not getattr(database._connection, "in_transaction", False):
            database.close()


if hasattr(os, "register_at_fork"):
    release = _held_over_fork.close
    os.register_at_fork(before=_close_before_fork, after_in_parent=release, after_in_child=release)
