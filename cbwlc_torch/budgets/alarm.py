"""Says once that a limit is broken, can no longer be kept, or is being spent blind."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cbwlc_torch.budgets.base import Account, Budget
from cbwlc_torch.budgets.groups import GroupBooks
from cbwlc_torch.budgets.states import BROKEN, ROUNDING
from cbwlc_torch.core.limits import Limit, group_name
from cbwlc_torch.core.moments import ROUNDS_OF_GRACE
from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.errors import warn

BLIND_SHARE_OF_HORIZON = 0.05  # warn once this share of choices rests on no report of use


# A forecast, a miss that counts holds, and a miss in reported use each have their own warning. The
# first two may prove wrong, and must not silence the third.
LOST, HELD, BLIND = "lost", "held", "blind"


class Finding(NamedTuple):
    limit: Limit
    stage: str
    message: str


def miss_in_words(
    limit: Limit, verdict: str, rounds: str, load: float, allowance: float, held: float
) -> str:
    figures = f"the use is {load:.6g} in all, and the bound comes to {allowance:.6g}"
    if limit.tail:
        figures = f"{load:.6g} are above it, where {allowance:.6g} may be"
    return f"The limit '{limit}' {verdict}: after {rounds} rounds {figures}." + (
        f" That counts {held:.6g} for choices that await feedback." if held else ""
    )


class Alarm(Part):
    """Watches any budget's books. It changes no choice. A live bandit asks only for `forecasts`."""

    saved = ("said",)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.said: list[str] = []

    def say(self, topic: str, message: str) -> None:
        if topic not in self.said:
            self.said.append(topic)
            warn(message)

    def _say_all(self, findings: Iterable[Finding]) -> None:
        for limit, stage, message in findings:
            self.say(f"{limit}: {stage}", message)

    def check(self, budget: Budget) -> None:
        # A replayed log's length is only a forecast, so there the run says when it has ended.
        if budget.ledger.rounds >= budget.horizon == budget.sure_horizon:
            self.close(budget, budget.ledger.rounds)
        self._say_all(self.forecasts(budget))

    def close(self, budget: Budget, rounds: float) -> None:
        """Judge the limits as they stand, over that many rounds."""
        for account in budget.accounts:
            self._say_all(self._misses(budget, account, rounds, 0.0, is_last=True))

    def forecasts(self, budget: Budget) -> Iterator[Finding]:
        """The limits that are missed even when each round to come uses the least that it can.

        Where the number of rounds is only a forecast, it takes the one that is best for the limit.
        """
        for account in budget.accounts:
            played, horizon, sure, *_ = budget.window(account.limit)
            if played < horizon and (least := self._least_use(budget, account)) is not None:
                gain_a_round = (account.pace if account.grows else 0.0) - least
                rounds = max(played, horizon + math.copysign(horizon - sure, gain_a_round))
                yield from self._misses(budget, account, rounds, least * (rounds - played), False)
        if budget.balance.unreported:
            yield from self._blindness(budget)

    def check_groups(self, books: GroupBooks, horizon: float, is_over: bool) -> None:
        """Before the end, only a cap on the total of a use that cannot be undone is judged."""
        limit = books.limit
        if not is_over and (limit.sign < 0 or limit.is_mean or (books.resource.low or 0) < 0):
            return
        if (found := books.standing(horizon))["groups_broken"]:
            self.say(
                f"{limit}: {found['groups_broken'].bit_length()}",  # again as they double
                f"The limit '{limit}' is broken in {found['groups_broken']:,} of "
                f"{found['groups']:,} groups: {group_name(found['group'])} has used "
                f"{found['used']:.6g}, and the bound comes to {found['bound']:.6g}.",
            )

    def _least_use(self, budget: Budget, account: Account) -> float | None:
        """The least signed use of a round to come, if that can be said."""
        ledger, column = budget.ledger, account.column
        resource = self.problem.outcomes[column]
        ends = [ledger.lows[column], ledger.highs[column]]
        ends = ends if ends[0] <= ends[1] else []
        if resource.low is not None and resource.high is not None:
            ends += [resource.low, resource.high]
        elif not ends or budget.window().reports[column] < ROUNDS_OF_GRACE or budget.blind_arms():
            # Too few reports to trust their minimum. Assume only that a cost is never negative.
            return 0.0 if ends and account.sign > 0 and account.pace > 0 <= ends[0] else None
        least = min(account.sign * end for end in ends)
        may_use_nothing = self.problem.null_arm is not None or budget.may_stop
        return min(least, 0.0) if may_use_nothing else least

    def _misses(
        self, budget: Budget, account: Account, rounds: float, to_come: float, is_last: bool
    ) -> Iterator[Finding]:
        allowance, load = account.allowance(rounds), budget.load(account)
        margin = allowance + ROUNDING * max(abs(allowance), abs(load))
        if load + to_come <= margin:
            return
        limit, sign, window = account.limit, account.sign, budget.window(account.limit)
        is_over, held = is_last or (sign > 0 and load > allowance), window.held[account.column]
        stage = LOST if not is_over else BROKEN if load - sign * held > margin else HELD
        verdict = "is broken" if is_over else "can no longer be kept"
        figures = f"{window.rounds:,} of {window.horizon:,.0f}", sign * load, sign * allowance, held
        yield Finding(limit, stage, miss_in_words(limit, verdict, *figures))

    def _blindness(self, budget: Budget) -> Iterator[Finding]:
        ledger = budget.balance
        waiting = sum(ledger.unreported.values())
        bearable = max(BLIND_SHARE_OF_HORIZON * budget.horizon, 1 / BLIND_SHARE_OF_HORIZON)
        if waiting <= bearable or not (learned := [a for a in budget.accounts if not a.prices]):
            return
        untold = sum(ledger.unreported[arm] for arm in budget.blind_arms())
        blind = max(untold, min(ledger.rounds - ledger.heard_at, waiting))
        if blind > bearable:
            yield Finding(
                learned[0].limit,
                BLIND,
                f"The budget is being spent blind: {blind:,} choices rest on no report of what "
                "they use. Report it with `spend` as soon as it is known, or give `prices`.",
            )
