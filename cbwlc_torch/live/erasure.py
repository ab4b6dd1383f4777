"""Erasing contexts and log lines: by their age for `retain`, and by their values for `forget`."""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.core.limits import group_of
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live import contexts, journal
from cbwlc_torch.live.books import rows
from cbwlc_torch.live.books.clock import DAY
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.store.tables import Tables
from cbwlc_torch.live.worker import Worker
from cbwlc_torch.tables.encoding.columns import level
from cbwlc_torch.tables.table import loose

PAGE_ROWS = 1000
VACUUM_SECONDS = 60
Matches = Callable[[Mapping[Any, Any] | None], bool]


def _matcher(match: Mapping[str, Any]) -> Matches:
    """Values are compared exactly, as groups are. A list matches by any of its items."""
    wanted = {loose(key): group_of(value) for key, value in match.items()}

    def matches(context: Mapping[Any, Any] | None) -> bool:
        found = set()
        for key, value in (context or {}).items():
            if (name := loose(str(key))) in wanted:
                items = value if isinstance(value, list | tuple) else [value]
                found |= {name} if wanted[name] in map(group_of, items) else set()
        return len(found) == len(wanted)

    return matches


def _line_matches(matches: Matches, line: str) -> bool:
    with contextlib.suppress(ValueError):
        return isinstance(record := json.loads(line), dict) and matches(record)
    return False


def _pages(tables: Tables, table: str, columns: str) -> Iterator[list[Any]]:
    query = f"SELECT number, {columns} FROM cbwlc_{table} WHERE bandit = ? AND number > ?"
    query += " ORDER BY number LIMIT ?"
    last = -(2**62)
    while page := tables.database.read(query, [tables.name, last, PAGE_ROWS]):
        yield page
        last = page[-1][0]


def _forget_in_memory(books: Memory, matches: Matches, hashes: list[str]) -> set[int]:
    erased = {
        number
        for number, context in books.kept.items()
        if matches(context.values)
        or (context.line and _line_matches(matches, context.line + '"": 0}'))
    }
    for number in erased:
        del books.kept[number]
    for counters, group in itertools.product(books.counted.values(), hashes):
        if group in counters:
            counters[group].name = None
    return erased


def _forget_in_store(
    worker: Worker, tables: Tables, matches: Matches, hashes: list[str]
) -> set[int]:
    """Contexts go first, since a line is made from its context when the choice closes."""
    erased = set()
    for page in _pages(tables, "contexts", "context, line"):
        found = [
            number
            for number, values, line in page
            if matches(values and tables.decoded(rows.loads, values))
            or (line and _line_matches(matches, line + '"": 0}'))
        ]
        tables.delete("contexts", found)
        erased.update(found)
    for page in _pages(tables, "log", "line"):
        for number, text in page:  # a row from format 1 may have several lines
            kept = [line for line in text.split("\n") if not _line_matches(matches, line)]
            if len(kept) <= text.count("\n"):
                erased.add(number)
                change = "UPDATE cbwlc_log SET line = ?" if kept else "DELETE FROM cbwlc_log"
                own = ["\n".join(kept)] * bool(kept)
                tables.database.write(
                    f"{change} WHERE bandit = ? AND number = ?", [*own, tables.name, number]
                )
    worker.turn(lambda _: tables.forget_names(hashes))
    if not tables.database.is_postgres:
        tables.database.vacuum(VACUUM_SECONDS)
    return erased


def forget(worker: Worker, match: Mapping[str, Any]) -> int:
    """Returns the number of choices whose context or line was erased."""
    if not match:
        raise CbwlcError("Say what to forget, as in forget(user='u-17').")
    match = contexts.one(match, None)
    if bad := [
        key
        for key, v in match.items()
        if not isinstance(v, str | int | float) and not hasattr(v, "item")
    ]:
        raise CbwlcError(
            f"forget: {bad[0]} must be one string or number, not {match[bad[0]]!r:.80}."
        )
    matches, records = _matcher(match), worker.records

    def hashes(books: Ledger) -> list[str]:
        names = list(map(group_of, match.values()))
        return list(
            map(books.terms.hashed, names + list(map(level, names)) * books.terms.has_folded_names)
        )

    if isinstance(records, Tables):
        erased = _forget_in_store(worker, records, matches, worker.turn(hashes, writes=False))
    else:
        assert isinstance(records, Memory)
        erased = worker.turn(lambda books: _forget_in_memory(records, matches, hashes(books)))
    lines = 0
    if isinstance(log := worker.options.log, Path):
        worker.drop_unwritten(lambda line: _line_matches(matches, line))
        if lines := sum(_line_matches(matches, line) for line in journal.lines_of(log)):
            journal.drop_lines(log, lambda line: _line_matches(matches, line))
    return max(len(erased), lines)


def _drop_old_lines(log: Path, before: float, slack: float) -> None:
    """The file is written anew, so only once its first line is older by `slack`. A line without a
    time is from an earlier release, and so is older than the first that has one."""
    first = next(
        (at for at in map(journal.time_of, journal.lines_of(log)) if at is not None), before
    )
    if first < before - slack:
        journal.drop_lines(log, lambda line: (journal.time_of(line) or first) < before)


def apply_retention(worker: Worker) -> float:
    """Returns when to do it again. What fails now is done then."""
    records, seconds = worker.records, (worker.records.terms.retain or 0) * DAY
    before, slack = worker.now - seconds, min(max(seconds / 24, 60), DAY)
    with contextlib.suppress(StoreUnavailable):
        if isinstance(records, Tables):
            records.delete("contexts", records.closed_contexts(before))
            for page in _pages(records, "log", "time"):
                records.delete("log", [number for number, at in page if at < before])
                if page[-1][1] >= before:
                    break
        elif isinstance(records, Memory):
            with records.lock:
                for number, entry in records.ended.items():
                    if entry.time < before:
                        records.kept.pop(number, None)
    if isinstance(worker.options.log, Path):
        with contextlib.suppress(OSError, CbwlcError):
            _drop_old_lines(worker.options.log, before, slack)
    return worker.now + min(slack, 3600)
