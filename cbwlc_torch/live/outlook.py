"""What a choice needs to know of the books, with a forecast of the rounds that each period has."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from cbwlc_torch.budgets.windows import Window
from cbwlc_torch.live.books import outages
from cbwlc_torch.live.books.choices import group_for
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Span
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.calendar import HOUR, HOURS_IN, HOURS_REMEMBERED, Calendar


class Standing(NamedTuple):
    """The books at one moment, in copies that later changes leave alone."""

    terms: Terms
    spans: list[Span]  # for each of `terms.paced`
    windows: dict[str | None, Window]
    choices: int
    awaited: dict[int, int]  # these three are by the arm's number
    unreported: dict[int, int]
    debuts: dict[int, int]
    heard_at: int
    excess: list[tuple[int, str, float]]  # an arm, a resource, and its highest charge
    resting: dict[str, bool]
    groups: list[tuple[str, int, float, int]]  # for each limit with `per`, as `GroupBooks.show`


class Outlook:
    """Keeps a `Calendar` for each period, taught by the books' counts of each hour."""

    def __init__(self) -> None:
        self.calendars: dict[str, Calendar] = {}
        self.hour, self.token = -math.inf, ""

    def _calendar(self, books: Ledger, period: str) -> Calendar:
        terms, hour = books.terms, books.span("hour")
        if terms.token != self.token or hour.start < self.hour:
            self.calendars, self.token = {}, terms.token
        if period not in self.calendars:
            scale = HOURS_IN[period] / HOURS_IN[terms.period or period]
            guess = terms.guess * scale if terms.guess and terms.period else None
            self.calendars[period] = Calendar(period, terms.zone, guess)
            self.hour = hour.start - HOURS_REMEMBERED * HOUR
        counts = {hour.start: books.counter(hour).rounds}
        if hour.start != self.hour:
            counts |= {start: c.rounds for start, c in books.records.hours(self.hour).items()}
            self.hour = hour.start
        for calendar in self.calendars.values():
            calendar.see(counts, books.head.first_at, books.now)
        return self.calendars[period]

    def to_come(self, books: Ledger, period: str) -> float:
        return self._calendar(books, period).to_come(books.now)

    def standing(self, books: Ledger, groups: Mapping[str, str] | None = None) -> Standing:
        """`groups` are the names, by `per`, of the request that is to be drawn for."""
        head, terms, windows = books.head, books.terms, {}
        spans, names, places = list(map(books.span, terms.paced)), terms.outcomes, terms.places
        counters = books.records.counters([(span, "", "") for span in spans])
        for period, span, counter in zip(terms.paced, spans, counters, strict=True):
            horizon = sure = float(terms.problem.horizon)
            if span.period:  # better a little left than none
                sure, to_come = counter.rounds, self.to_come(books, span.period)
                horizon = sure + 1 + to_come + math.sqrt(to_come)
            used, held = (
                [float(sums.get(n, 0)) for n in names] for sums in (counter.used, counter.held)
            )
            reports = [counter.reports.get(name, 0) for name in names]
            windows[period] = Window(counter.rounds, horizon, sure, used, held, reports)
        own = []
        for limit in terms.problem.group_limits if groups else ():
            assert groups
            span, name = books.span(limit.period), groups[limit.per]
            counter = books.counter(span, limit.per, group_for(books, limit.per, name)[1])
            load = sum(float(sums.get(limit.resource, 0)) for sums in (counter.used, counter.held))
            own.append((name, counter.rounds, load, books.counter(span).groups.get(limit.per, 0)))
        awaited, unreported, debuts = (
            {places[arm]: count for arm, count in counts.items()}
            for counts in (head.awaited, head.unreported, head.debuts)
        )
        excess = [
            (places[arm], name, records[-1][0])
            for name, by_arm in head.excess.items()
            for arm, records in by_arm.items()
        ]
        arms = awaited, unreported, debuts, head.heard_at, excess, outages.resting(head)
        return Standing(terms, spans, windows, head.choices, *arms, own)
