"""One connection to SQLite or PostgreSQL. Statements mark their parameters with a question mark."""

import contextlib
import os
import re
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from cbwlc_torch.errors import CbwlcError

SECONDS = 5  # for a connection, a lock or an answer
SCHEMES = ("postgresql://", "postgres://")
PASSWORD = re.compile(r"(?<=://)([^:/@\s]*):([^\s]*)(?=@[^@]*$)|([?&])password=([^&\s]*)&?")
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


class Database:
    """It connects when it must, also again after a failure or a fork."""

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
        self._process = os.getpid()

    def execute(self, statement: str, parameters: Sequence[Any] = ()) -> list[Any]:
        if self._process != os.getpid():
            _inherited.append(self._connection)
            self._connection, self._process = None, os.getpid()
        try:
            if self._connection is None:
                self._connection = (
                    _postgres(self.source) if self.is_postgres else _sqlite(Path(self.source))
                )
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

    def _begin(self) -> None:
        self.execute(
            f"BEGIN; SELECT pg_advisory_xact_lock({LOCK_KEY})"
            if self.is_postgres
            else "BEGIN IMMEDIATE"
        )

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Only one runs at a time, among all processes."""
        start, was_open = time.monotonic(), self._connection is not None
        try:
            self._begin()
        except StoreUnavailable:
            if not was_open or time.monotonic() - start > 1:
                raise
            self._begin()  # the server may have restarted since the last call
        try:
            yield
        except BaseException:
            if self._connection is not None:
                with contextlib.suppress(StoreUnavailable):
                    self.execute("ROLLBACK")
            raise
        self.execute("COMMIT")

    def has_table(self, name: str) -> bool:
        if self.is_postgres:
            return self.execute("SELECT to_regclass(?)", [name])[0][0] is not None
        return bool(self.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [name]))

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None and self._process == os.getpid():
            connection.close()
        elif connection is not None:
            _inherited.append(connection)

    def __del__(self) -> None:
        with contextlib.suppress(Exception):
            self.close()


_inherited: list[Any] = []  # a parent's connections; closing one here would break it for the parent
