"""Exact sums. A float would lose the cents beside one wrong charge of 1e20, even once corrected."""

import decimal
from collections.abc import Mapping
from decimal import Decimal

from cbwlc_torch.live.books.records import Counter

ZERO = Decimal(0)
EXACT = decimal.Context(prec=100)  # the caller's own context may round
add, subtract = EXACT.add, EXACT.subtract


def exact(amount: float) -> Decimal:
    """The number as it is written, so that ten times 0.1 is 1."""
    return Decimal(repr(amount))


def difference(new: Mapping[str, float], old: Mapping[str, float]) -> dict[str, Decimal]:
    if new is old:
        return {}
    change = {name: exact(-amount) for name, amount in old.items() if name not in new}
    for name, amount in new.items():
        if name not in old:
            change[name] = exact(amount)
        elif amount != old[name]:
            change[name] = subtract(exact(amount), exact(old[name]))
    return change


def add_to(sums: dict[str, Decimal], change: Mapping[str, Decimal]) -> None:
    for name, amount in change.items():
        sums[name] = add(sums.get(name, ZERO), amount)


def add_count(counts: dict[str, int], name: str, change: int) -> None:
    """A count of 0 is left out."""
    if total := counts.get(name, 0) + change:
        counts[name] = total
    else:
        counts.pop(name, None)


def committed(counter: Counter, name: str) -> Decimal:
    """What is used, with what is held."""
    return add(counter.used.get(name, ZERO), counter.held.get(name, ZERO))
