"""A connection that fails just before, or just after, one statement of the calling thread."""

import contextlib
import sqlite3
import threading
from unittest import mock

from cbwlc_torch.core.database import Database


@contextlib.contextmanager
def failing_at(point):
    """Points 0 and 1 lie before and after the first statement. Yields whether it was reached."""
    thread, passed, reached = threading.current_thread(), [], []
    in_sqlite, in_postgres = Database._run_in_sqlite, Database._run_in_postgres

    def step():
        if threading.current_thread() is thread:
            passed.append(True)
            if len(passed) == point + 1:
                reached.append(True)
                raise sqlite3.OperationalError("the connection broke")

    def one(run, *arguments):
        step()
        rows = run(*arguments)
        step()
        return rows

    def each(database, statements, deadline):
        return [one(in_postgres, database, [statement], deadline) for statement in statements][-1]

    with (
        mock.patch.object(Database, "_run_in_sqlite", lambda *given: one(in_sqlite, *given)),
        mock.patch.object(Database, "_run_in_postgres", each),
    ):
        yield reached
