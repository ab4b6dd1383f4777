"""New terms on books that stay. A limit that is added counts what its period has used."""

import math

from cbwlc_torch.core.limits import Limit, group_of
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live.books import holds, periods, verdicts
from cbwlc_torch.live.books.ledger import NOTHING, Ledger, share_of
from cbwlc_torch.live.books.records import Counter, Notice
from cbwlc_torch.live.books.sums import add_count, add_to
from cbwlc_torch.live.books.terms import HOURS, Scope, Terms, scope_of
from cbwlc_torch.tables.table import loose

MOST_RECOUNTED = 20_000  # choices; other workers wait meanwhile


def _from_hours(books: Ledger, scope: Scope) -> tuple[int, bool]:
    """Returns the first choice that is counted, and whether the period has none before it."""
    span, total = books.span(scope[0]), Counter()
    for hour in books.records.hours(span.start).values():
        total.rounds += hour.rounds
        add_to(total.used, hour.used)
        add_to(total.held, hour.held)
        add_to(total.spare, hour.spare)
        for name, count in hour.reports.items():
            add_count(total.reports, name, count)
        for name, count in hour.guesses.items():
            add_count(total.guesses, name, count)
    books.records.put_counter((span, "", ""), total)
    upgraded_at, first = books.terms.since.get(HOURS, (-math.inf, 0))
    return first, upgraded_at <= span.start or not first


def _from_choices(books: Ledger, scope: Scope) -> tuple[int, bool]:
    """The same for groups, from the choices whose group or context is still known."""
    records, (period, per) = books.records, scope
    span, counted = books.span(period), 0
    overall = books.counter(span)
    overall.groups[per] = 0
    records.put_counter((span, "", ""), overall)
    records.drop_groups(span, per)
    latest = records.latest(MOST_RECOUNTED if overall.rounds else 0)
    entries = [e for e in latest if books.span(period, e.time, e.epoch) == span]
    contexts = records.contexts([entry.number for entry in entries if per not in entry.groups])
    spans = [books.span(own) for own, key in books.terms.scopes if key == per]
    names = {
        group: name
        for group in {entry.groups[per] for entry in entries if per in entry.groups}
        for own in spans
        if (name := books.counter(own, per, group).name) is not None
    }
    for entry in entries:
        values = (contexts[entry.number].values if entry.number in contexts else None) or {}
        for key in [key for key in values if loose(str(key)) == loose(per)][:1]:
            group = books.terms.hashed(name := group_of(values[key]))
            names[group], entry.groups = name, entry.groups | {per: group}
            records.put_entry(entry)
        if (own := entry.groups.get(per)) and not entry.is_partial:
            named = {} if (known := names.get(own)) is None else {per: known}
            books.post({scope: (span, per, own)}, NOTHING, share_of(entry), named)
            counted += entry.is_round
    return (entries[-1].number if entries else books.head.choices), counted >= overall.rounds


def _say_uncounted(books: Ledger, limit: Limit, why: str) -> None:
    running = verdicts.present(books, limit.period)
    key, counter = (running.span, "", ""), books.counter(running.span)
    message = f"The limit '{limit}' cannot count all that its period has used so far: {why}."
    facts = verdicts.described(limit, running.span) | {"event": "uncounted", "message": message}
    if counter.rounds or key[0].period:
        books.notices.append(Notice(message, facts | {"time": books.now}))


def amend(books: Ledger, new: Terms, begins_epoch: bool = False) -> None:
    """Go on under the `new` terms; if it `begins_epoch`, with a new budget."""
    old, head = books.terms, books.head
    for name in new.guarded - old.guarded:
        is_open_ended = new.outcomes[name].high is None
        if is_open_ended and any(name in e.held for e in books.records.open_entries(head.open)):
            raise CbwlcError(
                f"A hard cap needs the range of {name!r} for the choices that are waiting. Give it "
                "in `ranges`."
            )
    if begins_epoch:
        periods.begin_epoch(books)
    books.terms = new
    periods.set_periods(books)
    since = {scope: first for scope, first in old.since.items() if scope in new.scopes}
    incomplete = set()
    for scope in (scope for scope in new.scopes if scope not in old.scopes):
        first, is_whole = (_from_choices if scope[1] else _from_hours)(books, scope)
        since[scope] = books.span(scope[0]).start, first
        incomplete |= set() if is_whole else {scope}
    added = {name: head.choices for name in new.resources if name not in old.resources}
    books.records.put_terms(new := new.changed(since=since, added={**old.added, **added}))
    books.terms = new

    tracked = {(scope_of(limit), limit.resource) for limit in old.problem.every_limit}
    for limit in new.problem.every_limit:
        scope, rounds = scope_of(limit), books.counter(books.span(limit.period)).rounds
        if scope in incomplete and scope[1]:
            why = "the contexts of some earlier choices were not kept (see `retain`)"
        elif scope in incomplete or (
            new.has_folded_names and scope[1] and rounds and (scope, limit.resource) not in tracked
        ):
            why = "that was not kept before the upgrade"
        elif limit.source not in old.outcomes and rounds:
            why = "earlier rounds reported no such resource"
        elif limit.resource not in old.outcomes and rounds:
            why = "earlier rounds count as not above the threshold"
        else:
            continue
        _say_uncounted(books, limit, why)

    for name, by_arm in head.excess.items():
        for arm in list(by_arm):
            if holds.declared_most(old, name, arm) != holds.declared_most(new, name, arm):
                del by_arm[arm]
    has_new_ranges = any(
        old.outcomes.get(n) != new.outcomes[n] and not new.outcomes[n].prices for n in new.guarded
    )
    if new.guarded - old.guarded or has_new_ranges:
        holds.hold_the_worst(books)
    has_new_bounds = new.problem.every_limit != old.problem.every_limit
    for period in new.paced if has_new_bounds or new.problem.horizon != old.problem.horizon else ():
        running = verdicts.present(books, period)
        is_over = verdicts.has_reached_horizon(books, running.span)
        verdicts.judge_all(books, running, is_over, has_new_bounds)
    head.due = -math.inf  # to be worked out under the new terms
