"""The books as `Bandit` states them. Long lists are read in slices, between others' turns."""

import functools
import heapq
import math
from collections.abc import Callable
from typing import Any

from cbwlc_torch.budgets.alarm import LOST
from cbwlc_torch.budgets.balance import Window
from cbwlc_torch.budgets.groups import rounds_to_come
from cbwlc_torch.budgets.states import AT_RISK, BROKEN, ON_COURSE, ROUNDING, state_of
from cbwlc_torch.core.limits import CANDIDATE, GroupLimit, Limit
from cbwlc_torch.live.books import choices, outages, periods, shadow, trial, verdicts
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Closed, Counter, Id
from cbwlc_torch.live.books.sums import committed
from cbwlc_torch.live.books.terms import scope_of
from cbwlc_torch.live.books.verdicts import Position

Read = Callable[[Callable[[Ledger], Any]], Any]  # makes a call on the books, in a turn of its own
Group = tuple[str, Counter, Position, bool]  # with its name, and whether it is being refused
GROUPS_AT_ONCE = 200
FEWEST_ROUNDS = 30  # before a forecast puts a limit at risk


def _severity(group: Group) -> tuple[bool, bool, float]:
    """How near its bound a group is, or how far past it, as a share of that bound."""
    figures = group[2].figures()
    if figures["bound"] is None:
        return False, False, -math.inf
    share = float(-group[2].limit.sign * figures["left"] / (abs(figures["bound"]) or 1e-300))
    return share > 0, group[3], share


def _is_refusing(books: Ledger, counter: Counter, position: Position) -> bool:
    terms, limit = books.terms, position.limit
    if limit not in terms.hard:
        return False
    if terms.problem.is_by_candidate(limit):  # it is passed over, and no refusal is on record
        return verdicts.is_used_up(position)
    most = terms.problem.declared_most[:, terms.columns[limit.resource]]
    need, left = (
        min(most[terms.places[arm]] for arm in terms.arms),
        position.allowance - position.load,
    )
    has_refused = verdicts.has_refused(counter, limit)
    if need == math.inf or books.head.has_own_most or limit.is_mean:  # the next need is unknown
        return has_refused
    return bool(left < need * (1 - ROUNDING))


def _outlook(
    books: Ledger, counter: Counter, at: Position, to_come: float | None
) -> dict[str, Any]:
    """With its `state`. The `forecast` carries the reported mean on over the rounds `to_come`."""
    limit, figures, name = at.limit, at.figures(), at.limit.resource
    held, used = at.held / (max(at.rounds, 1) if limit.is_mean else 1), figures["used"]
    if to_come is None:
        state = state_of(limit, used, at.bound)
        more = books.unforeseen(counter, name) / (max(at.rounds, 1) if limit.is_mean else 1)
        return figures | {"held": held, "forecast": used + more, "state": state}
    is_listed = any(own.name == name and own.prices for own in books.terms.problem.outcomes)
    reports = 0 if is_listed else counter.reports.get(name, 0)  # a listed price needs no report
    mean = (at.load - at.held) / reports if reports else at.load / max(at.rounds, 1)
    forecast = mean * (1 if limit.is_mean else at.rounds + to_come)
    seen = books.counter(books.span(limit.period)) if books.terms.is_promise(limit) else counter
    is_judged = seen.rounds >= FEWEST_ROUNDS and math.isfinite(at.bound)
    is_refusing = _is_refusing(books, counter, at)
    state = state_of(limit, used, at.bound, held, forecast if is_judged else at.bound, is_refusing)
    if limit in books.terms.hard:
        forecast = min(forecast, max(at.bound, used - held))
    is_lost = state == ON_COURSE and f"{limit}: {LOST}" in counter.said
    return figures | {"held": held, "forecast": forecast, "state": AT_RISK if is_lost else state}


def _to_come(books: Ledger, group: Group, groups: int, window: Window) -> float:
    """A group's rounds. A campaign's end where its hard caps do, at its mean expected use."""
    name, counter, at, _ = group
    terms, rounds = books.terms, float(rounds_to_come(at.rounds, groups, window)[0] - 1)
    for cap in terms.hard if terms.is_promise(at.limit) else ():
        use = float(committed(counter, cap.resource) - counter.spare.get(cap.resource, 0))
        if isinstance(cap, GroupLimit) and scope_of(cap) == scope_of(at.limit) and use > 0:
            rounds = min(rounds, max(0.0, cap.bound_for(name) / use - 1) * at.rounds)
    return rounds


def _as_groups(
    books: Ledger, limit: GroupLimit, period: Closed, counters: dict[str, Counter]
) -> dict[str, Group]:
    found = {}
    for group, counter in counters.items():
        at = Position.of(books, limit, (period.span, limit.per, group), counter, period.share)
        is_refused = bool(counter.refused) and _is_refusing(books, counter, at)
        found[group] = verdicts.name_of(group, counter), counter, at, is_refused
    return found


def _some_groups(limit: GroupLimit, period: Closed, after: str, books: Ledger) -> dict[str, Group]:
    return _as_groups(
        books, limit, period, verdicts.groups_of(books, period, limit.per, after, GROUPS_AT_ONCE)
    )


def _counts(group: Group) -> bool:
    """Whether it has had a round, or is owed something all the same."""
    at = group[2]
    is_owed = at.limit.sign < 0 < at.bound and getattr(at.limit, "per", "").startswith(CANDIDATE)
    return bool(at.rounds or (is_owed and not at.limit.is_mean))


def _all_groups(read: Read, limit: GroupLimit, period: Closed) -> tuple[list[Group], int, int]:
    """With how many there are, and how many break the limit."""
    seen, after = list[Group](), ""
    while some := read(functools.partial(_some_groups, limit, period, after)):
        seen += [group for group in some.values() if _counts(group)]
        after = max(some)
    return seen, len(seen), sum(bool(position.miss) for _, _, position, _ in seen)


def _few_groups(limit: GroupLimit, period: Closed, books: Ledger) -> tuple[list[Group], int, int]:
    """The same from the first slice, and those that are nearest their caps."""
    overall = books.counter(period.span)
    near = {
        g: books.counter(period.span, limit.per, g) for g in overall.nearest.get(limit.name, ())
    }
    found = _some_groups(limit, period, "", books) | _as_groups(books, limit, period, near)
    seen = [group for group in found.values() if _counts(group)]
    count, broken = overall.groups.get(limit.per, 0), sum(bool(group[2].miss) for group in seen)
    alerted = overall.broken.get(f"{limit}: {BROKEN}", 0) if count > len(seen) else 0
    return seen, max(count, len(seen)), max(broken, alerted)


def _by_group(
    read: Read, limit: GroupLimit, period: Closed, window: Window | None, is_brief: bool
) -> dict[str, Any]:
    """The figures are of the group that is worst off."""
    few = functools.partial(_few_groups, limit, period)
    seen, count, broken = read(few) if is_brief else _all_groups(read, limit, period)
    if window and read(lambda books: books.terms.is_promise(limit)):
        broken = 0  # there is still time
    share = 1 if limit.is_mean else period.share
    nobody = None, Counter(), Position(limit, limit.least_bound * share, 0, 0.0, 0.0), False
    worst = heapq.nlargest(verdicts.NEAREST if is_brief else 1, seen, key=_severity)

    def outlooks(books: Ledger) -> list[dict[str, Any]]:
        return [
            _outlook(books, group[1], group[2], window and _to_come(books, group, count, window))
            | {"group": group[0]}
            for group in worst or [nobody]
        ]

    found: list[dict[str, Any]] = read(outlooks)
    facts = found[0] | {"groups": count, "groups_broken": broken}
    if is_brief:
        return facts | {"nearest": found[: len(worst)]}
    positions = {name: Position(limit, bound * share, 0, 0.0, 0.0) for name, bound in limit.named}
    positions |= {name: position for name, _, position, _ in seen}
    return facts | {"by_group": {name: position.figures() for name, position in positions.items()}}


def standing(
    read: Read, limit: Limit, period: Closed, window: Window | None, is_brief: bool = False
) -> dict[str, Any]:
    """Of a limit in a `period`, which is over if it has no `window`.

    If it `is_brief`, it has the `nearest` groups in place of them all.
    """
    facts = verdicts.described(limit, period.span)
    if isinstance(limit, GroupLimit):
        return facts | _by_group(read, limit, period, window, is_brief)

    def overall(books: Ledger) -> dict[str, Any]:
        counter = books.counter(period.span)
        position = Position.of(books, limit, (period.span, "", ""), counter, period.share)
        to_come = window and max(0.0, window.horizon - window.rounds)
        return facts | _outlook(books, counter, position, to_come)

    return read(overall)  # type: ignore[no-any-return]


def status(books: Ledger) -> dict[str, Any]:
    """All but the limits, the prices, and a calendar's forecast of the horizon."""
    head, terms, main = books.head, books.terms, books.counter(books.span(None))
    found = {
        "rounds": main.rounds,
        "horizon": terms.problem.horizon,
        "waiting": head.waiting,
        "expired": head.expired,
        "mean_reward": float(main.used.get("reward", 0)) / max(main.reports.get("reward", 0), 1),
        "used": {name: float(main.used.get(name, 0)) for name in terms.resources},
        "held": {name: float(main.held.get(name, 0)) + 0.0 for name in terms.resources},
        "resting": list(outages.resting(head)),
        "holdout": terms.holdout,
        "gain": trial.gain(books),
        "shadow": shadow.statement(books),
    }
    if terms.period:
        found["period"] = dict(zip(("start", "end"), head.periods[terms.period], strict=True))
    return found


def history(read: Read) -> list[dict[str, Any]]:
    """A period without a choice is left out."""
    found, closed = [], read(lambda books: books.records.closed())
    for period in sorted(closed, key=lambda c: (c.began, c.span.epoch, c.span)):
        for limit in period.limits if read(lambda b: b.counter(period.span).rounds) else ():  # noqa: B023
            facts = standing(read, limit, period, None)
            found.append(facts | {"start": period.began, "kept": facts["state"] == "kept"})
    return found


def waiting(read: Read, older_than: float) -> list[Id]:
    """The choices whose use is not all reported, oldest first."""

    def some(first: int, books: Ledger) -> list[Id]:
        return [
            entry.id
            for entry in books.records.unsettled(first, first + periods.SCANNED, periods.SCANNED)
            if entry.id is not None
            and entry.time <= books.now - older_than
            and any(
                name in entry.held or name not in entry.used
                for name in books.terms.resources_of(entry.number)
            )
        ]

    firsts = range(0, read(lambda books: books.head.choices), periods.SCANNED)
    return [id_ for first in firsts for id_ in read(functools.partial(some, first))]


def decision(books: Ledger, id: Id) -> dict[str, Any]:
    entry, resources = choices.find(books, id), books.terms.resources
    context = books.records.contexts([entry.number]).get(entry.number)
    return {
        "id": entry.id,
        "time": entry.time,
        "arm": entry.candidate or entry.arm,
        "drawn": entry.candidate or entry.drawn,
        "probability": entry.probability,
        "is_control": entry.is_control,
        "suggested": entry.suggested or entry.candidate or entry.drawn,
        "state": entry.state,
        "reward": entry.used.get("reward"),
        "used": {name: entry.used[name] for name in resources if name in entry.used},
        "held": {name: entry.held[name] for name in resources if name in entry.held},
        "charges": [charge._asdict() for charge in entry.charges],
        "barred": list(entry.barred or ()),
        "context": dict(context.values) if context and context.values is not None else None,
    }
