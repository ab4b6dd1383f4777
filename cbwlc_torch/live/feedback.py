"""A caller's report on a choice, as an action on the books."""

from collections.abc import Callable
from typing import Any

from cbwlc_torch.live.books import choices
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.requests import checked_id


def action(method: str, is_shared: bool, id: Any, **given: Any) -> Callable[[Ledger], None]:
    """For that function of `choices`, with its arguments as `Bandit` names them."""
    id = checked_id(id)
    if given.get("key") is not None:
        given["key"] = checked_id(given["key"], "key")
    if method in ("learn", "cancel"):  # only so can an earlier call's answer have been lost
        given["may_be_retry"] = is_shared or isinstance(id, str)

    def apply(books: Ledger) -> None:
        choices.refuse_negative(books, id, given.get("used"), replaces=method == "correct")
        getattr(choices, method)(books, id, **given)

    return apply
