"""What a choice needs to know of the books, with a forecast of the rounds that each period has."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cbwlc_torch.budgets.balance import Balance, Window
from cbwlc_torch.budgets.groups import Counted
from cbwlc_torch.core.periods import hours_in
from cbwlc_torch.live.books import holds, outages
from cbwlc_torch.live.books.choices import group_for
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Span
from cbwlc_torch.live.books.sums import committed
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.calendar import HOUR, HOURS_REMEMBERED, Calendar
from cbwlc_torch.live.encoders import Shelf

PATIENCE = 100  # choices that are older than one with a reward, before they are taken as unjudged


class View(NamedTuple):
    """The books at one moment, in copies that later changes leave alone."""

    terms: Terms
    spans: list[Span]  # for each of `terms.paced`
    balance: Balance
    choices: int
    awaited: dict[int, int]  # by the arm's number
    resting: dict[str, bool]
    encoders: Shelf  # the worker's, since players come and go with each snapshot


class Own(NamedTuple):
    """What the books have on one request's groups. The lists run over the limits with `per`."""

    counters: list[dict[str, tuple[int, float]]]  # by name: the rounds, and the use with its holds
    groups: list[int]  # how many there are in all
    worst: np.ndarray | None  # as in the balance

    def counted(self, place: int, names: Sequence[str]) -> Counted:
        rounds, use = zip(*map(self.counters[place].__getitem__, names), strict=True)
        return Counted(names, rounds, use, self.groups[place])


def _worst(books: Ledger, hashes: Mapping[str, str]) -> np.ndarray | None:
    terms = books.terms
    if not terms.hard:
        return None
    worst = terms.problem.declared_most
    for name, by_arm in books.head.excess.items():
        worst = worst.copy()
        for arm in by_arm:
            worst[terms.places[arm], terms.columns[name]] = holds.worst_use(
                books, name, arm, hashes
            )
    return worst


def of_groups(books: Ledger, names: Mapping[str, Collection[str]]) -> Own:
    """`names` are by `per`."""
    hashes = {per: [group_for(books, per, name)[1] for name in own] for per, own in names.items()}
    counters, counts, problem = [], [], books.terms.problem
    for limit in problem.group_limits:
        span, per, resource = books.span(limit.period), limit.per, limit.resource
        found = books.records.counters([(span, per, group) for group in hashes[per]])
        figures = ((counter.rounds, float(committed(counter, resource))) for counter in found)
        counters.append(dict(zip(names[per], figures, strict=True)))
        counts.append(books.counter(span).groups.get(per, 0))
    lone = {per: own[0] for per, own in hashes.items() if len(own) == 1}
    return Own(counters, counts, _worst(books, lone))


class Outlook:
    """Keeps a `Calendar` for each period, taught by the books' counts of each hour."""

    def __init__(self, encoders: Shelf) -> None:
        self.encoders = encoders
        self.calendars: dict[str, Calendar] = {}
        self.hour, self.token = -math.inf, ""

    def _calendar(self, books: Ledger, period: str) -> Calendar:
        terms, hour = books.terms, books.span("hour")
        if terms.token != self.token or hour.start < self.hour:
            self.calendars, self.token = {}, terms.token
        if period not in self.calendars:
            scale = hours_in(period) / hours_in(terms.period or period)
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

    def view(self, books: Ledger) -> View:
        head, terms, windows = books.head, books.terms, {}
        spans, names, places = list(map(books.span, terms.paced)), terms.outcomes, terms.places
        counters = books.records.counters([(span, "", "") for span in spans])
        for period, span, counter in zip(terms.paced, spans, counters, strict=True):
            horizon = sure = float(terms.problem.horizon)
            if span.period:  # better a little left than none
                sure, to_come = counter.rounds, self.to_come(books, span.period)
                horizon = sure + 1 + to_come + math.sqrt(to_come)
            used = [float(counter.used.get(name, 0)) for name in names]
            held = [float(counter.held.get(name, 0)) for name in names]
            reports = [counter.reports.get(name, 0) for name in names]
            spare = {terms.columns[name]: float(own) for name, own in counter.spare.items()}
            for name, change in counter.revised.items():
                spare[terms.columns[name]] = spare.get(terms.columns[name], 0.0) + change
            for name in counter.surprises:  # for pacing, and not for the dual
                column, more = terms.columns[name], books.unforeseen(counter, name)
                held[column] += more
                spare[column] = spare.get(column, 0.0) + more
            windows[period] = Window(counter.rounds, horizon, sure, used, held, reports, spare)
        own = windows[terms.paced[0]]
        before = head.choices - own.rounds  # a balance counts from its period's start
        unreported = {places[arm]: count for arm, count in head.unreported.items()}
        debuts = {places[arm]: head.debuts[arm] - before for arm in head.unreported}
        balance = Balance(
            own, windows, unreported, debuts, head.heard_at - before, _worst(books, {}), head.needed
        )
        # Where most choices are never judged, few of those that wait will teach anything.
        judged = sum(count for count, _ in head.rewards.values())
        passed_over = head.waiting + head.expired - (head.choices - head.judged_up_to)
        share = judged / (judged + passed_over) if judged and passed_over > PATIENCE else 1
        # Those of an arm that was never judged all count, or its hope would hardly fade.
        awaited = {
            places[arm]: math.ceil(count * (share if arm in head.rewards else 1))
            for arm, count in head.awaited.items()
        }
        return View(
            terms, spans, balance, head.choices, awaited, outages.resting(head), self.encoders
        )
