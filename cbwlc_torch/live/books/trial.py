"""The bandit against its control: running sums, and a confidence sequence for their difference.

A round is the control's with the chance h. The control's rounds get the weight 1 - h and the
bandit's h, so both sides stand for the same mix of rounds however h changes (overlap weights).
"""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from cbwlc_torch.live.books.ledger import Ledger, Share
from cbwlc_torch.live.books.records import Entry, Head, Notice
from cbwlc_torch.live.books.sums import EXACT, add, exact

BANDIT, CONTROL = "bandit", "control"
ROUNDS = ""  # stands for an outcome that every round has
OBJECTIVE = "objective"
LEVEL = 0.05
TUNED_FOR = 50  # the mixture's spread, in rounds; the interval is tightest at some ten times that
SKEW_WEIGHT = -math.log(LEVEL / 2)
MOST_SKEW = 10  # deviations; an outcome of both signs has a mean near 0, and no such tail
FEWEST_REPORTS = 30  # on each side, for the normal approximation
CHECK_EVERY = 100


class Sums(NamedTuple):
    """Over one side's reports of one outcome y, each with its weight w."""

    w: Decimal = Decimal(0)
    wy: Decimal = Decimal(0)
    ww: Decimal = Decimal(0)
    wwy: Decimal = Decimal(0)
    wwyy: Decimal = Decimal(0)

    @property
    def count(self) -> float:  # type: ignore[override]
        """Kish's."""
        return float(self.w) ** 2 / float(self.ww) if self.ww else 0.0

    @property
    def mean(self) -> Decimal:
        return EXACT.divide(self.wy, self.w) if self.w else self.w

    def variance_about(self, centre: Decimal) -> float:
        cross = EXACT.multiply(centre, EXACT.fma(centre, self.ww, EXACT.multiply(self.wwy, -2)))
        return max(0.0, float(add(self.wwyy, cross)) / float(self.ww))


def _sums(head: Head, side: str, name: str) -> Sums:
    return Sums(*map(Decimal, head.trial.get(side, {}).get(name, ())))


def post(books: Ledger, entry: Entry, before: Share, after: Share) -> None:
    if not 0 < entry.holdout < 1:
        return
    side, times = CONTROL if entry.is_control else BANDIT, EXACT.multiply
    w = exact(1 - entry.holdout if entry.is_control else entry.holdout)
    old, new = ({**s.used, **{ROUNDS: 1.0}} if s.rounds else {} for s in (before, after))
    if weights := books.terms.problem.objective:
        for own in (own for own in (old, new) if all(name in own for name, _ in weights)):
            own[OBJECTIVE] = sum(weight * own[name] for name, weight in weights)
    for name in (name for name in {*old, *new} if old.get(name) != new.get(name)):
        sums = list(_sums(books.head, side, name))
        for sign, amounts in ((-1, old), (1, new)):
            if name in amounts:
                wy = times(w, exact(amounts[name]))
                terms = w, wy, times(w, w), times(w, wy), times(wy, wy)
                sums = [add(s, times(t, sign)) for s, t in zip(sums, terms, strict=True)]
        books.head.trial.setdefault(side, {})[name] = [str(EXACT.normalize(s)) for s in sums]


def difference(bandit: Sums, control: Sums) -> dict[str, float]:
    """Robbins' normal mixture, as the asymptotic confidence sequence of Waudby-Smith and others.

    The chance that it ever misses the truth is about `LEVEL`, however often it is read.
    """
    mean = float(EXACT.subtract(bandit.mean, control.mean)) if bandit.w and control.w else 0.0
    if min(bandit.count, control.count) < FEWEST_REPORTS:
        return {"mean": mean, "low": -math.inf, "high": math.inf}
    both = Sums(*map(add, bandit, control))
    # A small side may not yet have seen a rare outcome, so it gets at least the variance of both.
    pooled = sum(s.count * s.variance_about(both.mean) for s in (bandit, control))
    pooled /= bandit.count + control.count
    if not pooled:  # nothing has varied yet, which says nothing of what a rare outcome would bring
        return {"mean": mean, "low": -math.inf, "high": math.inf}
    variance = sum(max(s.variance_about(s.mean), pooled) / s.count for s in (bandit, control))
    growth = 1 + 1 / (1 / bandit.count + 1 / control.count) / TUNED_FOR
    reach = math.sqrt(variance * growth / (growth - 1) * math.log(growth / LEVEL**2))
    # Bernstein's term, for a tail that the smaller side has yet to show. The variance over the mean
    # is about 1 for a rare click, grows with a cost's skew, and is small for a steady outcome.
    skew = pooled / max(abs(float(both.mean)), math.sqrt(pooled / (bandit.count + control.count)))
    reach += (
        SKEW_WEIGHT * min(skew, MOST_SKEW * math.sqrt(pooled)) / min(bandit.count, control.count)
    )
    return {"mean": mean, "low": mean - reach, "high": mean + reach}


def gain(books: Ledger) -> dict[str, dict[str, float]] | None:
    """The bandit's mean less the control's, for the reward and each resource."""
    if not (books.head.trial or books.terms.holdout):
        return None
    return {
        name: difference(*(_sums(books.head, side, name) for side in (BANDIT, CONTROL)))
        for name in (
            "reward",
            *books.terms.resources,
            *[OBJECTIVE] * bool(books.terms.problem.objective),
        )
    }


def _reported(head: Head, side: str, name: str) -> Sums:
    """Of an outcome that is 1 in the rounds which have reported `name`."""
    every, some = _sums(head, side, ROUNDS), _sums(head, side, name)
    return Sums(every.w, some.w, every.ww, some.ww, some.ww)


def uneven_feedback(books: Ledger) -> Mapping[str, str]:
    """A message for each outcome that one side lacks more often than chance would have it."""
    found = {}
    for name in ("reward", *books.terms.resources) if books.head.trial else ():
        bandit, control = (_reported(books.head, side, name) for side in (BANDIT, CONTROL))
        if (gap := difference(bandit, control))["low"] > 0 or gap["high"] < 0:
            found[name] = (
                f"Feedback is missing unevenly: {name!r} has come for {bandit.mean:.0%} of the "
                f"bandit's rounds, and {control.mean:.0%} of the control's. The gain compares only "
                "those rounds, so it may be biased."
            )
    return found


def check_feedback(books: Ledger) -> None:
    """Now and then, as choices are entered."""
    if books.head.choices % CHECK_EVERY == 0:
        for name, message in uneven_feedback(books).items():
            if (topic := f"uneven {name}") not in books.head.said:
                books.head.said.append(topic)
                facts = {"event": "uneven", "resource": name, "time": books.now, "message": message}
                books.notices.append(Notice(message, facts))
