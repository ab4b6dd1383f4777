"""Says once that a limit is broken, can no longer be kept, or is being spent blind."""

import math
from typing import Any

from cbwlc_torch.budgets.base import ROUNDING, Account, Budget
from cbwlc_torch.budgets.groups import GroupBooks
from cbwlc_torch.core.limits import group_name
from cbwlc_torch.core.moments import ROUNDS_OF_GRACE
from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.errors import warn

BLIND_SHARE_OF_HORIZON = 0.05  # warn once this share of choices rests on no report of use


class Alarm(Part):
    """Watches any budget's books. It changes no choice."""

    saved = ("said",)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.said: list[str] = []
        self.is_muted = False

    def say(self, topic: str, message: str) -> None:
        if topic not in self.said and not self.is_muted:
            self.said.append(topic)
            warn(message)

    def check(self, budget: Budget) -> None:
        ledger = budget.ledger
        rounds_left = budget.horizon - ledger.rounds
        # A replayed log's length is only a forecast, so there the run says when it has ended.
        if rounds_left <= 0 and budget.sure_horizon == budget.horizon:
            self.close(budget, ledger.rounds)
        elif rounds_left > 0:
            for account in budget.accounts:
                if (least := self._least_use(budget, account)) is not None:
                    self._judge(budget, account, least)
        if ledger.unreported:
            self._check_feedback(budget)

    def close(self, budget: Budget, rounds: float) -> None:
        """Judge the limits as they stand, over that many rounds."""
        for account in budget.accounts:
            self._report(budget, account, rounds, 0.0, is_last=True)

    def compare_with_declared(self, budget: Budget, arm: int, use: list[float], known: Any) -> None:
        """A reported outcome vector, against the price lists, ranges and `known` use [K, M]."""
        problem, is_guarded = self.problem, budget.guard is not None
        for column, resource in enumerate(problem.resources, 1):
            amount, name = use[column], resource.name
            told = known[arm][column] if known and arm < len(known) else math.nan
            if math.isnan(amount) or amount == told:
                continue
            if is_guarded and amount > told:
                self.say(
                    f"known {name}",
                    f"A use of {name!r} is above the `known` one, so the limit is not sure.",
                )
            elif resource.prices and not math.isclose(amount, resource.prices[arm], rel_tol=1e-6):
                self.say(
                    f"price of {name} for {arm}",
                    f"{problem.arms[arm]!r} used {amount:g} of {name!r}, but its price is listed "
                    f"as {resource.prices[arm]:g}. Use is booked as reported, and the limit is "
                    "guarded by the higher figure.",
                )
            elif not resource.prices and is_guarded:
                most = 0.0 if arm == problem.null_index else resource.high
                if most is not None and amount > most:
                    self.say(
                        f"range of {name}",
                        f"A use of {name!r} is above its range, so the limit is not sure. It is "
                        "guarded by the higher figure from now on.",
                    )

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
        ends = [ledger.lows[column], ledger.highs[column]] if ledger.reports[column] else []
        if resource.low is not None and resource.high is not None:
            ends += [resource.low, resource.high]
        elif ledger.reports[column] < ROUNDS_OF_GRACE or budget.blind_arms():
            # Too few reports to trust their minimum. Assume only that a cost is never negative.
            return 0.0 if ends and account.sign > 0 and account.pace > 0 <= ends[0] else None
        least = min(account.sign * end for end in ends)
        may_use_nothing = self.problem.null_arm is not None or budget.may_stop
        return min(least, 0.0) if may_use_nothing else least

    def _judge(self, budget: Budget, account: Account, least: float) -> None:
        """Warn if the limit is missed even when each round to come uses the `least`.

        Where their number is only a forecast, take the one that is best for the limit.
        """
        doubt, played = budget.horizon - budget.sure_horizon, budget.ledger.rounds
        gain_a_round = (account.pace if account.grows else 0.0) - least
        rounds = max(played, budget.horizon + math.copysign(doubt, gain_a_round))
        self._report(budget, account, rounds, least * (rounds - played), is_last=False)

    def _report(
        self, budget: Budget, account: Account, rounds: float, to_come: float, is_last: bool
    ) -> None:
        """A forecast, a miss that counts holds, and a miss in reported use each have their own
        warning. The first two may prove wrong, and must not silence the third."""
        allowance, load = account.allowance(rounds), budget.load(account)
        margin = allowance + ROUNDING * max(abs(allowance), abs(load))
        if load + to_come <= margin:
            return
        is_over = is_last or (account.sign > 0 and load > allowance)
        held = budget.ledger.held[account.column]
        stage = (
            "lost" if not is_over else "broken" if load - account.sign * held > margin else "held"
        )
        self.say(
            f"{account.limit}: {stage}",
            f"The limit '{account.limit}' {'is broken' if is_over else 'can no longer be kept'}: "
            f"after {budget.ledger.rounds:,} of {budget.horizon:,.0f} rounds the use is "
            f"{account.sign * load:.6g} in all, and the bound comes to "
            f"{account.sign * allowance:.6g}."
            + (f" That counts {held:.6g} for choices that await feedback." if held else ""),
        )

    def _check_feedback(self, budget: Budget) -> None:
        ledger = budget.ledger
        waiting = sum(ledger.unreported.values())
        bearable = max(BLIND_SHARE_OF_HORIZON * budget.horizon, 1 / BLIND_SHARE_OF_HORIZON)
        if waiting <= bearable or all(account.prices for account in budget.accounts):
            return
        untold = sum(ledger.unreported[arm] for arm in budget.blind_arms())
        blind = max(untold, min(ledger.rounds - ledger.heard_at, waiting))
        if blind > bearable:
            self.say(
                "blind",
                f"The budget is being spent blind: {blind:,} choices rest on no report of what "
                "they use. Report it with `spend` as soon as it is known, or give `prices`.",
            )
