"""A choice's life: it is entered with a hold, and its use and its reward come when they come.

Each function checks all that it is given before it changes anything.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.names import arm_name, find_arm
from cbwlc_torch.errors import CbwlcError, number, unknown
from cbwlc_torch.live.books import holds, lines, outages, sessions, shadow, trial, verdicts
from cbwlc_torch.live.books.ledger import NOTHING, Ledger, share_of
from cbwlc_torch.live.books.records import (
    CANCELLED,
    DEFAULTED,
    EXPIRED,
    FAILED,
    LOG,
    REWARDED,
    UNJUDGED,
    UNWRITTEN,
    WAITING,
    Amounts,
    ByArm,
    Charge,
    Entry,
    Id,
    Lesson,
    Notice,
)
from cbwlc_torch.live.books.sums import add, add_count, exact
from cbwlc_torch.live.books.terms import MAIN, MAX_WAITING
from cbwlc_torch.tables.encoding.columns import level

LARGEST_AMOUNT = 1e30  # the models' float32 has little room beyond it
EXPIRED_AT_ONCE = 200


class UnknownChoice(CbwlcError):
    """The books have no choice with that id."""


class Control(NamedTuple):
    """What today's system would play, and the random number that decides whether it does."""

    arm: str
    probability: float  # that the bandit would have drawn it
    predicted: Amounts
    coin: float
    own: "Draft | None" = None  # with candidates, the choice as it is if the control gets it


class Draft(NamedTuple):
    """An arm that has been drawn, and is not yet on the books. `context` is as they packed it."""

    id: Id | None
    arm: str
    probability: float
    predicted: Amounts
    groups: Mapping[str, str]  # names, by `per`
    known: ByArm | None
    offer: list[str] | None
    barred: list[str] | None
    context: Any
    log: str | None  # the table for its line
    control: Control | None = None
    candidate: str | None = None
    most: ByArm | None = None
    session: str | None = None
    kept_to: str | None = None  # the session's arm, as it was when this was drawn


def answered(books: Ledger, id: Id | None) -> Entry | None:
    """The choice that a repeated `id` gets. One that was given up holds nothing, so is not it."""
    if id is None or (entry := books.records.entry(id)) is None:
        return None
    if entry.is_automatic:
        raise CbwlcError(
            f"The id {id} was given to a choice that came without one, so this would get another "
            "request's answer. Give your own ids as strings, or give one in every call."
        )
    is_abandoned = entry.has_lapsed and not entry.used
    return None if is_abandoned or entry.state in (CANCELLED, FAILED) else entry


def group_for(books: Ledger, per: str, name: str) -> tuple[str, str]:
    """The name that a group is counted under, and its hash."""
    terms = books.terms
    for period, own in terms.scopes if terms.has_folded_names else ():
        if (
            own == per
            and books.counter(books.span(period), per, terms.hashed(level(name))).is_folded
        ):
            name = level(name)
    return name, terms.hashed(name)


def as_entry(books: Ledger, draft: Draft, id_: Id | None = None) -> tuple[Entry, dict[str, str]]:
    """With what it would hold, and its groups' names by `per`. It is not on the books yet."""
    head, arm = books.head, draft.arm
    groups = {per: group_for(books, per, name) for per, name in draft.groups.items()}
    entry = Entry(head.choices, id_, books.now, head.epoch, arm, arm, draft.probability)
    entry.groups = {per: group for per, (_, group) in groups.items()}
    entry.known, entry.offer, entry.barred = draft.known, draft.offer, draft.barred
    entry.candidate, entry.most, entry.is_automatic = draft.candidate, draft.most, draft.id is None
    entry.sure, entry.log = holds.sure_use(books.terms, arm, draft.known), draft.log
    entry.logged = "" if draft.log else None
    holds.hold(books, entry, draft.predicted)
    return entry, {per: name for per, (name, _) in groups.items()}


def for_the_control(draft: Draft, control: Control) -> Draft:
    """The choice as it is if the control gets it."""
    own = control.own or draft._replace(arm=control.arm)
    return own._replace(probability=control.probability, predicted=control.predicted)


def _with_the_controls_chance(
    books: Ledger, draft: Draft, entry: Entry, names: dict[str, str]
) -> tuple[Draft, Entry, dict[str, str]]:
    """Unless its arm would pass a hard cap. That is settled before the coin is looked at, so the
    rounds that are compared are alike on both sides."""
    assert draft.control
    terms, share, name = books.terms, books.terms.holdout, draft.control.arm
    other = for_the_control(draft, draft.control)
    own, own_names = as_entry(books, other, entry.id)
    if passed := [c for c in terms.hard if holds.passes(books, c, books.keys(own), own.held)]:
        books.say_once(
            "control barred",
            f"The control's arm {name!r} does not fit in what is left of '{passed[0]}'. In such "
            "rounds the bandit chooses, and they do not count toward the gain.",
        )
        return draft, entry, names
    if draft.control.coin < share:
        is_known = draft.arm in books.head.rewards  # else its use is a mere guess
        predicted = {n: a for n, a in draft.predicted.items() if is_known and n in terms.resources}
        own.suggested, own.would_use = entry.candidate or entry.arm, predicted | entry.sure
        draft, entry, names, own.is_control = other, own, own_names, True
    entry.holdout = share
    entry.barred = [barred for barred in entry.barred or () if barred != name] or None
    is_controls = (entry.candidate or entry.arm) == name
    entry.probability = (1 - share) * entry.probability + share * is_controls
    return draft, entry, names


def _automatic_id(books: Ledger) -> tuple[int, int]:
    """With the count for the next. Where callers give numbers too, it keeps out of their way."""
    count = books.head.next_id
    if not books.head.has_own_numbers:
        return count, count + 1
    while books.records.entry(-1 - count):
        count += 1
    return -1 - count, count + 1


def enter(books: Ledger, draft: Draft, caps: Iterable[Limit]) -> Entry | Limit:
    """Put a choice on the books, or return the first of `caps` that it would pass."""
    head, terms = books.head, books.terms
    id_, next_id = _automatic_id(books) if draft.id is None else (draft.id, head.next_id)
    entry, names = as_entry(books, draft, id_)
    keys = books.keys(entry)
    for limit in caps:
        if holds.passes(books, limit, keys, entry.held):
            return limit
    if draft.control and terms.holdout:
        draft, entry, names = _with_the_controls_chance(books, draft, entry, names)
        keys = books.keys(entry)
    arm = entry.arm

    if draft.id is not None and (earlier := books.records.entry(id_)):
        if earlier.state == WAITING:
            settle(books, earlier, CANCELLED)
        earlier.id = None
        books.records.put_entry(earlier, id_)
    if terms.hard:
        head.needed = holds.least_needed(books, entry)
    head.has_own_most |= bool(draft.most or draft.known)
    if draft.session is not None:
        sessions.join(books, entry, draft.session)
    head.next_id, head.has_own_numbers = next_id, head.has_own_numbers or isinstance(draft.id, int)
    head.choices, head.open, head.waiting = head.choices + 1, head.open + 1, head.waiting + 1
    entry.turn, entry.is_unreported = head.turns.get(arm, 0), bool(terms.predicted)
    head.turns[arm] = entry.turn + 1
    head.debuts.setdefault(arm, entry.number)
    add_count(head.awaited, arm, 1)
    add_count(head.unreported, arm, entry.is_unreported)
    head.now, head.real = books.now, books.records.real
    head.first_at = books.now if head.first_at is None else head.first_at
    head.due = min(head.due, books.now + min(terms.wait or terms.hold_for, terms.hold_for))
    outages.note_choice(books, arm)
    books.count_arm("control" if entry.is_control else "chosen", arm)

    counters = books.post(keys, NOTHING, share := share_of(entry), names)
    sessions.post(books, entry, NOTHING, share)
    shadow.post(books, entry, NOTHING, share, {})
    trial.check_feedback(books)
    books.records.put_entry(entry)
    if draft.context is not None:
        books.records.put_context(entry, draft.context)
    verdicts.judge_posted(books, keys, counters)
    if not terms.period:
        _mind_the_horizon(books, counters[list(keys).index(MAIN)].rounds)
    if head.open > terms.max_waiting:
        _expire(books)
    return entry


def _mind_the_horizon(books: Ledger, rounds: int) -> None:
    if rounds == (horizon := books.terms.problem.horizon):
        verdicts.judge_all(books, verdicts.present(books, None), is_over=True)
    elif rounds == horizon + 1:
        books.say_once(
            f"horizon {horizon}",
            f"The horizon of {horizon:,} choices has passed. Limits on totals stay as they are, "
            "and limits on means go on. Call new_period for a new budget.",
        )


def _expire(books: Ledger) -> None:
    """Their holds stay, and their costs and rewards can still come."""
    head, most = books.head, books.terms.max_waiting
    if not head.expired:
        message = (
            f"More than max_waiting={most:,} choices await feedback. The oldest now expire, and "
            "stay counted at what they hold. Their feedback is still taken."
        )
        books.notices.append(Notice(message))
    for entry in books.records.open_entries(min(head.open - most, EXPIRED_AT_ONCE)):
        head.expired += 1
        settle(books, entry, EXPIRED if entry.state == WAITING else entry.state, gives_up=True)


def _totals(books: Ledger, charges: tuple[Charge, ...], reward: float | None) -> Amounts:
    amounts: dict[str, list[float]] = {} if reward is None else {"reward": [reward]}
    for charge in charges:
        if charge.counts:
            amounts.setdefault(charge.resource, []).append(charge.amount)
    totals = {
        name: own[0] if len(own) == 1 else float(functools.reduce(add, map(exact, own)))
        for name, own in amounts.items()
    }
    tails = books.terms.tails
    return totals | {name: float(totals[of] > above) for name, of, above in tails if of in totals}


def settle(
    books: Ledger,
    entry: Entry,
    state: str,
    charges: tuple[Charge, ...] | None = None,
    reward: float | None = None,
    arm: str | None = None,
    gives_up: bool = False,
    added: float | None = None,
) -> None:
    """Give a choice a new `state`, `charges`, `reward` or `arm`, and bring all else into line.

    `added` goes on top of the reward that it has.
    """
    head, terms, before = books.head, books.terms, share_of(entry)
    was_open, was_unreported, was_waiting = (
        entry.is_open,
        entry.is_unreported,
        entry.state == WAITING,
    )
    head.waiting += (state == WAITING) - was_waiting
    add_count(head.awaited, entry.arm, -was_waiting)
    add_count(head.unreported, entry.arm, -was_unreported)
    if arm is not None and arm != entry.arm:
        outages.note_failure(books, entry)
        entry.arm, entry.sure = arm, holds.sure_use(terms, arm, entry.known)
        holds.hold(books, entry, holds.expected_of(entry))
        head.debuts.setdefault(arm, head.choices)

    entry.state, entry.charges = state, entry.charges if charges is None else charges
    if reward is not None:
        head.judged_up_to = max(head.judged_up_to, entry.number + 1)
        count, total = head.rewards.get(entry.arm, (0, 0.0))
        head.rewards[entry.arm] = [count + 1, total + reward]
        entry.may_gain = head.has_later_rewards
    if added is not None:
        _add_reward(books, entry, added)
    if reward is not None or (state == UNJUDGED and was_waiting):
        charged = {charge.resource for charge in entry.charges}
        entry.charges += tuple(
            Charge(n, a, "presumed") for n, a in entry.sure.items() if n not in charged
        )
    used = entry.used = _totals(books, entry.charges, entry.used.get("reward", reward))
    is_void = state in (CANCELLED, FAILED)
    entry.held = {} if is_void else holds.still_held(books, entry, before.used)
    if state == UNJUDGED:
        entry.held.pop("reward", None)
    is_whole = all(n in used and n not in entry.held for n in terms.resources_of(entry.number))
    entry.is_open = was_open and not (gives_up or is_void) and (state == WAITING or not is_whole)
    entry.is_unreported = (
        was_unreported and not is_void and any(n not in used for n in terms.predicted)
    )
    head.open += entry.is_open - was_open
    add_count(head.awaited, entry.arm, state == WAITING)
    add_count(head.unreported, entry.arm, entry.is_unreported)
    if was_unreported and not (entry.is_unreported or is_void):
        head.heard_at = head.choices

    if not is_void:
        _teach(books, entry)
        if entry.logged is not None:
            _log(books, entry, has_changed=used != before.used)
    elif entry.logged and entry.log == LOG:
        books.records.drop_lines(LOG, [entry.number])
        entry.logged = ""
    counters = books.post(keys := books.keys(entry), before, after := share_of(entry))
    sessions.post(books, entry, before, after)
    if not entry.is_round:
        sessions.leave(books, entry)
    shadow.post(books, entry, before, after, entry.would_use)
    books.records.put_entry(entry)
    if state == CANCELLED and terms.retain is None and not entry.taught:
        books.records.erase_contexts({entry.number: None})
    verdicts.judge_posted(books, keys, counters)


def _add_reward(books: Ledger, entry: Entry, added: float) -> None:
    total = float(add(exact(entry.used["reward"]), exact(added)))
    entry.used = entry.used | {"reward": total}
    books.head.rewards.setdefault(entry.arm, [0, 0.0])[1] += added
    if "reward" in entry.taught and added:
        entry.taught = entry.taught | {"reward": total}
        if entry.session.get("is_scored") and (lead := sessions.lead_to_teach(books, entry)):
            _score(books, lead, entry, total, added)
        else:
            lesson = Lesson(entry.number, entry.arm, entry.taught, ["reward"], None, None, added)
            books.records.put_lesson(lesson)


def _score(
    books: Ledger, lead: Entry, entry: Entry, reward: float, added: float | None = None
) -> None:
    """Teach and log a later choice's `reward`, or what is `added` to it, with its `lead`."""
    outcomes = lead.taught | {"reward": reward}
    chance = lead.probability if added is None else None
    lesson = Lesson(lead.number, lead.arm, outcomes, ["reward"], chance, lead.barred, added)
    books.records.put_lesson(lesson)
    sessions.note_score(lead, entry, reward if added is None else added)
    if lead.logged is not None:
        _log(books, lead, has_changed=True)
    books.records.put_entry(lead)


def _teach(books: Ledger, entry: Entry) -> None:
    """The models learn each outcome once, as it stood when nothing more was held for it."""
    final = entry.used
    if entry.held:
        sources = {name: source for name, source, _ in books.terms.tails}
        final = {n: a for n, a in final.items() if sources.get(n, n) not in entry.held}
    if new := [name for name in final if name not in entry.taught]:
        entry.taught = final | entry.taught
        books.head.last_arm, chance = entry.arm, None if entry.has_failed else entry.probability
        lesson = Lesson(entry.number, entry.arm, entry.taught, new, chance, entry.barred)
        if "reward" in new and (lead := sessions.lead_to_teach(books, entry)):
            _score(books, lead, entry, final["reward"])
            lesson = lesson._replace(new=[name for name in new if name != "reward"])
        if lesson.new:
            books.records.put_lesson(lesson)


def _log(books: Ledger, entry: Entry, has_changed: bool) -> None:
    """A line in the store comes with the use, and follows the choice from then on.

    A line in a file cannot, so it waits for the reward too, unless time has run out. A fallback
    would bias the log.
    """
    records, number, terms = books.records, entry.number, books.terms
    table = (entry.log or books.log) if records.is_shared else UNWRITTEN
    if entry.logged and has_changed and table == LOG:
        for at, time, line in records.lines(LOG, number, 1):
            if at == number and entry.arm != entry.drawn:
                records.drop_lines(LOG, [number])
            elif at == number:
                records.put_line(LOG, (number, time, lines.restated(line, entry, terms)))
    outcomes = entry.outcomes
    is_judged = "reward" in outcomes
    is_over = not entry.is_open or entry.state in (DEFAULTED, UNJUDGED)
    has_use = bool(outcomes) and all(name in outcomes for name in terms.resources_of(number))
    is_ready = (is_over or entry.has_lapsed) if is_judged else has_use and (is_over or table == LOG)
    is_ready |= is_judged and has_use and "reward" not in entry.used  # its session has been judged
    has_news = has_changed or (entry.logged == UNJUDGED and is_judged)
    is_owed = entry.logged == "" or (bool(entry.logged) and has_news and table != LOG)
    if is_owed and is_ready and entry.arm == entry.drawn:
        entry.logged = REWARDED if is_judged else UNJUDGED
        is_wanted = records.is_shared or books.log == UNWRITTEN  # a saved one may have no log now
        if is_wanted and (start := records.line_start(number)) is not None:
            records.put_line(table, (number, entry.time, lines.line_for(start, entry, terms)))
            books.head.has_unwritten |= table == UNWRITTEN


def find(books: Ledger, id: Id) -> Entry:
    if entry := books.records.entry(id):
        return entry
    head, most = books.head, max(books.terms.max_waiting, MAX_WAITING)
    if not books.records.is_shared and head.choices - head.open > most:
        raise CbwlcError(
            f"Choice {id!r} is unknown, or has expired: without a store, only the last {most:,} "
            "closed choices are remembered."
        )
    if isinstance(id, int) and 0 <= id < head.next_id and books.terms.since.get(("hour", "")):
        raise CbwlcError(f"Choice {id!r} had its feedback already, or expired, before an upgrade.")
    raise UnknownChoice(f"Unknown choice id {id!r}: this bandit has made no such choice.")


def amounts_of(books: Ledger, used: Any) -> Amounts:
    """A caller's `used`, checked."""
    if used is None:
        return {}
    if not isinstance(used, Mapping):
        raise CbwlcError(f"`used` must be a dict of amounts by resource, not {used!r}.")
    amounts, names = {}, books.terms.resources
    for name, given in used.items():
        if name not in names:
            raise unknown("resource", name, names, "used")
        amount = number(f"used[{name!r}]", given, -LARGEST_AMOUNT, LARGEST_AMOUNT)
        amounts[names[names.index(name)]] = amount
    return amounts


def refuse_negative(books: Ledger, id: Id, used: Any, replaces: bool) -> None:
    """A refund may undo a choice's charges. More would make room under a hard cap for nothing."""
    amounts = amounts_of(books, used) if books.terms.hard else {}
    for name in (name for name in books.terms.guarded if amounts.get(name, 0) < 0):
        entry = find(books, id)
        is_retry = any((c.resource, c.amount) == (name, amounts[name]) for c in entry.charges)
        total = amounts[name] + (0 if replaces else entry.used.get(name, 0))
        if total < 0 <= (books.terms.outcomes[name].low or 0) and not is_retry:
            raise CbwlcError(
                f"This choice's use of {name!r} would come to {total:g}, under a hard cap. If use "
                "can be negative, say so in `ranges`."
            )


def _news(entry: Entry, amounts: Amounts, key: Id | None) -> Amounts:
    """Those of `amounts` that are no retry. Another amount under the same key is an error."""
    news = {}
    for name, amount in amounts.items():
        told = [
            c.amount
            for c in entry.charges
            if (c.resource, c.key) == (name, key) and c.how != "presumed"
        ]
        if told and amount not in told:
            raise CbwlcError(
                f"This choice's use of {name!r} was reported already, as {told[-1]:g}. Give a new "
                "`key` for a further charge, or use `correct`."
            )
        if not told and not (entry.is_partial and key is None):
            news[name] = amount
    return news


def _with_charges(entry: Entry, news: Amounts, key: Id | None) -> tuple[Charge, ...]:
    """The first report without a key takes the place of what was presumed."""
    kept = (
        c for c in entry.charges if not (key is None and c.how == "presumed" and c.resource in news)
    )
    return (*kept, *(Charge(name, amount, key=key) for name, amount in news.items()))


def _used_arm(books: Ledger, entry: Entry, arm: Any, key: Id | None) -> str:
    if entry.candidate is not None and arm is not None:
        if arm_name(arm) != entry.candidate:
            raise CbwlcError(
                f"This choice was of {entry.candidate!r}, and the other candidates are not kept. "
                "For a fallback, call `fail` and choose again."
            )
        arm = None
    if arm is None or (arm := find_arm(arm, books.terms.places, "arm")) == entry.arm:
        return entry.arm
    if key is None and not entry.has_failed and any(c.key is None for c in entry.charges):
        raise CbwlcError(f"This choice's use was reported already, for {entry.arm!r}.")
    return str(arm)


def _compare(books: Ledger, entry: Entry, news: Amounts) -> None:
    for name, amount in news.items():
        holds.compare_with_declared(books, entry, name, amount)


def spend(
    books: Ledger, id: Id, used: Any, key: Id | None = None, arm: Any = None, last: bool = False
) -> None:
    entry, amounts = find(books, id), amounts_of(books, used)
    arm, news = _used_arm(books, entry, arm, key), _news(entry, amounts, key)
    if news or (arm != entry.arm and entry.is_open) or (last and not entry.is_last):
        entry.is_last |= last
        settle(books, entry, entry.state, _with_charges(entry, news, key), arm=arm)
        outages.note_report(books, entry)
        _compare(books, entry, news)


def price_suggestion(books: Ledger, id: Id, would_use: Any) -> None:
    """What the arm that the bandit suggested would have used, by the caller's reckoning."""
    entry, amounts = find(books, id), amounts_of(books, would_use)
    earlier, entry.would_use = entry.would_use, entry.would_use | amounts
    shadow.post(books, entry, share_of(entry), share_of(entry), earlier)
    books.records.put_entry(entry)


def _refusal(entry: Entry, advice: str = "") -> CbwlcError:
    why = {
        CANCELLED: "was cancelled",
        FAILED: "has failed",
        UNJUDGED: "was closed unjudged, after `wait`",
        DEFAULTED: "has had its feedback already: the `default_reward`, after `wait`",
    }
    usual = f"has had its feedback already{advice}"
    return CbwlcError(f"Choice {entry.id!r} {why.get(entry.state, usual)}.")


def _learn_more(
    books: Ledger, entry: Entry, reward: float, amounts: Amounts, key: Id | None
) -> None:
    """A further part of a reward. The same key again is a retry."""
    parts, name = entry.rewards or {"": entry.used["reward"]}, "" if key is None else repr(key)
    if parts.get(name, reward) != reward:
        raise CbwlcError(
            f"Choice {entry.id!r} has had that part of its reward already, as {parts[name]:g}. "
            "Give a new `key` to add to it."
        )
    news = _news(entry, amounts, key)
    if not (name in parts or entry.can_teach):
        books.say_once(
            "later reward",
            "A later reward is booked, but its context is gone, so it is not learned or in a log "
            "file. Contexts are kept from now on. To keep all, give the first reward a `key` too.",
        )
    entry.rewards, books.head.has_later_rewards = parts | {name: reward}, True
    added = None if name in parts else reward
    settle(books, entry, entry.state, _with_charges(entry, news, key), added=added)
    _compare(books, entry, news)


def learn(
    books: Ledger,
    id: Id,
    reward: Any,
    used: Any = None,
    arm: Any = None,
    may_be_retry: bool = False,
    key: Id | None = None,
) -> None:
    entry, amounts = find(books, id), amounts_of(books, used)
    reward = number("reward", reward, -LARGEST_AMOUNT, LARGEST_AMOUNT)
    if "reward" in entry.used and (key is not None or (entry.rewards and entry.state == REWARDED)):
        if _used_arm(books, entry, arm, FAILED) != entry.arm:
            raise CbwlcError(f"This choice has had a reward already, for {entry.arm!r}.")
        _learn_more(books, entry, reward, amounts, key)
        return
    has_rest = any(name in entry.used for name in entry.held)  # of a hold, after keyed charges
    if entry.state in (DEFAULTED, UNJUDGED) and (amounts or has_rest):
        spend(books, id, amounts, key, arm, last=True)  # that must not be lost with the reward
        books.say_once("late reward", f"{_refusal(entry)} Only its use is booked.")
        return
    if entry.state not in (WAITING, EXPIRED, FAILED):
        is_same = entry.state == REWARDED and reward == entry.used["reward"]
        is_same = is_same and _used_arm(books, entry, arm, FAILED) == entry.arm
        if not is_same or not (_news(entry, amounts, None) or may_be_retry):
            raise _refusal(entry, ". To add to its reward, give a `key`" * (not is_same))
        spend(books, id, amounts)
        return
    arm, news = _used_arm(books, entry, arm, None), _news(entry, amounts, key)
    if used is not None and not amounts:
        sure = holds.sure_use(books.terms, arm, entry.known)
        for name in (
            n
            for n in books.terms.resources_of(entry.number)
            if n not in entry.used and n not in sure
        ):
            raise CbwlcError(
                f"`used` lacks the resource {name!r}. Give 0 if none was used, or leave `used` "
                "out if the cost comes later."
            )
    if key is not None:
        entry.rewards, books.head.has_later_rewards = {repr(key): reward}, True
    settle(books, entry, REWARDED, _with_charges(entry, news, key), reward, arm)
    outages.note_report(books, entry)
    _compare(books, entry, news)


def correct(books: Ledger, id: Id, used: Any) -> None:
    entry, amounts = find(books, id), amounts_of(books, used)
    if entry.is_partial:
        raise CbwlcError(
            f"Choice {id!r} was closed before an upgrade, and its charges were not kept. Book the "
            "difference with `spend` and a `key`."
        )
    if not (
        amounts := {n: a for n, a in amounts.items() if entry.used.get(n) != a or n in entry.sure}
    ):
        return
    kept = [c._replace(counts=False) if c.resource in amounts else c for c in entry.charges]
    new = [Charge(name, amount, "correction") for name, amount in amounts.items()]
    kept = [charge for charge in kept if charge._replace(counts=True) not in new]
    settle(books, entry, entry.state, (*kept, *new))
    for name in amounts:
        holds.withdraw_excess(books, entry, name)
    _compare(books, entry, amounts)


def fail(books: Ledger, id: Id, used: Any = None) -> None:
    """What the attempt used has a key of its own, since a fallback's cost may follow."""
    entry, amounts = find(books, id), amounts_of(books, used)
    if entry.state in (CANCELLED, REWARDED) and not entry.has_failed:
        raise _refusal(entry)
    # The same amount may have come through `spend` already.
    spent = {(c.resource, c.amount) for c in entry.charges if c.key is None and c.how == "spend"}
    news = _news(entry, {n: a for n, a in amounts.items() if (n, a) not in spent}, FAILED)
    charges = _with_charges(entry, news, FAILED)
    if entry.state in (DEFAULTED, UNJUDGED):
        charges = tuple(charge for charge in charges if charge.how != "presumed")
    settle(books, entry, FAILED if entry.state in (WAITING, EXPIRED) else entry.state, charges)
    outages.note_failure(books, entry)
    books.records.put_entry(entry)


def cancel(books: Ledger, id: Id, may_be_retry: bool) -> None:
    entry = find(books, id)
    if entry.state in (WAITING, EXPIRED):
        settle(books, entry, CANCELLED)
    elif not (entry.state == CANCELLED and may_be_retry):
        raise _refusal(entry)
