"""From what a player has drawn to entries on the books."""

from collections.abc import Mapping, Sequence
from typing import Any

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import ANY_ARM
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live.books import choices, sessions
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Entry
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.drawing import Drawn
from cbwlc_torch.live.outlook import View
from cbwlc_torch.live.requests import Checked


def draft_of(
    request: Checked, drawn: Drawn, contexts: Mapping[str, Any], terms: Terms, log: str | None
) -> choices.Draft:
    """`contexts` are packed, for the drawn arm and, among candidates, for the control's."""
    arm, probability, use, barred, control = drawn
    facts = request.groups_for(arm), request.known, request.offer, barred, contexts[arm], log
    draft = choices.Draft(
        request.id,
        arm,
        probability,
        use,
        *facts,
        most=request.most,
        session=request.session,
        kept_to=request.kept_to,
    )
    if control and request.candidates:
        groups = request.groups_for(control.arm)
        other = draft._replace(arm=control.arm, context=contexts[control.arm], groups=groups)
        control = control._replace(own=_as_booked(other, terms))
    return _as_booked(draft, terms)._replace(control=control)


def _as_booked(draft: choices.Draft, terms: Terms) -> choices.Draft:
    """Where any arms may come, the books have one arm for them all."""
    if not terms.problem.takes_any_arms:
        return draft
    known, most = (
        {name: {ANY_ARM: by_id[draft.arm]} for name, by_id in given.items() if draft.arm in by_id}
        for given in (draft.known or {}, draft.most or {})
    )
    if not (draft.barred and draft.log):  # only the log's line needs the other ids
        draft = draft._replace(offer=None, barred=None)
    return draft._replace(arm=ANY_ARM, candidate=draft.arm, known=known or None, most=most or None)


def is_current(view: View, books: Ledger) -> bool:
    """Whether the terms and the periods are still those of `view`."""
    terms = books.terms
    return terms.token == view.terms.token and list(map(books.span, terms.paced)) == view.spans


def enter(
    drafts: Sequence[choices.Draft], view: View, is_stale: bool | None, books: Ledger
) -> tuple[list[Entry], Limit | None]:
    """As many as fit, and the limit that the next would pass.

    If other choices have come since these were drawn, no cap on a total may be passed unseen.
    With `is_stale` the later ones have not seen the first, and with None only hard caps count.
    """
    terms, entries = books.terms, list[Entry]()
    if not is_current(view, books):
        return [], None
    has_others = is_stale is not None and books.head.choices != view.choices
    for draft in drafts:
        caps = terms.caps if has_others or (is_stale and entries) else terms.hard
        lead = sessions.lead_named(books, draft.session)
        if (lead and lead.session["arm"]) != draft.kept_to:  # another of its choices came between
            break
        try:
            entered = choices.answered(books, draft.id) or choices.enter(books, draft, caps)
        except CbwlcError:
            if not entries:
                raise
            break  # books in memory undo nothing, so those before it stand
        if isinstance(entered, Limit):
            return entries, entered
        entries.append(entered)
    return entries, None
