"""Erasing contexts and log lines: as they close or age, and by their values for `forget`.

Both go a page at a time, so that no other call waits for long.
"""

import contextlib
import functools
import json
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.core.limits import group_of
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live import contexts, log_file
from cbwlc_torch.live.books import lines
from cbwlc_torch.live.books.clock import DAY, HOUR
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import LOG, UNWRITTEN, Context, Entry, Line, Span
from cbwlc_torch.live.teaching import Teacher
from cbwlc_torch.live.turns import Turns
from cbwlc_torch.tables.candidates import COLUMN, ID, PREFIX
from cbwlc_torch.tables.encoding.columns import level
from cbwlc_torch.tables.table import loose

PAGE, FIRST = 100, -(2**62)
LATEST_FEEDBACK = 30 * DAY  # for so long an expired choice keeps what the model would learn from
EXPIRIES_A_SWEEP = 64
Matches = Callable[[Mapping[Any, Any] | None], bool]
Page = list[tuple[Entry, Context]]


def _matcher(match: Mapping[str, Any]) -> Matches:
    """Values are compared exactly, as groups are. A list matches by any of its items."""
    wanted = {(loose(key), group_of(value)) for key, value in match.items()}
    names = {name for name, _ in wanted}

    def pairs(context: Mapping[Any, Any]) -> Iterator[tuple[str, str]]:
        for key, value in context.items():
            items = value if isinstance(value, list | tuple | set | frozenset) else [value]
            if key == COLUMN:  # in a log's line
                for own in (own for own in items if isinstance(own, dict)):
                    yield from pairs({**own.get("features", {}), ID: own.get("id")})
            own_key = "id" if key == ID else str(key).removeprefix(PREFIX)
            for name in {loose(str(key)), loose(own_key)} & names:
                yield from ((name, group_of(item)) for item in items)

    return lambda context: wanted.issubset(pairs(context or {}))


def _line_matches(matches: Matches, line: str) -> bool:
    with contextlib.suppress(ValueError):
        return isinstance(record := json.loads(line), dict) and matches(record)
    return False


def _context_pages(turns: Turns, first: int) -> Iterator[Page]:
    def page(books: Ledger) -> Page:
        found = books.records.contexts_from(first, PAGE)
        entries = sorted(books.records.entries(list(found)), key=lambda entry: entry.number)
        return [(entry, found[entry.number]) for entry in entries]

    while some := turns.aside(page, writes=False):
        yield some
        first = some[-1][0].number + 1


def _line_pages(turns: Turns, table: str) -> Iterator[list[Line]]:
    first = FIRST
    while some := turns.aside(lambda b: b.records.lines(table, first, PAGE), writes=False):  # noqa: B023
        yield some
        first = some[-1][0] + 1


def _erase(turns: Turns, left: Mapping[int, Context | None]) -> None:
    if left:
        turns.aside(lambda books: books.records.erase_contexts(left), writes=True)


def _forget_lines(table: str, found: list[Line], matches: Matches, books: Ledger) -> None:
    for number, at, text in found:  # a row from format 1 may have several lines
        if kept := [line for line in text.split("\n") if not _line_matches(matches, line)]:
            books.records.put_line(table, (number, at, "\n".join(kept)))
        else:
            books.records.drop_lines(table, [number])


def _forget_names(names: list[str], scopes: list[tuple[Span, str]], books: Ledger) -> None:
    hashes = map(books.terms.hashed, names + list(map(level, names)) * books.terms.has_folded_names)
    for key in [(span, per, group) for group in hashes for span, per in scopes]:
        if (counter := books.counter(*key)).name is not None:
            counter.name = None
            books.records.put_counter(key, counter)


def _count_forget(books: Ledger) -> None:
    """The learner, in whichever worker, then lets go of the encodings that it has kept."""
    books.head.forgets += 1


def forget(turns: Turns, match: Mapping[str, Any]) -> int:
    """Returns the number of choices whose context or line was erased."""
    if not match:
        raise CbwlcError("Say what to forget, as in forget(user='u-17').")
    for key, value in (match := contexts.one(match, None)).items():
        if not isinstance(value, str | int | float) and not hasattr(value, "item"):
            raise CbwlcError(f"forget: {key} must be one string or number, not {value!r:.80}.")
    matches, erased = _matcher(match), set[int]()
    scopes = turns.read(lambda books: books.records.grouped())
    # In the order in which a choice's words move, so that none slips past.
    for page in _context_pages(turns, 0):
        numbers = [
            entry.number
            for entry, own in page
            if matches(own.values) or (own.line and _line_matches(matches, own.line + '"": 0}'))
        ]
        _erase(turns, dict.fromkeys(numbers))
        erased.update(numbers)
    for table in (UNWRITTEN, LOG):
        for some in _line_pages(turns, table):
            if found := [
                r for r in some if any(_line_matches(matches, t) for t in r[2].split("\n"))
            ]:
                turns.aside(functools.partial(_forget_lines, table, found, matches), writes=True)
                erased.update(number for number, *_ in found)
    names = list(map(group_of, match.values()))
    for first in range(0, len(scopes), PAGE):
        turns.aside(functools.partial(_forget_names, names, scopes[first : first + PAGE]), True)
    turns.aside(_count_forget, writes=True)
    turns.records.scrub()
    count = 0
    if isinstance(log := turns.options.log, Path) and (
        count := sum(_line_matches(matches, line) for line in log_file.lines_of(log))
    ):
        log_file.drop_lines(log, lambda line: _line_matches(matches, line))
    return max(len(erased), count)


def _drop_old_lines(log: Path, before: float, slack: float) -> None:
    """The file is written anew, so only once its first line is older by `slack`. A line without a
    time is from an earlier release, and so is older than the first that has one."""
    times = map(lines.time_of, log_file.lines_of(log))
    if (first := next((at for at in times if at is not None), before)) < before - slack:
        log_file.drop_lines(log, lambda line: (lines.time_of(line) or first) < before)


class Sweeper:
    """A choice keeps its words while it is open, or for `retain`. After that it keeps only their
    encoding, and only while feedback may yet teach the model."""

    def __init__(self, teacher: Teacher) -> None:
        self.teacher, self.turns, self.records = teacher, teacher.turns, teacher.records
        self.due, self.expired = -math.inf, 0
        self.job: Iterator[None] | None = None
        self.lock = threading.Lock()

    def step(self) -> None:
        """After any call. What fails now is done by the next sweep."""
        has_time_come = not self.due - HOUR <= self.turns.now < self.due
        has_expiries = self.records.head.expired >= self.expired + EXPIRIES_A_SWEEP
        if (self.job or has_time_come or has_expiries) and self.lock.acquire(blocking=False):
            if has_time_come:
                self.teacher.player.forget_strings()
            job, self.job = self.job or self._sweep(has_time_come), None
            try:
                with contextlib.suppress(StoreUnavailable, StopIteration):
                    next(job)
                    self.job = job
            finally:
                self.lock.release()

    def _left_of(
        self, entry: Entry, context: Context, is_old: bool, has_lesson: bool
    ) -> Context | None:
        """A lesson that some learner has yet to take needs the encoding too."""
        if not (entry.can_teach or has_lesson):
            return None
        line = context.line if entry.can_teach and not is_old else None
        view = self.teacher.view()
        with (player := self.teacher.player).lock:
            encoded = player.encoding(context, self.teacher.prepare(player, view), adapts=False)
        return Context(None, line, encoded, player.model)

    def _take_words(self, now: float, retain: float | None, is_thorough: bool) -> Iterator[None]:
        """`head.swept` is the first choice that may still have them."""
        swept, is_blocked = self.records.head.swept, False
        for page in _context_pages(self.turns, swept):
            left, is_over = {}, False
            pending = self.turns.aside(lambda books: books.records.in_lessons(), writes=False)
            for entry, context in page:
                is_old = retain is not None and entry.time < now - retain
                if is_over := entry.is_open and not is_thorough if retain is None else not is_old:
                    break
                # The learner reads an open choice's keys best, so it has them for a day at least.
                if entry.is_open and (retain is None or entry.time > now - DAY):
                    is_blocked = True
                    continue
                if context.values is not None or context.model is None or is_old:
                    has_lesson = entry.number in pending
                    left[entry.number] = self._left_of(entry, context, is_old, has_lesson)
                swept = swept if is_blocked else entry.number + 1
            if left or swept > self.records.head.swept:
                self.turns.aside(functools.partial(_put_swept, left, swept), writes=True)
            if is_over or len(page) < PAGE:
                return
            yield

    def _drop_old(self, now: float, retain: float | None) -> Iterator[None]:
        before = now - max(LATEST_FEEDBACK, retain or 0)
        for page in _context_pages(self.turns, 0):
            _erase(
                self.turns, {e.number: None for e, _ in page if e.time < before and not e.is_open}
            )
            if len(page) < PAGE or page[-1][0].time >= before:
                break
            yield
        for table in (UNWRITTEN, LOG) if retain is not None else ():
            for some in _line_pages(self.turns, table):
                if old := [number for number, at, _ in some if at < now - (retain or 0)]:
                    self.turns.aside(lambda b: b.records.drop_lines(table, old), writes=True)  # noqa: B023
                if len(old) < PAGE:
                    break
                yield

    def _sweep(self, has_time_come: bool) -> Iterator[None]:
        now, days, log = self.turns.now, self.records.terms.retain, self.turns.options.log
        retain = None if days is None else days * DAY
        slack = HOUR if retain is None else min(max(retain / 24, 60), DAY)
        self.expired = self.records.head.expired
        self.due = now + min(slack, HOUR) if has_time_come else self.due
        if retain == math.inf:
            return
        yield from self._take_words(now, retain, has_time_come)
        if has_time_come:
            if retain is not None and isinstance(log, Path):
                with contextlib.suppress(OSError, CbwlcError):
                    _drop_old_lines(log, now - retain, slack)
            yield from self._drop_old(now, retain)


def _put_swept(left: Mapping[int, Context | None], swept: int, books: Ledger) -> None:
    books.records.erase_contexts(left)
    books.head.swept = max(books.head.swept, swept)
