"""The books of a bandit that has no store."""

import bisect
import contextlib
import heapq
import itertools
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cbwlc_torch.live.books.records import (
    ALERTS_KEPT,
    UNWRITTEN,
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
from cbwlc_torch.live.books.terms import MAX_WAITING, Terms


class Memory:
    """`Records` in plain objects. Nothing is rolled back, so the books check before they change.

    It remembers as many closed choices as may wait, and at least `MAX_WAITING`.
    """

    is_shared = is_behind = has_company = False

    def __init__(self, terms: Terms, head: Head | None = None) -> None:
        self.head, self.real, self.lock = head or Head(), time.time(), threading.RLock()
        self.put_terms(terms)
        self.by_number: dict[int, Entry] = {}
        self.by_id: dict[Id, Entry] = {}
        self.open: OrderedDict[int, Entry] = OrderedDict()
        self.waiting: OrderedDict[int, Entry] = OrderedDict()
        self.ended: OrderedDict[int, Entry] = OrderedDict()
        self.kept: dict[int, Context] = {}
        self.counted: dict[Key, Counter] = {}
        self.hashes: dict[tuple[Span, str], list[str]] = {}  # of the groups, in order
        self.by_hour: dict[int, Counter] = {}
        self.unwritten: dict[int, Line] = {}
        self.alerts: deque[dict[str, Any]] = deque(maxlen=ALERTS_KEPT)
        self.definition: str | None = None
        self.leads: OrderedDict[str, int] = OrderedDict()
        self.past: dict[Span, Closed] = {}
        self.lessons: deque[tuple[Lesson, Context | None]] = deque()

    def transaction(
        self, writes: bool, is_whole: bool = False, may_lag: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        self.real = time.time()
        return self.lock  # type: ignore[return-value]

    def finish(self, notices: list[Notice], now: float) -> None:
        if notices:
            self.alerts.extend(filter(None, map(Notice.to_keep, notices)))

    def check(self) -> None:
        """Memory is always there."""

    def scrub(self) -> None:
        """Memory leaves no file."""

    def recent_alerts(self) -> list[dict[str, Any]]:
        return list(self.alerts)

    def put_terms(self, terms: Terms) -> None:
        self.terms, self.head.terms = terms, terms.token

    def entry(self, id: Id) -> Entry | None:
        return self.by_id.get(id)

    def entries(self, numbers: Sequence[int]) -> list[Entry]:
        return [self.by_number[number] for number in numbers if number in self.by_number]

    def open_entries(self, most: int, arm: str | None = None, waiting: bool = False) -> list[Entry]:
        every = (self.waiting if waiting else self.open).values()
        return list(itertools.islice((e for e in every if arm in (None, e.arm)), most))

    def unsettled(self, first: int, end: int, most: int) -> list[Entry]:
        entries = filter(None, map(self.by_number.get, range(first, end)))
        return list(itertools.islice((e for e in entries if e.held or e.is_open), most))

    def latest(self, most: int) -> list[Entry]:
        return list(itertools.islice(reversed(self.by_number.values()), most))

    def put_entry(self, entry: Entry, earlier_id: Id | None = None) -> None:
        number = entry.number
        self.by_number[number] = entry
        if earlier_id is not None:
            del self.by_id[earlier_id]
        if entry.id is not None:
            self.by_id[entry.id] = entry
        if entry.state == WAITING:
            self.waiting[number] = entry
        else:
            self.waiting.pop(number, None)
        if entry.is_open:
            self.open[number] = entry
            return
        self.open.pop(number, None)
        self.ended[number] = entry
        if self.terms.retain is None and not entry.can_teach:
            self.kept.pop(number, None)
        if len(self.ended) > max(self.terms.max_waiting, MAX_WAITING):
            oldest = self.ended.popitem(last=False)[1]
            del self.by_number[oldest.number]
            self.kept.pop(oldest.number, None)
            if oldest.id is not None:
                del self.by_id[oldest.id]

    def lead(self, session: str) -> int | None:
        return self.leads.get(session)

    def put_lead(self, session: str, number: int) -> None:
        self.leads[session] = number
        self.leads.move_to_end(session)
        if len(self.leads) > len(self.by_number) + 1:  # the oldest one's choice is forgotten
            self.leads.popitem(last=False)

    def contexts(self, numbers: Sequence[int]) -> dict[int, Context]:
        return {number: self.kept[number] for number in numbers if number in self.kept}

    to_learn_from = contexts

    def contexts_from(self, first: int, most: int) -> dict[int, Context]:
        later, kept = range(first, self.head.choices), self.kept
        fewer, more = (later, kept) if len(later) < len(kept) else (kept, later)
        return {n: kept[n] for n in itertools.islice((n for n in fewer if n in more), most)}

    def erase_contexts(self, left: Mapping[int, Context | None]) -> None:
        for number, context in left.items():
            if context is None:
                self.kept.pop(number, None)
            elif number in self.kept:
                self.kept[number] = context

    def lines(self, table: str, first: int, most: int) -> list[Line]:
        """Without a store, a log is always a file."""
        numbers = heapq.nsmallest(most, (n for n in self.unwritten if n >= first))
        return [self.unwritten[number] for number in numbers if table == UNWRITTEN]

    def put_line(self, table: str, line: Line) -> None:
        self.unwritten[line[0]] = line

    def drop_lines(self, table: str, numbers: Sequence[int]) -> None:
        for number in numbers:
            self.unwritten.pop(number, None)

    def line_start(self, number: int) -> str | None:
        return self.kept[number].line if number in self.kept else None

    def packed(self, context: Context) -> Context:
        """The learner has the encoding, so of the values only those that can name a group stay."""
        values = context.values and {
            key: value
            for key, value in context.values.items()
            if isinstance(value, str | int | float | None)
        }
        return Context(values, context.line, context.encoded)

    def forget_encodings(self) -> None:
        self.kept = {number: c._replace(encoded=None) for number, c in self.kept.items()}
        self.lessons = deque((one, c and c._replace(encoded=None)) for one, c in self.lessons)

    def put_context(self, entry: Entry, packed: Context) -> None:
        self.kept[entry.number] = packed

    def counter(self, key: Key) -> Counter:
        return self.counted.get(key) or Counter()

    def counters(self, keys: Sequence[Key]) -> list[Counter]:
        empty = Counter()
        return [self.counted.get(key, empty) for key in keys]

    def groups(self, span: Span, per: str, after: str, most: int) -> dict[str, Counter]:
        first = bisect.bisect(hashes := self.hashes.get((span, per), []), after)
        return {group: self.counted[span, per, group] for group in hashes[first : first + most]}

    def grouped(self) -> list[tuple[Span, str]]:
        return list(self.hashes)

    def hours(self, since: float) -> dict[int, Counter]:
        return {start: counter for start, counter in self.by_hour.items() if start >= since}

    def put_counter(self, key: Key, counter: Counter) -> None:
        if self.counted.get(key) is counter:
            return
        span, per, group = key
        if per and key not in self.counted:
            bisect.insort(self.hashes.setdefault((span, per), []), group)
        elif not per and span[:2] == ("hour", 0):
            self.by_hour[span.start] = counter
        self.counted[key] = counter

    def drop_groups(self, span: Span, per: str) -> None:
        for group in self.hashes.pop((span, per), ()):
            del self.counted[span, per, group]

    def closed(self, span: Span | None = None) -> list[Closed]:
        if span is None:
            return list(self.past.values())
        return [self.past[span]] if span in self.past else []

    def put_closed(self, closed: Closed) -> None:
        self.past[closed.span] = closed

    def reopen(self, spans: Iterable[Span]) -> None:
        for span in spans:
            self.past.pop(span, None)

    def put_lesson(self, lesson: Lesson) -> None:
        self.head.lessons += 1
        self.lessons.append((lesson, self.kept.get(lesson.number)))

    def take_lessons(self, first: int) -> Lessons:
        return [self.lessons.popleft() for _ in range(len(self.lessons))]

    def in_lessons(self) -> set[int]:
        """None, since each lesson brings its own."""
        return set()
