"""The books as `Bandit.status` and `Bandit.history` give them."""

from typing import Any

from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.live.books import outages, trial, verdicts
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Closed, Counter
from cbwlc_torch.live.books.verdicts import Balance


def _severity(balance: Balance) -> float:
    """How near its bound a group is, or how far past it, as a share of that bound."""
    figures = balance.figures()
    if figures["bound"] is None:
        return -float("inf")
    return float(-balance.limit.sign * figures["left"] / (abs(figures["bound"]) or 1e-300))


def _standing(books: Ledger, limit: Limit, period: Closed) -> tuple[dict[str, Any], bool]:
    """With whether it is kept. Under `per`, the figures are of the group that is worst off."""
    span, facts = period.span, verdicts.described(limit, period.span)
    if not isinstance(limit, GroupLimit):
        balance = Balance.of(books, limit, (span, "", ""), books.counter(span), period.share)
        return facts | balance.figures(), not balance.miss
    active = {g: c for g, c in books.records.groups(span, limit.per).items() if c.rounds}
    unseen = {books.terms.hashed(name): Counter(name=name) for name, _ in limit.named}
    balances = {
        verdicts.name_of(group, counter): Balance.of(
            books, limit, (span, limit.per, group), counter, period.share
        )
        for group, counter in (unseen | active).items()
    }
    seen = [name for name, balance in balances.items() if balance.rounds]
    worst = max(seen, key=lambda name: _severity(balances[name]), default=None)
    broken = sum(bool(balances[name].miss) for name in seen)
    nobody = Balance(limit, limit.least_bound * (1 if limit.is_mean else period.share), 0, 0.0, 0.0)
    facts |= (nobody if worst is None else balances[worst]).figures()
    facts |= {"group": worst, "groups": len(seen), "groups_broken": broken}
    return facts | {"by_group": {name: b.figures() for name, b in balances.items()}}, not broken


def status(books: Ledger) -> dict[str, Any]:
    """All but the prices, and a calendar's forecast of the horizon."""
    head, terms, main = books.head, books.terms, books.counter(books.span(None))
    limits = terms.problem.every_limit
    found = {
        "rounds": main.rounds,
        "horizon": terms.problem.horizon,
        "waiting": head.waiting,
        "expired": head.expired,
        "mean_reward": float(main.used.get("reward", 0)) / max(main.reports.get("reward", 0), 1),
        "used": {name: float(main.used.get(name, 0)) for name in terms.resources},
        "held": {name: float(main.held.get(name, 0)) + 0.0 for name in terms.resources},
        "limits": [_standing(books, c, verdicts.present(books, c.period))[0] for c in limits],
        "resting": list(outages.resting(head)),
        "holdout": terms.holdout,
        "gain": trial.gain(books),
    }
    if terms.period:
        found["period"] = dict(zip(("start", "end"), head.periods[terms.period], strict=True))
    return found


def history(books: Ledger) -> list[dict[str, Any]]:
    """A period without a choice is left out."""
    found = []
    for period in sorted(books.records.closed(), key=lambda c: (c.began, c.span.epoch, c.span)):
        for limit in period.limits if books.counter(period.span).rounds else ():
            facts, is_kept = _standing(books, limit, period)
            found.append(facts | {"start": period.began, "kept": is_kept})
    return found
