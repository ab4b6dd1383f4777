"""The books in a store's tables. A bandit's row in `cbwlc_bandits` is the lock on all of them."""

import contextlib
import decimal
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from cbwlc_torch.core.database import Database, Statement, StoreUnavailable
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live.books import rows
from cbwlc_torch.live.books.records import (
    ALERTS_KEPT,
    DEFAULTED,
    EXPIRED,
    FAILED,
    REWARDED,
    UNJUDGED,
    WAITING,
    Closed,
    Context,
    Counter,
    Entry,
    Head,
    Id,
    Key,
    Lesson,
    Lessons,
    Line,
    Notice,
    Span,
)
from cbwlc_torch.live.books.terms import MAX_WAITING, Terms, new_token
from cbwlc_torch.live.store.lease import Lease
from cbwlc_torch.live.store.schema import insert, select, upsert

Found = TypeVar("Found")
MOST_CACHED = 256  # counters, choices or lessons; they serve for as long as no other worker writes
AT_ONCE = 500  # numbers in one statement
LESSONS_AT_ONCE = 200
LONGEST_LAG = 0.02  # seconds for which a draw may go by the books as this worker last saw them
IDS_SKIPPED = 10**6  # after changes were lost, since more may have been than this worker knows of
VACUUM_SECONDS = 60
CHOICES, COUNTERS = select("choices"), select("counters")
PUT_CHOICE = insert("choices")
# It leaves the id alone, so that its index is not written.
CHANGE_CHOICE = (
    "UPDATE cbwlc_choices SET time = ?, arm = ?, state = ?, open = ?, used = ?, held = ?, "
    "details = ? WHERE bandit = ? AND number = ?"
)
CHANGE_CONTEXT = (
    "UPDATE cbwlc_contexts SET context = ?, line = ?, encoded = ? WHERE bandit = ? AND number = ?"
)
PUT_COUNTER = upsert("counters", "name rounds used held details")
PUT_CONTEXT, PUT_LESSON = insert("contexts"), insert("lessons")
PUT_HEAD = "UPDATE cbwlc_bandits SET serial = ?, stamp = ?, head = ?, prices = ? WHERE bandit = ?"
MAY_GAIN = '"may_gain":true'  # in the details of a closed choice whose context is still needed
SPAN = "period = ? AND epoch = ? AND start = ?"


def among(numbers: Sequence[int]) -> Iterator[str]:
    """Conditions that together select those numbers."""
    for first in range(0, len(numbers), AT_ONCE):
        yield f"number IN ({', '.join(map(str, map(int, numbers[first : first + AT_ONCE])))})"


class Tables:
    """`Records` in a database. Changes gather, and go out together with the commit."""

    is_shared = True
    definition: str | None = None
    head: Head
    terms: Terms

    def __init__(self, database: Database, name: str) -> None:
        self.database, self.name = database, rows.text(name)
        self.serial, self.stamp, self.real, self.prices = 0, "", 0.0, ""
        self.lease, self.published, self.seen_at = Lease(), object(), -math.inf
        # Changes that this worker had seen, and the store lacks: how many, and the next id then.
        self._lost: tuple[int, int] | None = None
        self._owed: list[tuple[str, list[Notice]]] = []  # by the stamps of unanswered commits
        self._salt: str | None = None
        self._cached: str | None = None  # the stamp under which the caches hold
        self._next_id, self._is_in_doubt, self._is_finished = 0, False, False
        self._counters: dict[Key, Counter] = {}
        self._entries: dict[int, Entry] = {}
        self._by_id: dict[Id, Entry] = {}
        self._lessons: dict[int, Lesson] = {}
        # Of the learner's own open choices, so that it need not read and encode them again.
        self._encodings: OrderedDict[int, np.ndarray] = OrderedDict()
        self._new_encodings: dict[int, np.ndarray] = {}  # they count once they are committed
        self._forgets = 0
        self.has_followers = False  # whether a lesson has come from another worker's choice
        self._changed_counters: dict[Key, Counter] = {}
        self._changed_entries: dict[int, Entry] = {}
        self._new_from = 0  # the first choice that has no row yet
        self._writes: list[Statement] = []
        # SQLite would rather walk the primary key, through every choice that was ever made.
        hint = "" if database.is_postgres else " INDEXED BY cbwlc_open_choices"
        self._open = CHOICES.replace(" WHERE", f"{hint} WHERE")
        clock = ", CAST(extract(epoch FROM clock_timestamp()) AS FLOAT)" * database.is_postgres
        self._look = (
            f"SELECT serial, stamp, head, prices{clock} FROM cbwlc_bandits WHERE bandit = ?"
        )

    def decoded(self, decode: Callable[[Any], Found], stored: Any) -> Found:
        try:
            return decode(stored)
        except (ValueError, TypeError, KeyError, AttributeError, decimal.InvalidOperation) as error:
            raise CbwlcError(
                f"The store {self.database.name} is damaged: {error!r:.200}"
            ) from error

    def gone(self, how: str) -> StoreUnavailable:
        return StoreUnavailable(
            f"The store {self.database.name} {how}, and no longer has this bandit's books. Put it "
            "back, or open a new Bandit."
        )

    def _take_in(self, found: list[Any]) -> None:
        if not found:
            raise self.gone("was emptied")
        serial, stamp, head, self.prices, *clock = found[0]
        self.real = clock[0] if clock else time.time()
        if stamp != self._cached:
            self._forget()
            self.head = self.decoded(rows.head_from, head)
            is_known = self._salt is not None and self.head.terms == self.terms.token
            if not (is_known or self._read_terms()):
                # A transaction that only reads has met a change of the terms halfway.
                return self._take_in(self.database.execute(self._look, [self.name]))
            if serial < self.serial:
                self._lost, self._lessons = (self.serial - serial, self._next_id), {}
                self.forget_encodings()
        self.serial, self.stamp, self._cached = serial, stamp, stamp
        self._new_from, self._next_id = self.head.choices, self.head.next_id
        self.lease.head, self.lease.real, self.seen_at = self.head, self.real, time.monotonic()
        return None

    def _read_terms(self) -> bool:
        """Returns whether they are those that the head names."""
        query = (
            "SELECT terms, head FROM cbwlc_terms JOIN cbwlc_bandits USING (bandit) WHERE bandit = ?"
        )
        if not (found := self.database.execute(query, [self.name])):
            raise self.gone("was emptied")
        terms = self.decoded(rows.terms_from, found[0][0])
        if self._salt not in (None, terms.salt):
            raise self.gone("was emptied and begun anew")
        if self.decoded(rows.head_from, found[0][1]).terms != terms.token:
            raise CbwlcError(f"The store {self.database.name} is damaged: its terms do not fit.")
        self.terms, self._salt = terms, terms.salt
        return terms.token == self.head.terms

    def _forget(self) -> None:
        self._cached, self._counters, self._entries, self._by_id = None, {}, {}, {}

    def transaction(
        self, writes: bool, is_whole: bool = False, may_lag: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        is_recent = may_lag and not writes and time.monotonic() < self.seen_at + LONGEST_LAG
        return self._as_last_seen() if is_recent else self._transaction(writes, is_whole)

    @contextlib.contextmanager
    def _as_last_seen(self) -> Iterator[None]:
        with (
            self.database.alone(),
            self._transaction(False, False) if self._is_in_doubt else contextlib.nullcontext(),
        ):
            yield

    @contextlib.contextmanager
    def _transaction(self, writes: bool, is_whole: bool) -> Iterator[None]:
        database, kind = self.database, "write" if writes else "read" if is_whole else None
        look = self._look + " FOR UPDATE" * (writes and database.is_postgres), [self.name]
        with database.session([look], kind) as (found, commit):
            if self._is_in_doubt:  # the last one that wrote may or may not have been committed
                self._writes, self._changed_entries, self._changed_counters = [], {}, {}
                self._cached, self._lessons, self._new_encodings = None, {}, {}
            self._take_in(found)
            self._is_finished = False
            self._is_in_doubt, self.stamp = writes, new_token() if writes else self.stamp
            yield
            if writes:
                head = rows.head_text(self.head), self.prices, self.name
                commit([*self._changes(), (PUT_HEAD, (self.serial + 1, self.stamp, *head))])
                self.serial, self._cached, self._is_in_doubt = self.serial + 1, self.stamp, False
                self._next_id = self.head.next_id
                self._keep_encodings()
                if self._is_finished:
                    self._lost, self._owed = None, []
            if max(len(self._counters), len(self._entries)) > MOST_CACHED:
                self._counters, self._entries, self._by_id = {}, {}, {}
            if len(self._lessons) > MOST_CACHED:
                self._lessons = {}

    @property
    def has_company(self) -> bool:
        return not (self.lease.is_free or self.lease.is_held)

    @property
    def is_behind(self) -> bool:
        return bool(self._lost or self._owed)

    def finish(self, notices: list[Notice], now: float) -> None:
        self._is_finished, player = True, self.lease.player
        if self.lease.is_held:
            self.lease.renew()
            if player and player.learns and (payoff := player.game.payoff) is not self.published:
                prices = {field.name: getattr(payoff, field.name) for field in fields(payoff)}
                self.prices, self.published = rows.dumps([player.token, prices]), payoff
        if self._lost:
            notices.append(self._note_loss(now, *self._lost))
        if notices:
            alerts = rows.dumps(list(filter(None, map(Notice.to_keep, notices))))
            self.write(insert("alerts"), self.name, self.stamp, now, alerts)
        own = list(notices)
        for stamp, owed in self._owed:  # a commit may succeed, and its answer be lost
            if self._query(f"{select('alerts')} AND stamp = ?", stamp):
                notices += [notice for notice in owed if notice not in notices]
        if own:
            self._owed.append((self.stamp, own))

    def _note_loss(self, now: float, changes: int, next_id: int) -> Notice:
        self.head.next_id = max(self.head.next_id, next_id + IDS_SKIPPED)
        self.head.learner = None  # it may have learned lessons that are gone
        message = (
            f"The store {self.database.name} has lost its last {changes:,} changes or more, as "
            "after a restore or a failover. What was spent in them is off the books, so a cap can "
            "be passed by that much. The bandit goes on from what the store has."
        )
        return Notice(message, {"event": "restored", "time": now, "message": message})

    def release_lease(self) -> None:
        """So that the next learner need not wait for its end."""
        with contextlib.suppress(StoreUnavailable, ValueError), self.transaction(writes=True):
            if self.lease.is_held:
                self.head.learner = None
        self.lease.token = None

    def recent_alerts(self) -> list[dict[str, Any]]:
        query = "SELECT alerts FROM cbwlc_alerts WHERE bandit = ? AND alerts <> '[]'"
        found = self.database.read(f"{query} ORDER BY time DESC LIMIT ?", [self.name, ALERTS_KEPT])
        return [a for (text,) in found[::-1] for a in self.decoded(rows.loads, text)][-ALERTS_KEPT:]

    def check(self) -> None:
        look = self._look + " FOR UPDATE" * self.database.is_postgres, [self.name]
        with self.database.session([look], "write", seconds=1) as (found, _):
            if not found:
                raise self.gone("was emptied")

    def scrub(self) -> None:
        if not self.database.is_postgres:
            self.database.vacuum(VACUUM_SECONDS)

    def _changes(self) -> list[Statement]:
        changes, name = self._writes, self.name
        for number, entry in self._changed_entries.items():
            row = rows.entry_row(entry)
            is_new = number >= self._new_from
            changes.append(
                (PUT_CHOICE, (name, *row)) if is_new else (CHANGE_CHOICE, (*row[2:], name, number))
            )
        changes += [
            (PUT_COUNTER, (name, *rows.counter_row(*pair)))
            for pair in self._changed_counters.items()
        ]
        # Not the head's count, which may have a choice that is still being entered.
        self._new_from = max(self._new_from, max(self._changed_entries, default=-1) + 1)
        self._writes, self._changed_entries, self._changed_counters = [], {}, {}
        return changes

    def _query(self, statement: str, *parameters: Any) -> list[Any]:
        """It sees this transaction's own changes."""
        return self.database.execute_all([*self._changes(), (statement, (self.name, *parameters))])

    def write(self, statement: str, *parameters: Any) -> None:
        self._writes.append((statement, parameters))

    def put_terms(self, terms: Terms) -> None:
        self.terms, self.head.terms = terms, terms.token
        self.write(
            "UPDATE cbwlc_terms SET terms = ? WHERE bandit = ?", rows.terms_text(terms), self.name
        )

    # Choices

    def _entries_where(self, condition: str, *parameters: Any, start: str = CHOICES) -> list[Entry]:
        return [
            self._entries.get(row[0])
            or self._entries.setdefault(row[0], self.decoded(rows.entry_from, row))
            for row in self._query(f"{start} AND {condition}", *parameters)
        ]

    def entry(self, id: Id) -> Entry | None:
        return self._by_id.get(id) or next(
            iter(self._entries_where("id = ?", rows.id_text(id))), None
        )

    def entries(self, numbers: Sequence[int]) -> list[Entry]:
        return [entry for some in among(numbers) for entry in self._entries_where(some)]

    def open_entries(self, most: int, arm: str | None = None, waiting: bool = False) -> list[Entry]:
        own, found = ([] if arm is None else [rows.text(arm)]), []
        for state in (WAITING,) if waiting else (WAITING, REWARDED, DEFAULTED, UNJUDGED):
            condition = f"open = 1 AND state = ?{' AND arm = ?' * len(own)} ORDER BY number LIMIT ?"
            found += self._entries_where(condition, state, *own, most, start=self._open)
        return sorted(found, key=lambda entry: entry.number)[:most]

    def unsettled(self, first: int, end: int, most: int) -> list[Entry]:
        condition = "number >= ? AND number < ? AND (held <> '{}' OR open <> 0)"
        return self._entries_where(f"{condition} ORDER BY number LIMIT ?", first, end, most)

    def latest(self, most: int) -> list[Entry]:
        return self._entries_where("number >= 0 ORDER BY number DESC LIMIT ?", most)

    def put_entry(self, entry: Entry, earlier_id: Id | None = None) -> None:
        self._entries[entry.number] = self._changed_entries[entry.number] = entry
        if entry.id is not None:
            self._by_id[entry.id] = entry
        if earlier_id is not None:
            self._by_id.pop(earlier_id, None)
            self.write(
                "UPDATE cbwlc_choices SET id = NULL WHERE bandit = ? AND number = ?",
                self.name,
                entry.number,
            )

    def lead(self, session: str) -> int | None:
        found = self._query(f"{select('sessions')} AND hash = ?", session)
        return found[0][1] if found else None

    def put_lead(self, session: str, number: int) -> None:
        self.write(upsert("sessions", "number"), self.name, session, number)

    def contexts(self, numbers: Sequence[int]) -> dict[int, Context]:
        found = (
            row
            for some in among(numbers)
            for row in self._query(f"{select('contexts')} AND {some}")
        )
        return {row[0]: self.decoded(rows.context_from, row[2:]) for row in found}

    def _from(self, table: str, first: int, most: int) -> list[Any]:
        return self._query(f"{select(table)} AND number >= ? ORDER BY number LIMIT ?", first, most)

    def _drop(self, table: str, numbers: Sequence[int]) -> None:
        for some in among(numbers):
            self.write(f"DELETE FROM cbwlc_{table} WHERE bandit = ? AND {some}", self.name)

    def contexts_from(self, first: int, most: int) -> dict[int, Context]:
        found = self._from("contexts", first, most)
        return {row[0]: self.decoded(rows.context_from, row[2:]) for row in found}

    def erase_contexts(self, left: Mapping[int, Context | None]) -> None:
        self._drop("contexts", [number for number, context in left.items() if context is None])
        for number, context in left.items():
            if context is not None:
                self.write(CHANGE_CONTEXT, *rows.context_row(context), self.name, number)

    def lines(self, table: str, first: int, most: int) -> list[Line]:
        return self._from(table, first, most)

    def put_line(self, table: str, line: Line) -> None:
        self.write(upsert(table, "line"), self.name, *line)

    def drop_lines(self, table: str, numbers: Sequence[int]) -> None:
        self._drop(table, numbers)

    def line_start(self, number: int) -> str | None:
        found = self._query(
            "SELECT line FROM cbwlc_contexts WHERE bandit = ? AND number = ?", number
        )
        return found[0][0] if found else None

    def packed(self, context: Context) -> tuple[rows.Row, np.ndarray | None]:
        """The encoding is not stored, since only the learner's knows the latest keys."""
        stored = context if context.values is None else context._replace(encoded=None)
        return rows.context_row(stored), context.encoded

    def put_context(self, entry: Entry, packed: tuple[rows.Row, np.ndarray | None]) -> None:
        row, encoded = packed
        self.write(PUT_CONTEXT, self.name, entry.number, entry.time, *row)
        if encoded is not None and self.lease.is_learning:
            self._new_encodings[entry.number] = encoded

    def _keep_encodings(self) -> None:
        self._encodings.update(self._new_encodings)
        self._new_encodings = {}
        while len(self._encodings) > self.terms.max_waiting:
            self._encodings.popitem(last=False)

    def forget_encodings(self) -> None:
        self._encodings = OrderedDict()

    def to_learn_from(self, numbers: Sequence[int]) -> dict[int, Context]:
        if self._forgets != self.head.forgets:  # some of their contexts may be erased
            self._forgets = self.head.forgets
            self.forget_encodings()
        kept = self._encodings
        own = {number: Context(None, None, kept[number]) for number in numbers if number in kept}
        return own | self.contexts([number for number in numbers if number not in own])

    # Counters and periods

    def _counters_in(self, found: list[Any]) -> dict[Key, Counter]:
        pairs = (self.decoded(rows.counter_from, row) for row in found)
        return {key: self._counters.setdefault(key, counter) for key, counter in pairs}

    def counter(self, key: Key) -> Counter:
        return self._counters.get(key) or self.counters([key])[0]

    def counters(self, keys: Sequence[Key]) -> list[Counter]:
        absent = [key for key in keys if key not in self._counters]
        for first in range(0, len(absent), AT_ONCE):
            queries, parameters = [], []
            for (span, per), own in groupby(absent[first : first + AT_ONCE], lambda key: key[:2]):
                hashes = [key[2] for key in own]
                marks = ", ".join("?" * len(hashes))
                queries.append(f"{COUNTERS} AND {SPAN} AND per = ? AND hash IN ({marks})")
                parameters += [self.name, *span, rows.text(per), *hashes]
            self._counters_in(self.database.execute(" UNION ALL ".join(queries), parameters))
        for key in absent:
            self._counters.setdefault(key, Counter())
        return [self._counters[key] for key in keys]

    def groups(self, span: Span, per: str, after: str, most: int) -> dict[str, Counter]:
        query = f"{COUNTERS} AND {SPAN} AND per = ? AND hash > ? ORDER BY hash LIMIT ?"
        found = self._query(query, *span, rows.text(per), after, most)
        return {key[2]: counter for key, counter in self._counters_in(found).items()}

    def grouped(self) -> list[tuple[Span, str]]:
        """Index by index, since a plain DISTINCT would read every group."""
        found, key = [], ("", -1, "", 0)
        query = (
            "SELECT period, epoch, per, start FROM cbwlc_counters WHERE bandit = ? AND "
            "(period, epoch, per, start) >= (?, ?, ?, ?) ORDER BY period, epoch, per, start LIMIT 1"
        )
        while following := self._query(query, *key):
            period, epoch, per, start = following[0]
            found += [(Span(period, epoch, start), rows.untext(per))] * bool(per)
            key = period, epoch, per, start + 1 if per else 2**62
        return found

    def hours(self, since: float) -> dict[int, Counter]:
        found = self._query(
            f"{COUNTERS} AND period = 'hour' AND epoch = 0 AND per = '' AND start >= ?", int(since)
        )
        return {key[0].start: counter for key, counter in self._counters_in(found).items()}

    def put_counter(self, key: Key, counter: Counter) -> None:
        self._counters[key] = self._changed_counters[key] = counter

    def drop_groups(self, span: Span, per: str) -> None:
        self._query(
            f"DELETE FROM cbwlc_counters WHERE bandit = ? AND {SPAN} AND per = ?",
            *span,
            rows.text(per),
        )
        self._counters = {key: c for key, c in self._counters.items() if key[:2] != (span, per)}

    def closed(self, span: Span | None = None) -> list[Closed]:
        found = self._query(select("periods") + f" AND {SPAN}" * bool(span), *span or ())
        return [self.decoded(rows.closed_from, row) for row in found]

    def put_closed(self, closed: Closed) -> None:
        self.write(upsert("periods", "began share limits"), self.name, *rows.closed_row(closed))

    def reopen(self, spans: Iterable[Span]) -> None:
        for span in spans:
            self.write(f"DELETE FROM cbwlc_periods WHERE bandit = ? AND {SPAN}", self.name, *span)

    # Lessons

    def put_lesson(self, lesson: Lesson) -> None:
        self._lessons[self.head.lessons] = lesson
        self.write(PUT_LESSON, self.name, self.head.lessons, rows.lesson_text(lesson))
        self.head.lessons += 1

    def lessons(self, first: int, most: int) -> list[Lesson] | None:
        """Up to those that the head counts. None if some were deleted after a later snapshot."""
        numbers = range(first, min(self.head.lessons, first + most))
        if all(number in self._lessons for number in numbers):
            return [self._lessons.pop(number) for number in numbers]
        query = f"{select('lessons')} AND number >= ? AND number < ? ORDER BY number"
        found = self._query(query, numbers.start, numbers.stop)
        return (
            [self.decoded(rows.lesson_from, text) for _, text in found]
            if len(found) == len(numbers)
            else None
        )

    def take_lessons(self, first: int) -> Lessons | None:
        if (new := self.lessons(first, LESSONS_AT_ONCE)) is None:
            return None
        contexts = self.to_learn_from([lesson.number for lesson in new])
        for lesson in new:
            self.has_followers |= lesson.number not in self._encodings
            if len(lesson.outcomes) == len(self.terms.outcomes):
                self._encodings.pop(lesson.number, None)
        return [(lesson, contexts.get(lesson.number)) for lesson in new]

    def in_lessons(self) -> set[int]:
        found = self._query("SELECT lesson FROM cbwlc_lessons WHERE bandit = ? AND number >= 0")
        return {self.decoded(rows.loads, text)[0] for (text,) in found}

    def closed_among_lessons(self, before: int) -> list[int]:
        """The choices that have lessons `before` that one, and can have no more."""
        query = "SELECT lesson FROM cbwlc_lessons WHERE bandit = ? AND number < ?"
        found = self.database.read(query, [self.name, before])
        numbers = sorted({self.decoded(rows.loads, text)[0] for (text,) in found})
        closed = f"open = 0 AND state NOT IN ('{EXPIRED}', '{FAILED}')"
        closed += " AND details NOT LIKE ?"
        query = f"SELECT number FROM cbwlc_choices WHERE bandit = ? AND {closed} AND "
        return [
            n
            for some in among(numbers)
            for (n,) in self.database.read(query + some, [self.name, f"%{MAY_GAIN}%"])
        ]

    def delete_lessons(self, before: int, contexts: Sequence[int]) -> None:
        """With the `contexts` that only they needed. It needs no transaction."""
        is_retained = self.terms.retain is not None  # then only those that have lost their words
        for some in among(contexts):
            some += " AND substr(context, 1, 1) <> '{'" * is_retained
            self.database.write(
                f"DELETE FROM cbwlc_contexts WHERE bandit = ? AND {some}", [self.name]
            )
        ((first,),) = self.database.read(
            "SELECT min(number) FROM cbwlc_lessons WHERE bandit = ?", [self.name]
        )
        for last in [*range(before if first is None else first + AT_ONCE, before, AT_ONCE), before]:
            self.database.write(
                "DELETE FROM cbwlc_lessons WHERE bandit = ? AND number < ?", [self.name, last]
            )

    # The whole books

    def dump(self) -> rows.Dump:
        """With as many closed choices as books in memory remember."""
        first = self.head.choices - self.head.open - max(self.terms.max_waiting, MAX_WAITING)
        recent = self._query(f"{CHOICES} AND number >= ?", first)
        waiting = self._query(f"{self._open} AND open = 1 AND number < ?", first)
        choices = sorted([*waiting, *recent], key=lambda row: row[0])
        is_kept = [
            row[0]
            for row in choices
            if row[5]
            or row[4] in (EXPIRED, FAILED)
            or MAY_GAIN in row[8]
            or self.terms.retain is not None
        ]
        contexts = [
            row
            for some in among(is_kept)
            for row in self._query(f"{select('contexts')} AND {some}")
        ]
        texts = rows.terms_text(self.terms), rows.head_text(self.head)
        counters, periods = self._query(COUNTERS), self._query(select("periods"))
        definition = self._query("SELECT definition FROM cbwlc_terms WHERE bandit = ?")[0][0]
        more = self._query(select("unwritten")), self._query(select("sessions"))
        return rows.Dump(*texts, choices, contexts, counters, periods, definition, *more)


def put_dump(database: Database, name: str, dump: rows.Dump, definition: str) -> None:
    """A new bandit, within a transaction."""
    name = rows.text(name)
    statements: list[Statement] = [
        (insert("bandits"), (name, 0, new_token(), dump.head, "")),
        (insert("terms"), (name, dump.terms, definition)),
    ]
    for table in ("choices", "contexts", "counters", "periods", "unwritten", "sessions"):
        statements += [(insert(table), (name, *row)) for row in getattr(dump, table)]
    for first in range(0, len(statements), AT_ONCE):
        database.execute_all(statements[first : first + AT_ONCE])
