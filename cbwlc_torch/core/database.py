"""One connection to SQLite or PostgreSQL. Statements mark their parameters with a question mark."""

import contextlib
import itertools
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from cbwlc_torch.core import postgres, urls
from cbwlc_torch.errors import CbwlcError

SECONDS = 5  # for a transaction to get its connection and its lock, and for each later answer
# For PgBouncer's transaction mode, nothing may outlast a transaction: no setting, lock or prepared
# statement. The server ends a transaction that hangs, so that it cannot keep a lock from others.
BEGIN_WRITING = (
    "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = {wait}; "
    "SET LOCAL idle_in_transaction_session_timeout = {idle}"
)
BEGIN_READING = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
# Seconds between tries for SQLite's lock. Its own pauses grow to 0.1 s, a thousand transactions.
FIRST_PAUSE, LONGEST_PAUSE = 0.0002, 0.005
Statement = tuple[str, Sequence[Any]]
POSTGRES_CONNECTIONS = 4  # in a process; with one, a bandit that waits would hold up all others
LOCK_KEY = 0x6362776C63


class StoreUnavailable(CbwlcError):
    """The store cannot be reached, or stays locked. The call can be made again."""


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


def _is_busy(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


class Database:
    """A connection to `source`, a SQLite file's path or a PostgreSQL URL.

    It connects when it must, also again after a failure or a fork. Threads take turns on it. Unless
    it `creates`, or once it has been connected, a SQLite file must be there.
    """

    def __init__(self, source: str | os.PathLike[str], creates: bool = True) -> None:
        if not isinstance(source, str | os.PathLike):
            raise CbwlcError(f"A store is a file's path or a URL, not {type(source).__name__}.")
        self.is_postgres, text = urls.is_url(source), os.fspath(source)
        if "\0" in text or (
            not self.is_postgres and ("://" in text or urls.KEYS_AND_VALUES.search(text))
        ):
            raise CbwlcError(
                "A store is a SQLite file's path, or a URL that starts with postgresql://."
            )
        self.source = text if self.is_postgres else str(Path(text).expanduser().absolute())
        self.name = urls.without_password(self.source)
        self.lock = threading.RLock()
        self._connection: Any = None
        self._process, self._creates = os.getpid(), creates
        self._file: tuple[int, int] | None = None  # the device and inode that are open
        self._deadline: float | None = None  # while a transaction is being begun
        self._is_within = False

    @classmethod
    def shared(cls, source: str | os.PathLike[str], creates: bool = True) -> "Database":
        """One of the few that all bandits of this process have on that store."""
        new = cls(source, creates)
        place = next(_openings) % POSTGRES_CONNECTIONS if new.is_postgres else 0
        key = os.getpid(), new.source, place
        is_gone = not (
            new.is_postgres or (os.path.isfile(new.source) and os.path.getsize(new.source))
        )
        if is_gone and creates:  # the bandits that had it go on saying so
            _shared.pop(key, None)
        return _shared.setdefault(key, new)

    def _check_file(self) -> None:
        """SQLite would go on writing to a deleted file, which no other worker can see."""
        try:
            found = os.stat(self.source)
        except OSError:
            found = None
        if found is None or not found.st_size:
            self.close()
            raise StoreUnavailable(
                f"The store {self.name} has been {'emptied' if found else 'deleted'}. Put it back, "
                "or open a new Bandit, whose books start at zero."
            )
        if self._connection is not None and (found.st_dev, found.st_ino) != self._file:
            self.close()

    def _connect(self, deadline: float) -> None:
        if self.is_postgres:
            self._connection = postgres.connect(self.source, deadline - time.monotonic())
            return
        if self._creates:  # it will hold prompts; SQLite gives its other files the same mode
            with contextlib.suppress(OSError):
                Path(self.source).touch(0o600, exist_ok=False)
        else:
            self._check_file()
        self._connection = sqlite3.connect(
            self.source, 0, isolation_level=None, check_same_thread=False
        )
        _sqlite_databases.add(self)
        # For a new file. A commit writes whole pages for a few short rows, so small ones pay.
        self._run_in_sqlite("PRAGMA page_size = 1024", (), deadline)
        self._run_in_sqlite("PRAGMA journal_mode = WAL", (), deadline)
        self._run_in_sqlite("PRAGMA synchronous = FULL", (), deadline)
        self._run_in_sqlite("PRAGMA secure_delete = ON", (), deadline)
        found = os.stat(self.source)
        self._file, self._creates = (found.st_dev, found.st_ino), False
        if found.st_size % 512:  # the smallest page; SQLite would read what is missing as zeros
            raise sqlite3.DatabaseError("the file is cut short or damaged")

    def _run_in_sqlite(
        self, statement: str, parameters: Sequence[Any], deadline: float
    ) -> list[Any]:
        pause = FIRST_PAUSE
        while True:
            try:
                return self._connection.execute(statement, parameters).fetchall()  # type: ignore[no-any-return]
            except sqlite3.OperationalError as error:
                if not _is_busy(error) or time.monotonic() > deadline:
                    raise
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    def _run_in_postgres(self, statements: Sequence[Statement], deadline: float) -> list[Any]:
        self._connection.deadline = deadline
        text = "; ".join(statement for statement, _ in statements).replace("?", "%s")
        cursor = self._connection.execute(text, [p for _, own in statements for p in own] or None)
        while cursor.nextset():
            pass
        return cursor.fetchall() if cursor.description else []

    def execute(self, statement: str, parameters: Sequence[Any] = ()) -> list[Any]:
        """The statement's rows. A failure closes the connection, and raises `StoreUnavailable`."""
        return self.execute_all([(statement, parameters)])

    def execute_all(self, statements: Sequence[Statement]) -> list[Any]:
        """The last one's rows. PostgreSQL gets them all in one message."""
        if self._process != os.getpid():
            self.close()
        deadline = self._deadline or time.monotonic() + SECONDS
        try:
            if self._connection is None:
                self._connect(deadline)
                deadline = max(deadline, time.monotonic() + SECONDS / 5)  # after a silent host
            if self.is_postgres:
                return self._run_in_postgres(statements, deadline)
            for statement, parameters in statements:
                rows = self._run_in_sqlite(statement, parameters, deadline)
            return rows
        except BaseException as error:
            self.close()
            if not type(error).__module__.startswith(("sqlite3", "psycopg")):
                raise
            detail = urls.without_secrets(" ".join(str(error).split()), self.source)
        raise StoreUnavailable(f"The store {self.name} cannot be used: {detail}")

    def _begin(self, statements: Sequence[Statement], deadline: float) -> list[Any]:
        was_open, start, self._deadline = self._connection is not None, time.monotonic(), deadline
        try:
            if was_open and not self.is_postgres:
                self._check_file()
            return self.execute_all(statements)
        except StoreUnavailable:
            if not (self.is_postgres and was_open) or time.monotonic() - start > 1:
                raise
            return self.execute_all(statements)  # the server may have restarted since the last call
        finally:
            self._deadline = None

    @contextlib.contextmanager
    def session(
        self, first: Sequence[Statement], kind: str | None = None, seconds: float | None = None
    ) -> Iterator[tuple[list[Any], Callable[[Sequence[Statement]], None]]]:
        """The connection for this thread alone; in a transaction, if `kind` is `read` or `write`.

        Yields the rows of the `first` statements, and a function that commits early, after some
        last statements. It waits `seconds` in all for other threads, the connection and the lock.
        """
        seconds = seconds or SECONDS
        deadline = time.monotonic() + seconds
        if kind and self.is_postgres:
            limits = {"wait": round(1000 * seconds), "idle": round(2000 * seconds)}
            first = [
                (BEGIN_WRITING.format(**limits) if kind == "write" else BEGIN_READING, ()),
                *first,
            ]
        elif kind:
            first = [("BEGIN IMMEDIATE" if kind == "write" else "BEGIN", ()), *first]
        self._acquire(seconds)
        try:
            rows = self._begin(first, deadline)
            self._is_within = bool(kind)
            yield rows, self._commit
            if self._is_within:
                self._commit(())
        except StoreUnavailable:
            self.close()
            raise
        except CbwlcError:
            if self._is_within:
                with contextlib.suppress(StoreUnavailable):
                    self.execute("ROLLBACK")
            raise
        except BaseException:  # a signal can come at any point, even as the lock is granted
            self.close()
            raise
        finally:
            self._is_within = False
            self.lock.release()

    def _acquire(self, seconds: float) -> None:
        if not self.lock.acquire(timeout=seconds):
            raise StoreUnavailable(
                f"The store {self.name} was not free within {seconds:g} seconds."
            )

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """The connection for this thread, without a word to the database."""
        self._acquire(SECONDS)
        try:
            yield
        finally:
            self.lock.release()

    def _commit(self, last: Sequence[Statement]) -> None:
        self.execute_all([*last, ("COMMIT", ())])
        self._is_within = False

    @contextlib.contextmanager
    def transaction(self, seconds: float | None = None) -> Iterator[None]:
        """For changes to the tables themselves. Only one runs at a time, among all processes."""
        locking = [(f"SELECT pg_advisory_xact_lock({LOCK_KEY})", ())] * self.is_postgres
        with self.session(locking, "write", seconds):
            yield

    def read(self, statement: str, parameters: Sequence[Any] = ()) -> list[Any]:
        """One statement by itself, from any thread."""
        with self.session([(statement, parameters)]) as (rows, _):
            return rows

    def write(self, statement: str, parameters: Sequence[Any] = ()) -> list[Any]:
        with self.session([(statement, parameters)], "write") as (rows, _):
            return rows

    def vacuum(self, seconds: float) -> None:
        """Leave nothing that was deleted in a SQLite store's files. Other workers wait."""
        deadline = time.monotonic() + seconds
        with self.session([("VACUUM", ())], seconds=seconds):
            while self.execute("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]:
                if time.monotonic() > deadline:
                    raise StoreUnavailable(
                        f"A reader of {self.name} keeps deleted rows in its write-ahead log. End "
                        "that reader's transaction, and make this call again."
                    )
                time.sleep(LONGEST_PAUSE)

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


_shared: weakref.WeakValueDictionary[tuple[int, str, int], Database] = weakref.WeakValueDictionary()
_openings = itertools.count()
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
