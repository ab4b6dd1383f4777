"""Books for a game that kept its own: a training run's, or a bandit's from before format 5."""

import json
import math
from collections import Counter as Tally
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cbwlc_torch.budgets.alarm import BLIND, HELD, LOST
from cbwlc_torch.budgets.groups import GroupBooks
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.live.books import holds, lines, periods, verdicts
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.records import (
    CANCELLED,
    DEFAULTED,
    REWARDED,
    Charge,
    Context,
    Counter,
    Entry,
    Span,
)
from cbwlc_torch.live.books.sums import ZERO, add_to, difference, exact, subtract
from cbwlc_torch.live.books.terms import HOURS, MAX_WAITING, Terms
from cbwlc_torch.live.restating import as_kept_by

EARLIER_EPOCH = -1  # of a waiting choice whose own period is over, and was not kept


def _terms(game: Game, live: Mapping[str, Any]) -> Terms:
    calendar, (wait, reward) = live.get("calendar") or {}, live.get("default") or (None, None)
    problem = (
        game.problem
        if calendar
        else replace(game.problem, horizon=max(1, round(game.budget.horizon)))
    )
    return Terms(
        problem,
        calendar.get("period"),
        calendar.get("timezone", "UTC"),
        calendar.get("guess"),
        wait,
        reward,
        max_waiting=live["waiting"]["capacity"] if live else MAX_WAITING,
        retired=tuple(live.get("retired", ())),
    )


def _amounts(terms: Terms, vector: Any, names: Any) -> dict[str, float]:
    pairs = zip(terms.outcomes, vector or (), strict=False)
    return {name: amount for name, amount in pairs if name in names and not math.isnan(amount)}


def line_and_offer(record: str | None) -> tuple[str | None, list[str] | None]:
    """From the start of a log line, as it was kept."""
    if record is None:
        return None, None
    offer = (context := json.loads(record)).pop("available", None)
    return lines.line_start(context, ()), offer


def known_of(terms: Terms, table: Any) -> dict[str, dict[str, float]] | None:
    """From a row for each arm."""
    known: dict[str, dict[str, float]] = {}
    for arm, row in zip(terms.problem.arms, table or (), strict=False):
        for name, amount in _amounts(terms, row, terms.resources).items():
            known.setdefault(name, {})[arm] = amount
    return known or None


def _waiting(
    books: Ledger, game: Game, old: Mapping[str, Any], number: int
) -> tuple[Entry, Context]:
    terms, arms = books.terms, books.terms.problem.arms
    arm, drawn = arms[old["arm"]], arms[old["arm"] if old["drawn"] is None else old["drawn"]]
    is_current, time = old["held"] is not None, books.now if old["time"] is None else old["time"]
    entry = Entry(
        number, old["ids"], time, 1 if is_current else EARLIER_EPOCH, arm, drawn, old["probability"]
    )
    entry.used = entry.taught = _amounts(terms, old["spent"], terms.resources)
    entry.charges = tuple(Charge(*pair) for pair in entry.used.items())
    entry.held = _amounts(terms, old["held"], set(terms.resources) - entry.used.keys())
    entry.known, entry.has_failed = known_of(terms, old["known"]), arm != drawn
    entry.sure = holds.sure_use(terms, arm, entry.known)
    entry.is_unreported = is_current and any(name not in entry.used for name in terms.predicted)
    line, entry.offer = line_and_offer(old["record"])
    entry.barred = [
        a for k in old["barred"] or () if (a := arms[k]) in (entry.offer or arms)
    ] or None
    entry.logged = None if line is None else ""
    for group, place in zip(game.groups, (old["groups"] or ()) if is_current else (), strict=False):
        entry.groups[group.limit.per] = terms.hashed(list(group.numbers)[place])
    return entry, Context(line and json.loads(old["record"]), line, old["context"].numpy())  # type: ignore[arg-type]


def _closed(books: Ledger, id: Any, old: Any, number: int) -> Entry:
    """Only what a retry has to repeat was kept, and that only with a store or the caller's id."""
    place, probability, ending = old
    arm = books.terms.problem.arms[place]
    entry = Entry(number, id, books.now, 1, arm, arm, probability, is_open=False, is_partial=True)
    entry.state = CANCELLED if ending == CANCELLED else REWARDED if ending else DEFAULTED
    if entry.state == REWARDED:
        reward, used, entry.arm = ending[0], ending[1] or {}, ending[2] or arm
        entry.charges = tuple(Charge(name, float(amount)) for name, amount in used.items())
        entry.used = {"reward": float(reward)} | {c.resource: c.amount for c in entry.charges}
    entry.taught = dict.fromkeys(books.terms.outcomes, 0.0) if ending != CANCELLED else {}
    return entry


def _count_groups(books: Ledger, group: GroupBooks, waiting: list[Entry], is_folded: bool) -> None:
    span, limit, records = books.span(None), group.limit, books.records
    held: dict[str, dict[str, Any]] = {}
    for entry in waiting:
        add_to(held.setdefault(entry.groups.get(limit.per, ""), {}), difference(entry.held, {}))
    for name, place in group.numbers.items():
        counter = books.counter(*(key := (span, limit.per, books.terms.hashed(name))))
        counter.rounds, counter.name, counter.is_folded = int(group.rounds[place]), name, is_folded
        counter.held = dict(held.get(key[2], {}))
        load = exact(float(limit.sign * group.loads[place]))
        counter.used[limit.resource] = subtract(load, counter.held.get(limit.resource, ZERO))
        records.put_counter(key, counter)
    books.counter(span).groups[limit.per] = int((group.rounds > 0).sum())


def _keep_what_was_said(books: Ledger, game: Game) -> None:
    running, said = verdicts.present(books, None), game.alarm.said
    was_said = [c for c in running.limits if any(t.startswith((c.name, str(c))) for t in said)]
    verdicts.judge_all(
        books,
        running._replace(limits=tuple(was_said)),
        verdicts.has_reached_horizon(books, running.span),
        True,
    )
    books.counter(running.span).said += [f"{c}: {s}" for c in was_said for s in (LOST, HELD, BLIND)]


def books_of(game: Game, content: Mapping[str, Any], clock: float) -> Memory:
    """`clock` is the time of those choices for which none was kept."""
    live, ledger, arms = content.get("live") or {}, game.budget.ledger, game.problem.arms
    calendar, waiting = live.get("calendar") or {}, live.get("waiting") or {"ids": []}
    now = live["now"] if math.isfinite(live.get("now", -math.inf)) else clock
    closed, is_folded = waiting.get("closed", ()), content["format_version"] < 5
    count = max(ledger.rounds, len(closed) + len(waiting["ids"]))
    terms = as_kept_by(_terms(game, live), game)
    terms = terms.changed(
        since={HOURS: (now - now % 3600, count)} if count else {},
        has_folded_names=is_folded and bool(game.groups),
    )
    records = Memory(terms)
    books, head = Ledger(records, now), records.head
    periods.set_periods(books)
    head.now, head.real, head.began = now, records.real, now
    head.first_at, head.choices, head.heard_at = calendar.get("since"), count, ledger.heard_at
    head.next_id, head.expired = waiting.get("next_id", 0), waiting.get("expired", 0)

    first = count - len(waiting["ids"])
    for number, (id_, old) in enumerate(closed, first - len(closed)):
        records.put_entry(_closed(books, id_, old, number))
    fields = "ids context arm probability held record spent barred groups known time drawn".split()  # noqa: SIM905
    entries = []
    for row in range(len(waiting["ids"])):
        old = {name: waiting[name][row] if name in waiting else None for name in fields}
        entry, context = _waiting(books, game, old, first + row)
        records.put_entry(entry)
        records.put_context(entry, context)
        entries.append(entry)
    head.open = head.waiting = len(entries)
    head.awaited = dict(Tally(entry.arm for entry in entries))
    head.unreported = dict(Tally(entry.arm for entry in entries if entry.is_unreported))
    head.debuts = {arms[arm]: at for arm, at in ledger.debuts.items()} | {
        arm: 0 for arm in head.unreported if arms.index(arm) not in ledger.debuts
    }

    used, held = (
        _amounts(terms, ledger.totals, terms.outcomes),
        _amounts(terms, ledger.held, terms.resources),
    )
    reports = dict(zip(terms.outcomes, ledger.reports, strict=True))
    main = Counter(ledger.rounds, difference(used, {}), difference(held, {}), reports)
    records.put_counter((books.span(None), "", ""), main)
    for hour, requests in calendar.get("counts", {}).items():
        records.put_counter((Span("hour", 0, hour), "", ""), Counter(requests))
    for group in game.groups:
        _count_groups(books, group, entries, is_folded)
    for column, name in enumerate(terms.outcomes):
        for arm, most in zip(arms, ledger.most_used[:, column].tolist(), strict=True):
            is_declared = name in terms.guarded or terms.outcomes[name].prices
            if is_declared and most > holds.declared_most(terms, name, arm):
                head.excess.setdefault(name, {})[arm] = [[most, -1]]
    _keep_what_was_said(books, game)
    return records
