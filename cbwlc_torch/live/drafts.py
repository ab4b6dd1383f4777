"""From what a player has drawn to entries on the books."""

from collections.abc import Mapping, Sequence
from typing import Any

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import ANY_ARM
from cbwlc_torch.live.books import choices
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Entry
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.outlook import Standing
from cbwlc_torch.live.player import Drawn
from cbwlc_torch.live.requests import Checked


def draft_of(
    request: Checked, drawn: Drawn, contexts: Mapping[str, Any], terms: Terms
) -> choices.Draft:
    """`contexts` are packed, for the drawn arm and, among candidates, for the control's."""
    arm, probability, use, barred, control = drawn
    facts = request.groups, request.known, request.offer, barred, contexts[arm], bool(request.line)
    draft = choices.Draft(request.id, arm, probability, use, *facts)
    if control and request.candidates:
        other = draft._replace(arm=control.arm, context=contexts[control.arm])
        control = control._replace(own=_as_booked(other, terms))
    return _as_booked(draft, terms)._replace(control=control)


def _as_booked(draft: choices.Draft, terms: Terms) -> choices.Draft:
    """Where any arms may come, the books have one arm for them all."""
    if not terms.problem.takes_any_arms:
        return draft
    known = {name: {ANY_ARM: by_id[draft.arm]} for name, by_id in (draft.known or {}).items()}
    if not (draft.barred and draft.is_logged):  # only the log's line needs the other ids
        draft = draft._replace(offer=None, barred=None)
    return draft._replace(arm=ANY_ARM, candidate=draft.arm, known=known or None)


def enter(
    drafts: Sequence[choices.Draft], standing: Standing, may_redraw: bool, books: Ledger
) -> tuple[list[Entry], Limit | None]:
    """As many as fit, and the limit that the next would pass.

    If other choices have come since these were drawn, no cap on a total may be passed unseen.
    """
    terms, entries = books.terms, list[Entry]()
    if terms.token != standing.terms.token or list(map(books.span, terms.paced)) != standing.spans:
        return [], None
    caps = list(terms.hard)
    if may_redraw and books.head.choices != standing.choices:
        caps += [c for c in terms.problem.every_limit if c.sign > 0 and not c.is_mean]
    for draft in drafts:
        entered = choices.answered(books, draft.id) or choices.enter(books, draft, caps)
        if isinstance(entered, Limit):
            return entries, entered
        entries.append(entered)
    return entries, None
