"""What a choice counts as until its use is reported, and whether that fits under the caps."""

import functools
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal

from cbwlc_torch.budgets.states import EXHAUSTED
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.live.books.ledger import Ledger, share_of
from cbwlc_torch.live.books.records import REWARDED, Amounts, ByArm, Counter, Entry, Key
from cbwlc_torch.live.books.sums import EXACT, add, add_to, committed, exact, subtract
from cbwlc_torch.live.books.terms import Terms, scope_of
from cbwlc_torch.live.books.verdicts import present, say_once_a_period


def sure_use(terms: Terms, arm: str, known: ByArm | None) -> Amounts:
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
    """A candidate has that of the one arm that stands for them all."""
    return float(terms.problem.declared_most[terms.places.get(arm, 0), terms.columns[name]])


def worst_use(books: Ledger, name: str, arm: str, groups: Mapping[str, str]) -> float:
    """As declared, or as reported in this period where that is higher. `groups` are hashes.

    One dear call does not raise it beyond a whole cap, or it would bar the arm for everyone.
    """
    terms, declared = books.terms, declared_most(books.terms, name, arm)
    if not (records := books.head.excess.get(name, {}).get(arm)):
        return declared
    caps = (c for c in terms.hard if c.resource == name and not c.is_mean)
    bounds = [terms.bound_for(cap, groups.get(scope_of(cap)[1], "")) for cap in caps]
    return max(declared, min([records[-1][0], *bounds]))


def _stated(by_arm: ByArm | None, name: str, arm: str) -> float | None:
    return by_arm.get(name, {}).get(arm) if by_arm else None


def most_use(books: Ledger, entry: Entry, name: str, arm: str | None = None) -> float:
    """The most that a choice can use in all: by its own word, or else by its arm's."""
    arm = entry.arm if arm is None else arm
    own = [_stated(given, name, arm) for given in (entry.known, entry.most)]
    if stated := [amount for amount in own if amount is not None]:
        return max(stated)
    return worst_use(books, name, arm, entry.groups)


def _less(most: float, *amounts: float) -> float:
    return max(0.0, float(functools.reduce(subtract, map(exact, amounts), exact(most))))


def hold_of(books: Ledger, entry: Entry, predicted: Amounts) -> Amounts:
    """Under a hard limit, the rest of its worst case. Else the known use, or the `predicted`."""
    terms, held = books.terms, dict(predicted)
    for name, amount in entry.sure.items():
        is_known = _stated(entry.known, name, entry.arm) is not None
        if name in held and (is_known or entry.arm not in books.head.excess.get(name, ())):
            held[name] = amount
    for name in terms.guarded:
        if name in held and (most := most_use(books, entry, name)) < math.inf:
            held[name] = _less(most, entry.used[name]) if name in entry.used else most
    for name, source, threshold in terms.tails:
        if name in held and source in entry.sure:
            held[name] = float(entry.sure[source] > threshold)
    return held


def spare_of(terms: Terms, held: Amounts, expected: Amounts) -> Amounts:
    """What hard caps hold beyond the `expected` use. Pacing counts it, and the dual does not."""
    spare = ((name, held[name] - expected[name]) for name in terms.guarded if name in held)
    return {name: amount for name, amount in spare if amount > 0}


def hold(books: Ledger, entry: Entry, predicted: Amounts) -> None:
    entry.held = hold_of(books, entry, predicted)
    entry.spare = spare_of(books.terms, entry.held, predicted | entry.sure)


def expected_of(entry: Entry) -> Amounts:
    """What it holds, less the spare."""
    spare = share_of(entry).spare
    return {name: amount - spare.get(name, 0.0) for name, amount in entry.held.items()}


def least_needed(books: Ledger, entry: Entry) -> Amounts:
    """The room that a request like this needs under each hard cap, for its smallest arm."""
    arms = [entry.arm] if entry.candidate else entry.offer or books.terms.arms
    return {
        name: min(most_use(books, entry, name, arm) for arm in arms) for name in books.terms.guarded
    }


def still_held(books: Ledger, entry: Entry, before: Amounts) -> Amounts:
    """Once its use has changed from `before`. After a keyed charge more may come."""
    held, is_judged = {}, entry.state == REWARDED and (not entry.rewards or "" in entry.rewards)
    for name, amount in entry.held.items():
        if entry.has_lapsed and name != "reward":
            continue
        if name not in entry.used:
            held[name] = amount
        elif (
            name in books.terms.guarded
            and not (entry.is_last or is_judged)
            and all(c.key is not None for c in entry.charges if c.resource == name)
        ):
            held[name] = _less(amount, entry.used[name], -before.get(name, 0.0))
    return held


def hold_anew(books: Ledger, entry: Entry, predicted: Amounts) -> None:
    """For the outcomes that it still holds."""
    before = share_of(entry)
    hold(books, entry, expected_of(entry) | {n: a for n, a in predicted.items() if n in entry.held})
    if share_of(entry) != before:
        books.post(books.keys(entry), before, share_of(entry))
        books.records.put_entry(entry)


def revise(books: Ledger, entry: Entry, predicted: Amounts) -> None:
    """Hold by a better prediction. Overall counters keep the change apart, for the dual."""
    before = expected_of(entry)
    hold_anew(books, entry, predicted)
    changes = {n: own - before[n] for n, own in expected_of(entry).items() if own != before[n]}
    overall = (key for (_, per), key in books.keys(entry).items() if not per)
    for key in overall if changes else ():
        counter = books.counter(*key)
        counter.revised |= {n: counter.revised.get(n, 0.0) + own for n, own in changes.items()}
        for name in counter.surprises.keys() & changes.keys():  # so much is now allowed for
            # A few stragglers must not stand for all the holds to come.
            share = changes[name] / max(counter.guesses_to_checked(name), 1)
            add_to(counter.surprises, {name: exact(-share)})
        books.records.put_counter(key, counter)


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


def refusing(books: Ledger, entry: Entry, arms: Sequence[str]) -> tuple[Limit, bool] | None:
    """The hard cap that has room for the fewest of `arms`, if `entry` were a choice of each.

    With whether the request is itself larger than that whole cap.
    """
    keys, barred = books.keys(entry), {}
    hard = (cap for cap in books.terms.problem.every_limit if cap in books.terms.hard)
    for cap in (cap for cap in hard if scope_of(cap) in keys):  # a candidate's is not the request's
        needs = [most_use(books, entry, cap.resource, arm) for arm in arms]
        is_own = bool(entry.known or entry.most) and not cap.is_mean
        barred[cap] = (
            sum(passes(books, cap, keys, {cap.resource: need}) for need in needs),
            is_own and min(needs) > books.terms.bound_for(cap, keys[scope_of(cap)][2]),
        )
    worst = max(barred, key=barred.__getitem__, default=None)
    has_others = len(barred) < len(books.terms.hard)
    return (worst, barred[worst][1]) if worst and (barred[worst][0] or not has_others) else None


def say_refused(books: Ledger, cap: Limit, key: Key, names: Mapping[str, str]) -> None:
    counter = books.counter(*key)
    counter.name = counter.name if counter.rounds else names.get(key[1])
    counter.refused[cap.name] = [counter.rounds, float(committed(counter, cap.resource))]
    books.records.put_counter(key, counter)
    used, held = (float(sums.get(cap.resource, 0)) for sums in (counter.used, counter.held))
    advice = " `waiting` lists the choices that hold it: report or cancel them, or set `hold_for`."
    figures = f"{used:.6g} is spent, and {held:.6g} is only held.{advice * bool(held)}"
    say_once_a_period(books, cap, key, EXHAUSTED, f"has begun to refuse choices: {figures}")


def say_lapsed(books: Ledger, entry: Entry) -> None:
    """Before `hold_for` frees what `entry` holds."""
    keys = books.keys(entry)
    for cap in books.terms.hard:
        if entry.held.get(cap.resource) and (key := keys.get((cap.period, ""))):
            why = "`hold_for` has freed the hold of a choice whose use was never reported"
            say_once_a_period(books, cap, key, "lapsed", f"is no longer sure: {why}.")


def compare_with_declared(books: Ledger, entry: Entry, name: str, amount: float) -> None:
    """Warn of a charge that contradicts a price list, a range or the request, and guard by it."""
    terms, arm, sure = books.terms, entry.arm, entry.sure.get(name)
    is_listed, is_guarded = bool(terms.outcomes[name].prices), name in terms.guarded
    amount = entry.used[name] if is_guarded and not is_listed else amount
    if amount == sure or not (is_listed or is_guarded):
        return
    records = books.head.excess.get(name, {}).get(arm)
    has_own = any(name in (given or ()) for given in (entry.known, entry.most))
    is_over = amount > most_use(books, entry, name) or not has_own
    is_record = is_over and amount > (
        records[-1][0] if records else declared_most(terms, name, arm)
    )
    if has_own and is_guarded and is_over:
        books.say_once(
            f"known {name}",
            f"A use of {name!r} is above the `known` one or its `most`, so the limit is not sure.",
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
            "higher figure until its period ends.",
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
