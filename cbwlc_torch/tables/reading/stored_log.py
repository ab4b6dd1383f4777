"""The log that a `Bandit` keeps in its store."""

import contextlib
from collections.abc import Iterator

from cbwlc_torch.core.database import Database
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.records import from_records, json_objects
from cbwlc_torch.tables.table import Table

PAGE_ROWS = 20_000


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
