"""Judging counters against limits. An alert is marked on its counter, so it comes only once."""

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cbwlc_torch.budgets.alarm import HELD, miss_in_words
from cbwlc_torch.budgets.states import BROKEN, EXHAUSTED, ROUNDING, is_past
from cbwlc_torch.core.limits import CANDIDATE, GroupLimit, Limit, group_name
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Closed, Counter, Key, Notice, Span
from cbwlc_torch.live.books.sums import committed
from cbwlc_torch.live.books.terms import Scope

NEAREST = 8
GROUPS_AT_ONCE = 50  # that one transaction judges
WHOSE = "\0"  # stands in a message for the group
FORGOTTEN = "#"  # before the hash of a group whose name is gone


class Position(NamedTuple):
    """One counter under one limit, in totals. `load` counts what is `held`."""

    limit: Limit
    bound: float  # as stated, for the counter's group
    rounds: int
    load: float
    held: float

    @classmethod
    def of(
        cls, books: Ledger, limit: Limit, key: Key, counter: Counter, share: float
    ) -> "Position":
        bound = books.terms.bound_for(limit, key[2]) * (1 if limit.is_mean else share)
        held = float(counter.held.get(limit.resource, 0))
        load = float(counter.used.get(limit.resource, 0)) + held
        if load > bound >= float(committed(counter, limit.resource)):
            load = bound  # it was the floats' sum that passed it
        return cls(limit, bound, counter.rounds, load, held)

    @property
    def allowance(self) -> float:
        is_free = math.isinf(self.bound)
        return self.bound * self.rounds if self.limit.is_mean and not is_free else self.bound

    @property
    def miss(self) -> str | None:
        """`BROKEN`; or `HELD`, if the reported use alone keeps the limit."""
        if not is_past(self.limit, self.load, self.allowance):
            return None
        return BROKEN if is_past(self.limit, self.load - self.held, self.allowance) else HELD

    def figures(self) -> dict[str, Any]:
        """In the bound's own terms. A group without a bound has None."""
        used = self.load / max(self.rounds, 1) if self.limit.is_mean else self.load
        if math.isinf(self.bound):
            return {"bound": None, "used": used, "left": None}
        return {"bound": self.bound, "used": used, "left": self.bound - used}


def present(books: Ledger, period: str | None) -> Closed:
    """The span that is running, as it would be if it ended now."""
    terms, span = books.terms, books.span(period)
    problem, share = terms.problem, 1.0
    if problem.budget_rounds and not span.period:
        share = max(problem.horizon, books.counter(span).rounds) / problem.budget_rounds
    limits = tuple(limit for limit in problem.every_limit if limit.period == period)
    return Closed(
        span,
        max(span.start, books.head.began if span.epoch > 1 or not span.period else 0),
        limits,
        share,
    )


def described(limit: Limit, span: Span) -> dict[str, Any]:
    """The keys that `status`, `history` and alerts have for a limit."""
    facts = {"resource": limit.source, "kind": limit.stated_kind, "period": span.period or None}
    threshold = {"threshold": limit.tail[1]} if limit.tail else {}
    return facts | {"per": getattr(limit, "per", None)} | threshold


def name_of(group: str, counter: Counter) -> str:
    return FORGOTTEN + group if counter.name is None else counter.name


def alert(
    books: Ledger,
    key: Key,
    counter: Counter,
    position: Position,
    event: str,
    message: str,
    **more: Any,
) -> Notice:
    span, per, group = key
    facts = {"event": event, "group": name_of(group, counter) if per else None}
    facts |= described(position.limit, span) | position.figures() | more
    named = message.replace(WHOSE, group_name(name_of(group, counter)))
    return Notice(
        message.replace(WHOSE, f"one {per}"),
        facts | {"start": span.start or books.head.began, "time": books.now, "message": named},
    )


def _mark(books: Ledger, key: Key, counter: Counter, topic: str) -> bool:
    """Whether this is the first time."""
    if is_new := topic not in counter.said:
        counter.said.append(topic)
        books.records.put_counter(key, counter)
    return is_new


def _say_miss(books: Ledger, key: Key, counter: Counter, position: Position, stage: str) -> None:
    limit, (span, per, _) = position.limit, key
    if not _mark(books, key, counter, topic := f"{limit}: {stage}"):
        return
    where = " in a period that has ended" * (span != books.span(limit.period))
    if not per:
        figures = f"{counter.rounds:,}", position.load, position.allowance, position.held
        message = miss_in_words(limit, f"is broken{where}", *figures)
        books.notices.append(alert(books, key, counter, position, stage, message))
        return
    is_news, overall, shown = _is_news(books, key, topic), books.counter(span), position.figures()
    count = overall.broken[topic]
    message = (
        f"The limit '{limit}' is broken in {count:,} of {max(overall.groups.get(per, 0), count):,} "
        f"groups"
        f"{where}: {WHOSE} has used {shown['used']:.6g}, and the "
        f"bound comes to {shown['bound']:.6g}."
        + " That counts choices that await feedback."
        * (stage == HELD)
    )
    notice = alert(books, key, counter, position, stage, message)
    books.notices.append(notice._replace(warns=is_news))


def has_refused(counter: Counter, cap: Limit) -> bool:
    """Whether the cap has refused a choice, and since then has neither taken one nor gained
    room."""
    rounds, load = counter.refused.get(cap.name, (None, 0))
    return rounds == counter.rounds and float(committed(counter, cap.resource)) >= load


def say_once_a_period(books: Ledger, limit: Limit, key: Key, event: str, what: str) -> None:
    if _mark(books, key, counter := books.counter(*key), f"{limit}: {event}"):
        position = Position.of(books, limit, key, counter, present(books, limit.period).share)
        message = f"The limit '{limit}'{f' for {WHOSE}' * bool(key[1])} {what}"
        notice = alert(books, key, counter, position, event, message, held=position.held)
        books.notices.append(notice._replace(warns=_is_news(books, key, f"{limit}: {event}")))


def _is_news(books: Ledger, key: Key, topic: str) -> bool:
    """`on_alert` hears of every group, but warnings come only as their number doubles."""
    if not key[1]:
        return True
    overall = books.counter(key[0])
    count = overall.broken[topic] = overall.broken.get(topic, 0) + 1
    books.records.put_counter((key[0], "", ""), overall)
    return count.bit_count() == 1


def _say_shares(books: Ledger, key: Key, counter: Counter, position: Position, load: float) -> None:
    limit = position.limit
    for share in books.terms.alert_at:
        is_reached = load > 0 and load >= share * position.bound * (1 - ROUNDING)
        if is_reached and _mark(books, key, counter, f"{limit}: {share}"):
            whose = f" by {WHOSE}" * bool(key[1])
            message = (
                f"{share:.0%} of '{limit}' is used{whose}: {load:.6g} of {position.bound:.6g}."
            )
            books.notices.append(
                alert(books, key, counter, position, "share", message, share=share)
            )


def judge(books: Ledger, key: Key, counter: Counter, period: Closed, is_over: bool) -> None:
    """Before its period is over, only a cap on the total of a use that is never negative can be."""
    for limit in period.limits:
        if getattr(limit, "per", "") != key[1]:
            continue
        is_total_cap = limit.sign > 0 and not limit.is_mean
        if not (is_over or is_total_cap):
            continue
        outcome = books.terms.outcomes[limit.resource]
        position = Position.of(books, limit, key, counter, period.share)
        if is_total_cap and books.terms.alert_at:  # a prediction is no reason to alert
            _say_shares(
                books, key, counter, position, position.load - position.held * (not outcome.prices)
            )
        stage = position.miss
        if stage != BROKEN and counter.said and (topic := f"{limit}: {BROKEN}") in counter.said:
            if is_total_cap:  # it was corrected, so a new break is news
                counter.said.remove(topic)
                books.records.put_counter(key, counter)
        elif stage and (
            is_over or ((outcome.low or 0) >= 0 and (stage == BROKEN or outcome.prices))
        ):
            _say_miss(books, key, counter, position, stage)


def has_reached_horizon(books: Ledger, span: Span) -> bool:
    return not span.period and books.counter(span).rounds >= books.terms.problem.horizon


def _is_quiet(books: Ledger, limits: Sequence[Limit], key: Key, counter: Counter) -> bool:
    """A quick test that a running period's counter is far from any alert, as most are."""
    terms = books.terms
    if counter.said or terms.problem.budget_rounds or has_reached_horizon(books, key[0]):
        return False
    first = terms.alert_at[0] if terms.alert_at else 1
    return all(
        limit.is_mean
        or limit.sign < 0
        or float(committed(counter, limit.resource))
        < 0.999 * first * terms.bound_for(limit, key[2])
        for limit in limits
    )


def _note_if_near(books: Ledger, limits: Sequence[Limit], key: Key, counter: Counter) -> None:
    """Keep the groups that have spent the most of their caps, so that none need be looked for."""
    overall = books.counter(key[0])
    for cap in (limit for limit in limits if limit.sign > 0 and not limit.is_mean):
        share = float(counter.used.get(cap.resource, 0)) / (
            books.terms.bound_for(cap, key[2]) or 1e-30
        )
        near = overall.nearest.setdefault(cap.name, {})
        is_in = key[2] in near or len(near) < NEAREST or share > min(near.values())
        if is_in and near.get(key[2], 0) != share:
            near[key[2]] = share
            if len(near) > NEAREST:
                del near[min(near, key=near.__getitem__)]
            books.records.put_counter((key[0], "", ""), overall)


def is_used_up(position: Position) -> bool:
    """Of a campaign, which is passed over without a refusal: too little is left for a round."""
    left = position.allowance - position.load
    return left < position.load / max(position.rounds, 1) and left <= position.allowance / 10


def _say_used_up(books: Ledger, limits: Sequence[Limit], key: Key, counter: Counter) -> None:
    for cap in filter(books.terms.problem.is_by_candidate, limits):
        at = Position.of(books, cap, key, counter, 1.0)
        if cap in books.terms.hard and key[0] == books.span(cap.period) and is_used_up(at):
            figures = f"{at.load - at.held:.6g} is spent, and {at.held:.6g} is only held."
            say_once_a_period(books, cap, key, EXHAUSTED, f"is all but used up: {figures}")


def judge_posted(books: Ledger, keys: Mapping[Scope, Key], counters: Sequence[Counter]) -> None:
    """Each under the limits of its own period, which may have ended."""
    for (scope, key), counter in zip(keys.items(), counters, strict=True):
        if not (limits := books.terms.scopes[scope]):
            continue
        if key[1]:
            _note_if_near(books, limits, key, counter)
            _say_used_up(books, limits, key, counter)
        if key[0] == books.span(scope[0]) and _is_quiet(books, limits, key, counter):
            continue
        if (running := present(books, scope[0])).span == key[0]:
            judge(books, key, counter, running, has_reached_horizon(books, key[0]))
        else:
            for closed in books.records.closed(key[0]):
                judge(books, key, counter, closed, is_over=True)


def judge_all(books: Ledger, period: Closed, is_over: bool, has_new_bounds: bool = False) -> None:
    """Every counter of a span, though of many groups only the first for now.

    A group's cap on a total was judged as the group spent.
    """
    if not (overall := books.counter(span := period.span)).rounds:
        return
    judge(books, (span, "", ""), overall, period, is_over)
    open_questions = {
        getattr(limit, "per", "")
        for limit in period.limits
        if has_new_bounds
        or limit.is_mean
        or limit.sign < 0
        or (books.terms.outcomes[limit.resource].low or 0) < 0
        or overall.held.get(limit.resource)
    }
    for per in sorted(open_questions - {""}):
        if last := _judge_groups(books, period, per, "", is_over):
            books.head.judging.append([*span, per, last, is_over])


def groups_of(books: Ledger, period: Closed, per: str, after: str, most: int) -> dict[str, Counter]:
    """By hash, in order, with those that were promised something and never chosen."""
    found = books.records.groups(period.span, per, after, most)
    for limit in (c for c in period.limits if isinstance(c, GroupLimit) and c.per == per):
        first = bisect.bisect(owed := books.terms.promised(limit), after, key=lambda pair: pair[0])
        found = {group: Counter(name=name) for group, name in owed[first : first + most]} | found
    return {group: found[group] for group in sorted(found)[:most]}


def _judge_groups(books: Ledger, period: Closed, per: str, after: str, is_over: bool) -> str | None:
    """Some of those `after` that hash. Returns the last, if more may follow."""
    groups = groups_of(books, period, per, after, GROUPS_AT_ONCE)
    has_promises = any(map(books.terms.is_promise, period.limits))
    for group, counter in groups.items():
        if counter.rounds or (has_promises and per.startswith(CANDIDATE)):
            judge(books, (period.span, per, group), counter, period, is_over)
    return max(groups) if len(groups) == GROUPS_AT_ONCE else None


def go_on_judging(books: Ledger) -> None:
    """One more slice of the groups that `judge_all` has left."""
    *place, per, after, is_over = job = books.head.judging.pop(0)
    running = (present(books, period) for period in books.terms.paced)
    periods = [p for p in running if p.span == Span(*place)] or books.records.closed(Span(*place))
    if periods and (last := _judge_groups(books, periods[0], per, after, is_over)):
        books.head.judging.append([*job[:4], last, is_over])


def announce(books: Ledger, limit: Limit, event: str, message: str) -> None:
    """What the learner foresees of a limit over all rounds."""
    if limit in books.terms.problem.limits:
        running = present(books, limit.period)
        key, counter = (running.span, "", ""), books.counter(running.span)
        if _mark(books, key, counter, f"{limit}: {event}"):
            position = Position.of(books, limit, key, counter, running.share)
            books.notices.append(alert(books, key, counter, position, event, message))


def say_reverted(remedy: str, books: Ledger) -> None:
    message = f"The model has turned to NaN or infinity, and {remedy}. The books stay."
    facts = {"event": "reverted", "time": books.now, "message": message}
    books.notices.append(Notice(message, facts))
