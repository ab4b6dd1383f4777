"""The books as they will be once some draws are on them, for the next draws of one commit."""

from collections.abc import Mapping
from typing import NamedTuple

from cbwlc_torch.live.books.holds import spare_of
from cbwlc_torch.live.outlook import Own, View
from cbwlc_torch.live.requests import Checked


class Played(NamedTuple):
    """A draw as the books will have it."""

    arm: str
    held: dict[str, float]
    spare: dict[str, float]


def played(one: Checked, arm: str, use: Mapping[str, float], view: View) -> Played:
    """`use` is the arm's predicted one."""
    terms, worst, known, most = view.terms, view.balance.worst, one.known or {}, one.most or {}
    expected = {name: known.get(name, {}).get(arm, amount) for name, amount in use.items()}
    held = dict(expected)
    for name in terms.guarded & held.keys() if worst is not None else ():
        usual = worst.item(terms.places.get(arm, 0), terms.columns[name])  # type: ignore[union-attr]
        stated = (own[name][arm] for own in (known, most) if arm in own.get(name, ()))
        held[name] = max(stated, default=usual)
    return Played(arm, held, spare_of(terms, held, expected))


def view_after(view: View, choices: list[Played]) -> View:
    terms, balance = view.terms, view.balance
    more = [sum(one.held.get(name, 0.0) for one in choices) for name in terms.outcomes]
    spare = {terms.columns[n]: sum(one.spare.get(n, 0.0) for one in choices) for n in terms.guarded}
    windows = {
        period: window._replace(
            rounds=window.rounds + len(choices),
            held=[held + amount for held, amount in zip(window.held, more, strict=True)],
            spare={**window.spare, **{c: window.spare.get(c, 0.0) + a for c, a in spare.items()}},
        )
        for period, window in balance.windows.items()
    }
    awaited = dict(view.awaited)
    unreported = dict(balance.unreported)
    debuts = dict(balance.debuts)
    for one in choices:
        place = terms.places.get(one.arm, 0)
        awaited[place] = awaited.get(place, 0) + 1
        if terms.predicted:
            unreported[place] = unreported.get(place, 0) + 1
            debuts.setdefault(place, balance.rounds)
    balance = balance._replace(
        own=windows[terms.paced[0]], windows=windows, unreported=unreported, debuts=debuts
    )
    return view._replace(balance=balance, choices=view.choices + len(choices), awaited=awaited)


def own_after(own: Own, view: View, held: Mapping[str, float], groups: Mapping[str, str]) -> Own:
    """With one more choice of those `groups`, which may be another request's."""
    counters = []
    for limit, by_name in zip(view.terms.problem.group_limits, own.counters, strict=True):
        if (name := groups[limit.per]) in by_name:
            rounds, use = by_name[name]
            by_name = by_name | {name: (rounds + 1, use + held.get(limit.resource, 0.0))}
        counters.append(by_name)
    return own._replace(counters=counters)
