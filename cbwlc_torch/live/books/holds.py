"""What a choice counts as until its use is reported, and whether that fits under the caps."""

import math
from collections.abc import Mapping
from decimal import Decimal

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.live.books.ledger import Ledger, share_of
from cbwlc_torch.live.books.records import Amounts, Counter, Entry, Key
from cbwlc_torch.live.books.sums import EXACT, add, committed, exact
from cbwlc_torch.live.books.terms import Terms, scope_of
from cbwlc_torch.live.books.verdicts import present


def sure_use(terms: Terms, arm: str, known: Mapping[str, Mapping[str, float]] | None) -> Amounts:
    """What follows without a report: from `known`, a price list, or the null arm."""
    sure = {}
    for name in terms.resources:
        if known and arm in known.get(name, ()):
            sure[name] = known[name][arm]
        elif prices := terms.outcomes[name].prices:
            sure[name] = prices[terms.places[arm]]
        elif arm == terms.problem.null_arm:
            sure[name] = 0.0
    return sure


def declared_most(terms: Terms, name: str, arm: str) -> float:
    if prices := terms.outcomes[name].prices:
        return prices[terms.places[arm]]
    high = terms.outcomes[name].high
    return 0.0 if arm == terms.problem.null_arm else math.inf if high is None else high


def worst_use(books: Ledger, name: str, arm: str) -> float:
    """As declared, or as reported where that is higher."""
    if records := books.head.excess.get(name, {}).get(arm):
        return records[-1][0]
    return declared_most(books.terms, name, arm)


def hold_of(books: Ledger, entry: Entry, predicted: Amounts) -> Amounts:
    """The known use; or else the worst case under a hard limit, and otherwise the `predicted`."""
    terms, held = books.terms, dict(predicted)
    for name in terms.guarded & held.keys():
        held[name] = worst_use(books, name, entry.arm)
    for name, amount in entry.sure.items():
        is_known = entry.known and entry.arm in entry.known.get(name, ())
        if name in held and (is_known or entry.arm not in books.head.excess.get(name, ())):
            held[name] = amount
    for name, source, threshold in terms.tails:
        if name in held and source in entry.sure:
            held[name] = float(entry.sure[source] > threshold)
    return held


def hold_anew(books: Ledger, entry: Entry, predicted: Amounts) -> None:
    """For the outcomes that it still holds."""
    before = share_of(entry)
    entry.held = hold_of(books, entry, {n: predicted.get(n, old) for n, old in entry.held.items()})
    if entry.held != before.held:
        books.post(books.keys(entry), before, share_of(entry))
        books.records.put_entry(entry)


def hold_the_worst(books: Ledger, arm: str | None = None) -> None:
    """After the worst case of that `arm`, or the hard limits, have changed."""
    for entry in books.records.open_entries(books.head.open, arm):
        hold_anew(books, entry, {})


def _room(books: Ledger, limit: Limit, key: Key, counter: Counter) -> Decimal:
    """What the counter may come to with one more choice on it."""
    bound = exact(books.terms.bound_for(limit, key[2]))
    if not limit.is_mean:
        return EXACT.multiply(bound, exact(present(books, limit.period).share))
    is_sure = not (key[0].period or key[1])  # that the whole horizon will come
    return EXACT.multiply(bound, max(counter.rounds + 1, books.terms.problem.horizon * is_sure))


def passes(
    books: Ledger, limit: Limit, keys: Mapping[tuple[str | None, str], Key], held: Amounts
) -> bool:
    """Whether a new choice that holds `held` would take the cap `limit` past its bound."""
    if (amount := held.get(limit.resource, 0)) <= 0:
        return False
    counter = books.counter(*(key := keys[scope_of(limit)]))
    load, room = committed(counter, limit.resource), _room(books, limit, key, counter)
    return add(load, exact(amount)) > room and (limit in books.terms.hard or load <= room)


def compare_with_declared(books: Ledger, entry: Entry, name: str, amount: float) -> None:
    """Warn of a charge that contradicts a price list, a range or `known`, and guard by it."""
    terms, arm, sure = books.terms, entry.arm, entry.sure.get(name)
    is_listed, is_guarded = bool(terms.outcomes[name].prices), name in terms.guarded
    if amount == sure or not (is_listed or is_guarded):
        return
    is_known, is_record = entry.known and name in entry.known, amount > worst_use(books, name, arm)
    if is_known and is_guarded and sure is not None and amount > sure:
        books.say_once(
            f"known {name}",
            f"A use of {name!r} is above the `known` one, so the limit is not sure.",
        )
    elif is_listed and not math.isclose(amount, declared_most(terms, name, arm), rel_tol=1e-6):
        books.say_once(
            f"price of {name} for {arm}",
            f"{arm!r} used {amount:g} of {name!r}, but its price is listed as "
            f"{declared_most(terms, name, arm):g}. Use is booked as reported, and the limit is "
            "guarded by the higher figure.",
        )
    elif is_record and not is_listed:
        books.say_once(
            f"range of {name}",
            f"A use of {name!r} is above its range, so the limit is not sure. It is guarded by the "
            "higher figure from now on.",
        )
    if is_record:
        books.head.excess.setdefault(name, {}).setdefault(arm, []).append([amount, entry.number])
        if is_guarded:
            hold_the_worst(books, arm)


def withdraw_excess(books: Ledger, entry: Entry, name: str) -> None:
    """A charge that is corrected no longer sets its arm's worst case."""
    by_arm = books.head.excess.get(name, {})
    if kept := [record for record in by_arm.pop(entry.arm, ()) if record[1] != entry.number]:
        by_arm[entry.arm] = kept
