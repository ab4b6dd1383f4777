"""What the bandit would have done in the rounds that went to the control."""

from typing import Any

from cbwlc_torch.live.books.ledger import Ledger, Share
from cbwlc_torch.live.books.records import Amounts, Entry


def _pairs(entry: Entry, share: Share, would_use: Amounts) -> dict[str, tuple[float, float]]:
    """For each resource of which both are known: what was used, and what would have been."""
    is_same = entry.suggested == (entry.candidate or entry.arm)
    own = share.used if is_same else would_use
    return {n: (used, own[n]) for n, used in share.used.items() if n in own and n != "reward"}


def post(books: Ledger, entry: Entry, before: Share, after: Share, earlier: Amounts) -> None:
    """`earlier` is its `would_use` before the change."""
    if entry.suggested is None:
        return
    arms, sums = (books.head.shadow.setdefault(key, {}) for key in ("arms", "sums"))
    if entry.candidate is None:  # candidates' ids have no end
        arms[entry.suggested] = arms.get(entry.suggested, 0) + after.rounds - before.rounds
    for sign, share, would_use in ((-1, before, earlier), (1, after, entry.would_use)):
        for name, pair in _pairs(entry, share, would_use).items():
            each = zip(sums.get(name, (0, 0, 0)), (1, *pair), strict=True)
            sums[name] = [total + sign * amount for total, amount in each]


def statement(books: Ledger) -> dict[str, Any] | None:
    if not (shadow := books.head.shadow):
        return None
    keys, sums = ("rounds", "used", "would_use"), shadow["sums"].items()
    by_resource = {name: dict(zip(keys, own, strict=True)) for name, own in sums}
    return {"suggested": dict(shadow["arms"]), "use": by_resource}
