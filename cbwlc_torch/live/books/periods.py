"""What time brings: periods that end, rewards that are given up, and holds that lapse."""

import math

from cbwlc_torch.live.books import clock, holds, verdicts
from cbwlc_torch.live.books.choices import settle
from cbwlc_torch.live.books.ledger import NOTHING, Ledger, share_of
from cbwlc_torch.live.books.records import DEFAULTED, UNJUDGED, Closed, Notice
from cbwlc_torch.live.calendar import period_around

AT_ONCE = 100  # choices in one transaction, so that other workers get their turns
SCANNED = 2000  # of which so many are looked through


def _spans(books: Ledger) -> list[Closed]:
    """The running ones that have limits."""
    return [verdicts.present(books, period) for period in books.terms.paced]


def _close(books: Ledger, period: Closed) -> None:
    for limit in period.limits:  # a dear call guards until the longest of its hard caps renews
        own = {cap.period for cap in books.terms.hard if cap.resource == limit.resource}
        if not own or limit.period == max(own, key=books.terms.paced.index):
            books.head.excess.pop(limit.resource, None)
    if period.limits:
        books.records.put_closed(period)
        verdicts.judge_all(books, period, is_over=True)


def set_periods(books: Ledger) -> None:
    terms = books.terms
    books.head.periods = {p: list(period_around(books.now, p, terms.zone)) for p in terms.periods}


def _turn(books: Ledger) -> None:
    head = books.head
    if len(head.periods) and all(books.now < end for _, end in head.periods.values()):
        return
    before = _spans(books) if head.periods else []
    head.began = head.began if head.periods else books.now
    set_periods(books)
    running = {period.span for period in _spans(books)}
    for period in before:
        if period.span not in running:
            _close(books, period)


def begin_epoch(books: Ledger) -> None:
    """End the bandit's own period now. Limits that name a period go on."""
    ended = verdicts.present(books, None)
    books.head.epoch, books.head.began, books.head.said = books.head.epoch + 1, books.now, []
    _close(books, ended)


def _go_back(books: Ledger) -> None:
    """What was chosen under the wrong clock moves to the present, where it was really spent."""
    head, records, most = books.head, books.records, AT_ONCE
    while len(latest := records.latest(most)) == most and latest[-1].time > books.now:
        most *= 4
    moved = [entry for entry in latest if entry.time > books.now]
    for entry in moved:
        books.post(books.keys(entry), share_of(entry), NOTHING)
    set_periods(books)
    head.began = min(head.began, books.now)
    head.first_at = head.first_at and min(head.first_at, books.now)
    since = {
        scope: (min(at, books.span(scope[0]).start), n)
        for scope, (at, n) in books.terms.since.items()
    }
    records.put_terms(books.terms.changed(since=since))
    books.terms = records.terms
    records.reopen(period.span for period in _spans(books))
    for entry in moved:
        entry.time = books.now
        counters = books.post(keys := books.keys(entry), NOTHING, share_of(entry))
        records.put_entry(entry)
        verdicts.judge_posted(books, keys, counters)
    message = (
        "A wrong clock had moved the books ahead. They go back to this worker's time, with the "
        f"{len(moved):,} choices that were made meanwhile. Check the clocks."
    )
    books.notices.append(Notice(message))


def _end_the_wait(books: Ledger) -> float:
    """Returns when the next is due."""
    terms, due = books.terms, math.inf
    for most in (1, AT_ONCE) if terms.wait else ():  # most calls find nothing to do
        for entry in books.records.open_entries(most, waiting=True):
            if (due := entry.time + (terms.wait or 0)) > books.now:
                return due
            state = UNJUDGED if terms.default_reward is None else DEFAULTED
            settle(books, entry, state, reward=terms.default_reward)
    return due


def _free_holds(books: Ledger) -> float:
    """Returns when the next is due."""
    head, seconds, due = books.head, books.terms.hold_for, math.inf
    for most in (1, AT_ONCE) if seconds < math.inf else ():
        end = min(head.choices, head.lapsed + SCANNED)
        entries = books.records.unsettled(head.lapsed, end, most)
        for entry in entries:
            head.lapsed = entry.number
            if (due := entry.time + seconds) > books.now:
                return due
            if entry.held:
                holds.say_lapsed(books, entry)
                entry.has_lapsed = True
                settle(books, entry, entry.state)
            head.lapsed += 1
        if len(entries) < most:
            head.lapsed = end
            return math.inf if end == head.choices else books.now
    return due


def advance(books: Ledger, reading: clock.Reading) -> None:
    """Do what is due, or some of it. `head.due` then says when there is more."""
    head = books.head
    clock.move_to(head, books.now, books.records.real)
    if reading.goes_back:
        _go_back(books)
    dues = _end_the_wait(books) if head.periods else math.inf, _free_holds(books)
    if min(dues) > books.now:  # so that a period is judged on all that was due in it
        _turn(books)
    head.due = min(*dues, *(end for _, end in head.periods.values()))
