"""The books as they will be once some draws are on them, for the next draws of one commit."""

from collections.abc import Mapping

from cbwlc_torch.live.outlook import Own, View
from cbwlc_torch.live.requests import Checked


def held_by(one: Checked, arm: str, use: Mapping[str, float], view: View) -> dict[str, float]:
    """As the books will hold it."""
    terms, held, worst = view.terms, dict(use), view.balance.worst
    for name in held:
        given = [own.get(name, {}).get(arm) for own in (one.known, one.most) if own]
        if name in terms.guarded and worst is not None:
            usual = worst.item(terms.places.get(arm, 0), terms.columns[name])
            held[name] = max((a for a in given if a is not None), default=usual)
        elif one.known and name in one.known:
            held[name] = one.known[name][arm]
    return held


def view_after(view: View, choices: list[tuple[str, dict[str, float]]]) -> View:
    """Each choice is an arm, and what it holds."""
    terms, balance = view.terms, view.balance
    more = [sum(held.get(name, 0.0) for _, held in choices) for name in terms.outcomes]
    windows = {
        period: window._replace(
            rounds=window.rounds + len(choices),
            held=[held + amount for held, amount in zip(window.held, more, strict=True)],
        )
        for period, window in balance.windows.items()
    }
    awaited = dict(view.awaited)
    unreported = dict(balance.unreported)
    debuts = dict(balance.debuts)
    for arm, _ in choices:
        place = terms.places.get(arm, 0)
        awaited[place] = awaited.get(place, 0) + 1
        if terms.predicted:
            unreported[place] = unreported.get(place, 0) + 1
            debuts.setdefault(place, balance.rounds)
    balance = balance._replace(
        own=windows[terms.paced[0]], windows=windows, unreported=unreported, debuts=debuts
    )
    return view._replace(balance=balance, choices=view.choices + len(choices), awaited=awaited)


def own_after(own: Own, view: View, held: Mapping[str, float], groups: Mapping[str, str]) -> Own:
    """With one more choice of those `groups`."""
    counters = []
    for limit, by_name in zip(view.terms.problem.group_limits, own.counters, strict=True):
        rounds, use = by_name[name := groups[limit.per]]
        counters.append(by_name | {name: (rounds + 1, use + held.get(limit.resource, 0.0))})
    return own._replace(counters=counters)
