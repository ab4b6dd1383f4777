"""The books in a store's tables. A bandit's row in `cbwlc_bandits` is the lock on all of them."""

import contextlib
import decimal
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from cbwlc_torch.core.database import Database, Statement, StoreUnavailable
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live.books import rows
from cbwlc_torch.live.books.records import (
    DEFAULTED,
    REWARDED,
    WAITING,
    Closed,
    Context,
    Counter,
    Entry,
    Head,
    Id,
    Key,
    Lesson,
    Span,
)
from cbwlc_torch.live.books.terms import MAX_WAITING, Terms, new_token
from cbwlc_torch.live.store.schema import insert, select, upsert

Found = TypeVar("Found")
MOST_CACHED = 256  # counters, choices or lessons; they serve for as long as no other worker writes
AT_ONCE = 500  # numbers in one statement
ROWS_DELETED = 50  # in one transaction, if they may be long
CHOICES, COUNTERS = select("choices"), select("counters")
ONE_COUNTER = f"{COUNTERS} AND period = ? AND epoch = ? AND start = ? AND per = ? AND hash = ?"
PUT_CHOICE = insert("choices")
# It leaves the id alone, so that its index is not written.
CHANGE_CHOICE = (
    "UPDATE cbwlc_choices SET time = ?, arm = ?, state = ?, open = ?, used = ?, held = ?, "
    "details = ? WHERE bandit = ? AND number = ?"
)
PUT_COUNTER = upsert("counters", "name rounds used held details")
PUT_CONTEXT, PUT_LESSON = insert("contexts"), insert("lessons")
PUT_HEAD = "UPDATE cbwlc_bandits SET serial = ?, stamp = ?, head = ?, prices = ? WHERE bandit = ?"
SPAN = "period = ? AND epoch = ? AND start = ?"


def among(numbers: Sequence[int], most: int = AT_ONCE) -> Iterator[str]:
    """Conditions that together select those numbers."""
    for first in range(0, len(numbers), most):
        yield f"number IN ({', '.join(map(str, map(int, numbers[first : first + most])))})"


class Tables:
    """`Records` in a database. Changes gather, and go out together with the commit.

    `lost` is set when the store is found to lack changes that this worker had seen in it.
    """

    head: Head
    terms: Terms

    def __init__(self, database: Database, name: str) -> None:
        self.database, self.name = database, rows.text(name)
        self.serial, self.stamp, self.real, self.prices = 0, "", 0.0, ""
        self.lost: tuple[int, int] | None = None  # how many, and the next id as it was
        self._salt: str | None = None
        self._cached: str | None = None  # the stamp under which the caches hold
        self._next_id, self._is_in_doubt = 0, False
        self._counters: dict[Key, Counter] = {}
        self._entries: dict[int, Entry] = {}
        self._by_id: dict[Id, Entry] = {}
        self._lessons: dict[int, Lesson] = {}
        self._changed_counters: dict[Key, Counter] = {}
        self._changed_entries: dict[int, Entry] = {}
        self._new_from = 0  # the first choice that has no row yet
        self._writes: list[Statement] = []
        self._after_commit: list[Callable[[], None]] = []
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
                self.lost, self._lessons = (self.serial - serial, self._next_id), {}
        self.serial, self.stamp, self._cached = serial, stamp, stamp
        self._new_from, self._next_id = self.head.choices, self.head.next_id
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

    @contextlib.contextmanager
    def transaction(self, writes: bool, is_whole: bool = False) -> Iterator[None]:
        database, kind = self.database, "write" if writes else "read" if is_whole else None
        look = self._look + " FOR UPDATE" * (writes and database.is_postgres), [self.name]
        with database.session([look], kind) as (found, commit):
            if self._is_in_doubt:  # the last one that wrote may or may not have been committed
                self._writes, self._changed_entries, self._changed_counters = [], {}, {}
                self._cached, self._lessons, self._after_commit = None, {}, []
            self._take_in(found)
            self._is_in_doubt, self.stamp = writes, new_token() if writes else self.stamp
            yield
            if writes:
                head = rows.head_text(self.head), self.prices, self.name
                commit([*self._changes(), (PUT_HEAD, (self.serial + 1, self.stamp, *head))])
                self.serial, self._cached, self._is_in_doubt = self.serial + 1, self.stamp, False
                self._next_id = self.head.next_id
                while self._after_commit:
                    self._after_commit.pop()()
            if max(len(self._counters), len(self._entries)) > MOST_CACHED:
                self._counters, self._entries, self._by_id = {}, {}, {}
            if len(self._lessons) > MOST_CACHED:
                self._lessons = {}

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
        self._writes, self._changed_entries, self._changed_counters = [], {}, {}
        self._new_from = self.head.choices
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

    def _entries_where(self, condition: str, *parameters: Any) -> list[Entry]:
        return [
            self._entries.get(row[0])
            or self._entries.setdefault(row[0], self.decoded(rows.entry_from, row))
            for row in self._query(f"{CHOICES} AND {condition}", *parameters)
        ]

    def entry(self, id: Id) -> Entry | None:
        return self._by_id.get(id) or next(
            iter(self._entries_where("id = ?", rows.id_text(id))), None
        )

    def entries(self, numbers: Sequence[int]) -> list[Entry]:
        return [entry for some in among(numbers) for entry in self._entries_where(some)]

    def open_entries(self, most: int, arm: str | None = None, waiting: bool = False) -> list[Entry]:
        own, found = ([] if arm is None else [rows.text(arm)]), []
        for state in (WAITING,) if waiting else (WAITING, REWARDED, DEFAULTED):
            condition = f"open = 1 AND state = ?{' AND arm = ?' * len(own)} ORDER BY number LIMIT ?"
            found += self._entries_where(condition, state, *own, most)
        return sorted(found, key=lambda entry: entry.number)[:most]

    def holding(self, first: int, most: int) -> list[Entry]:
        return self._entries_where(
            "number >= ? AND held <> '{}' ORDER BY number LIMIT ?", first, most
        )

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

    def contexts(self, numbers: Sequence[int]) -> dict[int, Context]:
        found = (
            row
            for some in among(numbers)
            for row in self._query(f"{select('contexts')} AND {some}")
        )
        return {row[0]: self.decoded(rows.context_from, row[2:]) for row in found}

    def line_start(self, number: int) -> str | None:
        found = self._query(
            "SELECT line FROM cbwlc_contexts WHERE bandit = ? AND number = ?", number
        )
        return found[0][0] if found else None

    def packed(self, context: Context) -> rows.Row:
        """The learner encodes it for itself, since only its encoding knows the latest keys."""
        return rows.context_row(
            context if context.values is None else context._replace(encoded=None)
        )

    def put_context(self, entry: Entry, packed: rows.Row) -> None:
        self.write(PUT_CONTEXT, self.name, entry.number, entry.time, *packed)

    # Counters and periods

    def _counters_in(self, found: list[Any]) -> dict[Key, Counter]:
        pairs = (self.decoded(rows.counter_from, row) for row in found)
        return {key: self._counters.setdefault(key, counter) for key, counter in pairs}

    def counters(self, keys: Sequence[Key]) -> list[Counter]:
        if absent := [key for key in keys if key not in self._counters]:
            parameters = [part for key in absent for part in (self.name, *rows.key_row(key))]
            self._counters_in(
                self.database.execute(" UNION ALL ".join([ONE_COUNTER] * len(absent)), parameters)
            )
            for key in absent:
                self._counters.setdefault(key, Counter())
        return [self._counters[key] for key in keys]

    def groups(self, span: Span, per: str) -> dict[str, Counter]:
        found = self._query(f"{COUNTERS} AND {SPAN} AND per = ?", *span, rows.text(per))
        return {key[2]: counter for key, counter in self._counters_in(found).items()}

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

    def delete_lessons(self, before: int) -> None:
        ((first,),) = self.database.read(
            "SELECT min(number) FROM cbwlc_lessons WHERE bandit = ?", [self.name]
        )
        for last in [*range(before if first is None else first + AT_ONCE, before, AT_ONCE), before]:
            self.database.write(
                "DELETE FROM cbwlc_lessons WHERE bandit = ? AND number < ?", [self.name, last]
            )

    # What only a store has. `closed_contexts` and `delete` need no transaction.

    def has_alerts(self, stamp: str) -> bool:
        return bool(self._query(f"{select('alerts')} AND stamp = ?", stamp))

    def line(self, number: int) -> str | None:
        found = self._query(f"{select('log')} AND number = ?", number)
        return found[0][2] if found else None

    def closed_contexts(self, before: float = math.inf) -> list[int]:
        """The numbers of the closed choices from `before` that time that still have a context."""
        query = (
            "SELECT number FROM cbwlc_contexts AS c WHERE bandit = ? AND time < ? AND (SELECT open "
            "FROM cbwlc_choices WHERE bandit = c.bandit AND number = c.number) = 0"
        )
        return [number for (number,) in self.database.read(query, [self.name, min(before, 1e300)])]

    def delete(self, table: str, numbers: Sequence[int]) -> None:
        for some in among(numbers, ROWS_DELETED):
            self.database.write(
                f"DELETE FROM cbwlc_{table} WHERE bandit = ? AND {some}", [self.name]
            )

    def forget_names(self, hashes: Sequence[str]) -> None:
        for group in hashes:
            self._query(
                "UPDATE cbwlc_counters SET name = NULL WHERE bandit = ? AND hash = ?", group
            )
        self._counters = {}

    def after_commit(self, action: Callable[[], None]) -> None:
        """It is called before another thread gets its turn."""
        self._after_commit.append(action)

    def forget_loss(self) -> None:
        self.lost = None

    # The whole books

    def dump(self) -> rows.Dump:
        """With as many closed choices as books in memory remember."""
        first = self.head.choices - self.head.open - max(self.terms.max_waiting, MAX_WAITING)
        recent = self._query(f"{CHOICES} AND number >= ?", first)
        waiting = self._query(f"{CHOICES} AND open = 1 AND number < ?", first)
        choices = sorted([*waiting, *recent], key=lambda row: row[0])
        is_kept = [row[0] for row in choices if row[5] or self.terms.retain is not None]
        contexts = [
            row
            for some in among(is_kept)
            for row in self._query(f"{select('contexts')} AND {some}")
        ]
        texts = rows.terms_text(self.terms), rows.head_text(self.head)
        return rows.Dump(
            *texts, choices, contexts, self._query(COUNTERS), self._query(select("periods"))
        )


def put_dump(database: Database, name: str, dump: rows.Dump, definition: str) -> None:
    """A new bandit, within a transaction."""
    name = rows.text(name)
    statements: list[Statement] = [
        (insert("bandits"), (name, 0, new_token(), dump.head, "")),
        (insert("terms"), (name, dump.terms, definition)),
    ]
    for table in ("choices", "contexts", "counters", "periods"):
        statements += [(insert(table), (name, *row)) for row in getattr(dump, table)]
    for first in range(0, len(statements), AT_ONCE):
        database.execute_all(statements[first : first + AT_ONCE])
