"""The books within one transaction: which counters a choice belongs to, and moving them."""

import functools
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

from cbwlc_torch.live.books.records import LOG, Amounts, Counter, Entry, Key, Notice, Records, Span
from cbwlc_torch.live.books.sums import add_count, add_to, difference, exact
from cbwlc_torch.live.books.terms import Scope
from cbwlc_torch.live.calendar import period_around


class Share(NamedTuple):
    """What one choice adds to its counters."""

    rounds: int
    used: Amounts
    held: Amounts
    spare: Mapping[str, float] = {}  # the part of `held` that it is not expected to use
    sure: Mapping[str, float] = {}  # the use that was listed or known

    def is_guess(self, name: str) -> bool:
        """Whether it holds a prediction of that use, which a report will put right."""
        return name in self.held and name not in self.sure and name not in self.used


NOTHING = Share(0, {}, {})
_span = functools.lru_cache(64)(Span)  # every call needs several, and a lookup is the faster


def share_of(entry: Entry) -> Share:
    held = entry.held
    spare = entry.spare and {n: min(own, held[n]) for n, own in entry.spare.items() if n in held}
    return Share(entry.is_round, entry.used, held, spare, entry.sure)


def _errors(
    before: Share, after: Share, names: Sequence[str]
) -> tuple[dict[str, Decimal], list[str]]:
    """What a report adds to the expected use of `names`, and those that it is the first of."""
    errors, first = {}, []
    for name in names:
        if name not in after.used or name in after.sure:
            continue
        if before.is_guess(name):
            expected = before.held[name] - before.spare.get(name, 0.0)
            errors[name] = exact(after.used[name] - expected)
            first.append(name)
        elif before.used.get(name, after.used[name]) != after.used[name]:
            errors[name] = exact(after.used[name] - before.used[name])
    return errors, first


class Ledger:
    """`records` at the time `now`. `notices` gather until the owner takes them.

    `log` is the table for the line of a choice from before format 3, which names none.
    """

    def __init__(self, records: Records, now: float, log: str = LOG) -> None:
        self.records = records
        self.head = records.head
        self.terms = records.terms
        self.now = now
        self.log = log
        self.notices: list[Notice] = []

    def say_once(self, topic: str, message: str) -> None:
        if topic not in self.head.said:
            self.head.said.append(topic)
            self.notices.append(Notice(message))

    def span(self, period: str | None, time: float | None = None, epoch: int | None = None) -> Span:
        """Of a scope's `period`: the present one, or that of a choice's `time` and `epoch`."""
        epoch = 0 if period else self.head.epoch if epoch is None else epoch
        if not (name := period or self.terms.period):
            return _span("", epoch, 0)
        start, end = self.head.periods[name]
        if time is not None and not start <= time < end:
            start = period_around(time, name, self.terms.zone)[0]
        return _span(name, epoch, int(start))

    def counter(self, span: Span, per: str = "", group: str = "") -> Counter:
        return self.records.counter((span, per, group))

    def unforeseen(self, counter: Counter, name: str) -> float:
        """What its holds lack, if they are as far off as those were whose use has come."""
        if name not in self.terms.estimated:
            return 0.0
        more = float(counter.surprises.get(name, 0)) * counter.guesses_to_checked(name)
        return max(more, -abs(float(counter.held.get(name, 0))))

    def count_arm(self, kind: str, arm: str) -> None:
        """In this hour's counter: as `chosen` by the bandit, played as the `control`, or
        `failed`."""
        counter = self.counter(span := self.span("hour"))
        add_count(counter.arms.setdefault(kind, {}), arm, 1)
        self.records.put_counter((span, "", ""), counter)

    def keys(self, entry: Entry) -> dict[Scope, Key]:
        """The counters that the choice is on."""
        keys, since = {}, self.terms.since
        for scope in self.terms.scopes:
            period, per = scope
            if scope in since and (entry.time < since[scope][0] or entry.number < since[scope][1]):
                continue
            if not per:
                keys[scope] = self.span(period, entry.time, entry.epoch), "", ""
            elif per in entry.groups:
                keys[scope] = self.span(period, entry.time, entry.epoch), per, entry.groups[per]
        return keys

    def post(
        self,
        keys: Mapping[Scope, Key],
        before: Share,
        after: Share,
        names: Mapping[str, str] | None = None,
    ) -> list[Counter]:
        """Move the counters by a change in one choice, whose groups may have `names` by `per`."""
        used = difference(after.used, before.used)
        held = difference(after.held, before.held)
        spare = difference(after.spare, before.spare) if self.terms.hard or before.spare else {}
        reports = [(name, (name in after.used) - (name in before.used)) for name in used]
        rounds = after.rounds - before.rounds
        surprises, checked = _errors(before, after, self.terms.estimated)
        guesses = [
            (name, change)
            for name in self.terms.resources
            if (change := after.is_guess(name) - before.is_guess(name))
        ]
        counters = []
        for key in keys.values():
            counter = self.records.counter(key)
            span, per, _ = key
            if per and (opened := bool(counter.rounds + rounds) - bool(counter.rounds)):
                overall = self.counter(span)
                overall.groups[per] = overall.groups.get(per, 0) + opened
                self.records.put_counter((span, "", ""), overall)
            if per and names and per in names:
                counter.name = names[per]
            counter.rounds += rounds
            add_to(counter.used, used)
            add_to(counter.held, held)
            add_to(counter.spare, spare)
            if not per:
                add_to(counter.surprises, surprises)
                for name, change in guesses:
                    add_count(counter.guesses, name, change)
                for name in checked:
                    add_count(counter.checked, name, 1)
            for name, change in reports:
                add_count(counter.reports, name, change)
            self.records.put_counter(key, counter)
            counters.append(counter)
        return counters
