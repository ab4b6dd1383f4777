"""The log that a `Bandit` keeps in its store."""

import contextlib
from collections.abc import Iterator

from cbwlc_torch.core.database import Database
from cbwlc_torch.errors import CbwlcError, quoted, unknown
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.records import from_records, json_objects
from cbwlc_torch.tables.table import Table

PAGE_ROWS = 20_000


def _lines_query(database: Database, bandit: str | None) -> tuple[str, list[str]]:
    """For a page of rows after a number. Reading does not migrate a store of format 1."""
    rest, names = "number > ? ORDER BY number LIMIT ?", []
    if database.has_table("cbwlc_bandits"):
        logged = "EXISTS (SELECT 1 FROM cbwlc_log WHERE bandit = b.bandit)"
        names = [
            n for (n,) in database.execute(f"SELECT bandit FROM cbwlc_bandits AS b WHERE {logged}")
        ]
    elif database.has_table("cbwlc_log") and database.execute("SELECT 1 FROM cbwlc_log LIMIT 1"):
        return f"SELECT number, lines FROM cbwlc_log WHERE {rest}", []
    if not names:
        raise CbwlcError(f"{database.name} holds no log. Open its Bandit with log=True.")
    if bandit is None and len(names) > 1:
        raise CbwlcError(
            f"{database.name} has the logs of {quoted(names)}. Name one in env.format.bandit."
        )
    if bandit is not None and str(bandit) not in names:
        raise unknown("bandit", bandit, names, "env.format.bandit")
    return f"SELECT number, line FROM cbwlc_log WHERE bandit = ? AND {rest}", [
        str(bandit or names[0])
    ]


def stored_lines(source: str, bandit: str | None = None) -> Iterator[str]:
    with contextlib.closing(Database(source)) as database:
        (query, named), last = _lines_query(database, bandit), -(2**62)
        while page := database.execute(query, [*named, last, PAGE_ROWS]):
            yield from (line for _, lines in page for line in lines.split("\n"))
            last = page[-1][0]


def read_stored_log(source: str, bandit: str | None = None) -> Table:
    name = Database(source).name
    lines = json_objects(name, stored_lines(source, bandit))
    return from_records(name, lines, Format(kind="jsonl"))
