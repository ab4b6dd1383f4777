"""The log that a `Bandit` keeps in its store."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from cbwlc_torch.core.database import Database
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.records import from_records, json_objects
from cbwlc_torch.tables.table import Table

PAGE_ROWS = 20_000


def is_store(path: Path) -> bool:
    """Asked without writing, since it may be any other database."""
    with contextlib.suppress(OSError, sqlite3.Error):
        with path.open("rb") as file:
            if file.read(16) != b"SQLite format 3\0":
                return False
        with contextlib.closing(
            sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
        ) as db:
            return bool(
                db.execute("SELECT 1 FROM sqlite_master WHERE name = 'cbwlc_log'").fetchall()
            )
    return False


def stored_lines(source: str) -> Iterator[str]:
    with contextlib.closing(Database(source)) as database:
        if not database.has_table("cbwlc_log") or not database.execute(
            "SELECT 1 FROM cbwlc_log LIMIT 1"
        ):
            raise CbwlcError(f"{database.name} holds no log. Open its Bandit with log=True.")
        last, query = (
            -1,
            "SELECT number, lines FROM cbwlc_log WHERE number > ? ORDER BY number LIMIT ?",
        )
        while page := database.execute(query, [last, PAGE_ROWS]):
            yield from (line for _, lines in page for line in lines.split("\n"))
            last = page[-1][0]


def read_stored_log(source: str) -> Table:
    name = Database(source).name
    return from_records(name, json_objects(name, stored_lines(source)), Format(kind="jsonl"))
