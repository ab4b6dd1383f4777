"""A page: each slot is a round, drawn among what the slots above have left. All enter at once."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.limits import Limit, group_of
from cbwlc_torch.core.names import arm_name
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live import foresight, requests
from cbwlc_torch.live.books import choices, holds
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Entry, Id, Key
from cbwlc_torch.live.books.sums import add, exact
from cbwlc_torch.live.books.terms import scope_of
from cbwlc_torch.live.choosing import REDRAWS, Answer, Chooser, Pick, answer_of
from cbwlc_torch.live.drafts import is_current
from cbwlc_torch.live.outlook import Own, View
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.requests import Request
from cbwlc_torch.tables.candidates import PREFIX, SLOT, slot_name

MOST_SLOTS = 100


class Page(NamedTuple):
    """The arguments of one `Bandit.rank`. The `request`'s control is a list."""

    request: Request
    slots: int
    distinct: str | None

    def id_of(self, slot: int) -> Id | None:
        return None if self.request.id is None else f"{self.request.id}/{slot + 1}"

    def kinds(self, arms: Sequence[str]) -> dict[str, object]:
        """By arm, what no two slots may share. An arm without that feature is like no other."""
        if self.distinct is None:
            return {arm: (arm,) for arm in arms}
        key, offered = PREFIX + self.distinct.removeprefix(PREFIX), self.request.candidates or {}
        if not any(key in own for own in offered.values()):
            raise CbwlcError(f"`distinct` names {self.distinct!r}, which no candidate has.")
        return {arm: group_of(offered.get(arm, {}).get(key)) or (arm,) for arm in arms}


class Misfit(NamedTuple):
    """An arm that would pass a cap; as the control's, or as drawn."""

    arm: str
    limit: Limit
    is_control: bool


def _controls(page: Page, has_holdout: bool) -> list[str]:
    given: Any = page.request.control
    if not has_holdout:
        return []
    if isinstance(given, str) or not isinstance(given, Iterable) or len(list(given)) < page.slots:
        raise CbwlcError(
            "With a `holdout`, give `control`: what today's system would show, as a list with an "
            "id for each slot."
        )
    return list(map(arm_name, given))


def _drawn(
    chooser: Chooser, page: Page, view: View, own: Own | None, out: Sequence[Misfit], player: Player
) -> list[Pick]:
    """It ends early if nothing is left that fits. A slot's control is the first that is left."""
    terms, log, request, slots = view.terms, chooser.turns.log, page.request, list[Pick]()
    controls = _controls(page, bool(terms.holdout))
    whole = requests.checked(request._replace(control=None), terms, False)
    left = page.kinds(whole.offer or terms.arms)
    if unknown := [arm for arm in controls if arm not in left]:
        raise CbwlcError(f"The control {unknown[0]!r} is not among the allowed arms.")
    controls = [arm for arm in controls if arm not in {m.arm for m in out if m.is_control}]
    barred = {misfit.arm for misfit in out if not misfit.is_control}
    for slot in range(page.slots):
        if slots and barred.issuperset(left):
            break
        asked = request._replace(
            context={**request.context, SLOT: slot_name(slot)},
            allowed=list(left),
            id=page.id_of(slot),
            control=next((arm for arm in controls if arm in left), None),
        )
        one = requests.checked(asked, terms, bool(log))
        try:
            (pick,) = chooser.picks(player, [one], view, [own], barred)
        except BudgetExhausted:
            if not slots:
                raise
            break
        if pick.draft.control and terms.hard:  # settled before its coin, with no new draw above
            check = functools.partial(_misfit, drafts=[s.draft for s in (*slots, pick)], caps=())
            if chooser.turns.aside(check, writes=False):
                pick = pick._replace(draft=pick.draft._replace(control=None))
        slots.append(pick)
        arm, held, _ = played = pick.played(view)
        own = own and foresight.own_after(own, view, held, one.groups_for(arm))
        view = foresight.view_after(view, [played])
        left = {other: kind for other, kind in left.items() if kind != left[arm]}
    return slots


def _answered(page: Page, books: Ledger) -> list[Entry]:
    """The page that a repeated id gets, without the slots that were given up and hold nothing."""
    ids = [] if page.request.id is None else map(page.id_of, range(page.slots))
    found = (books.records.entry(id_) for id_ in ids if id_ is not None)
    entries = [entry for entry in itertools.takewhile(bool, found) if entry]
    # A slot of an earlier, longer page under this id is no part of it.
    entries = [e for slot, e in enumerate(entries) if e.number == entries[0].number + slot]
    return [entry for entry in entries if choices.answered(books, entry.id)]


def _misfit(books: Ledger, drafts: Sequence[choices.Draft], caps: Iterable[Limit]) -> Misfit | None:
    """Of the first slot that does not fit beside those above it."""
    above: Counter[tuple[Limit, Key]] = Counter()
    for draft in drafts:
        control, ways = draft.control, [draft]
        ways += [choices.for_the_control(draft, control)] if control else []
        entries = [choices.as_entry(books, way)[0] for way in ways]
        played = entries[bool(control and control.coin < books.terms.holdout)]
        for entry in entries:
            keys, is_control = books.keys(entry), entry is not entries[0]
            for cap in books.terms.hard if is_control else caps:
                amount = entry.held.get(cap.resource, 0)
                total = float(add(above[cap, keys[scope_of(cap)]], exact(amount)))
                if amount > 0 and holds.passes(books, cap, keys, {cap.resource: total}):
                    return Misfit(entry.candidate or entry.arm, cap, is_control)
        keys = books.keys(played)
        for cap in books.terms.caps:
            place = cap, keys[scope_of(cap)]
            above[place] = add(above[place], exact(played.held.get(cap.resource, 0)))  # type: ignore[assignment]
    return None


def _enter(
    page: Page, drafts: Sequence[choices.Draft], view: View, is_patient: bool, books: Ledger
) -> list[Entry] | Misfit | None:
    """None if the page must be drawn again. It changes nothing unless all slots fit."""
    if earlier := _answered(page, books):
        return earlier
    if not is_current(view, books):
        return None
    if taken := [draft.id for draft in drafts if choices.answered(books, draft.id)]:
        raise CbwlcError(f"A slot's id would be {taken[0]!r}, which another choice has.")
    has_others = books.head.choices != view.choices
    caps = books.terms.caps if has_others and is_patient else books.terms.hard
    if misfit := _misfit(books, drafts, caps):
        return None if has_others and is_patient else misfit
    entered = [choices.enter(books, draft, ()) for draft in drafts]
    return [entry for entry in entered if isinstance(entry, Entry)]


def rank(chooser: Chooser, page: Page) -> list[Answer]:
    turns, out = chooser.turns, list[Misfit]()
    if SLOT in page.request.context:
        raise CbwlcError(f"`rank` tells the model the slot as {SLOT!r}. Rename that context key.")
    if page.request.id is not None and (
        earlier := turns.quietly(functools.partial(_answered, page), writes=False)
    ):
        return list(map(answer_of, earlier))
    for attempt in itertools.count():
        view, (own,), *_ = chooser.look([page.request._replace(id=None)])
        draw = functools.partial(_drawn, chooser, page, view, own, out)
        if not (slots := chooser.with_player(view, 1, attempt, draw)):
            continue
        drafts = [slot.draft for slot in slots]
        found = turns.quietly(functools.partial(_enter, page, drafts, view, attempt < REDRAWS))
        if isinstance(found, list):
            chooser.note(found)
            return list(map(answer_of, found))
        if found:
            out.append(found)
            offered = requests.checked(page.request._replace(control=None), view.terms, False).offer
            if {m.arm for m in out if not m.is_control}.issuperset(offered or view.terms.arms):
                raise BudgetExhausted(
                    f"No allowed arm is sure to fit in what is left of '{found.limit}'."
                )
    raise AssertionError
