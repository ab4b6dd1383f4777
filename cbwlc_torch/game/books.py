"""The books: what has been used and promised under every limit, and which arms still fit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets import Budget
from cbwlc_torch.budgets.alarm import Alarm
from cbwlc_torch.budgets.groups import GroupBooks
from cbwlc_torch.game.rounds import Request


class Books:
    """`budget` has the limits over all rounds, and `groups` those with `per`. `alarm` warns.

    With `trims_outliers`, an outlying use reaches the dual only through the lowered target.
    """

    def __init__(
        self, budget: Budget, groups: Sequence[GroupBooks], alarm: Alarm, trims_outliers: bool
    ) -> None:
        self.budget, self.groups, self.alarm = budget, groups, alarm
        self.ledger, self.trims_outliers = budget.ledger, trims_outliers
        self.priced_at = 0  # the round at which the dual last saw the books, and the loads then
        self.priced_loads = [0.0] * len(budget.accounts)

    def screen(
        self, request: Request, predicted: Tensor, scores: Tensor, bonus: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The `scores` less group charges, with -inf for a barred arm; and the arms allowed.

        The groups' demand goes by the scores with the `bonus` that the primal will add.
        """
        budget, (_, available, known, groups) = self.budget, request
        if budget.problem.space is not None:
            return scores, None
        if groups is None:
            allowed = budget.screen(predicted, available, known)
            return scores if allowed is None else scores.where(allowed, -math.inf), allowed
        allowed = offered = torch.ones_like(scores).bool() if available is None else available
        each = [
            (books, books.expected_use(predicted, known), books.own_part(groups.numpy()[:, place]))
            for place, books in enumerate(self.groups)
        ]
        # Hard limits bar first, since the others make do with whichever arms are left.
        for is_hard in (True, False):
            for books, use, group in each:
                if books.is_hard == is_hard:
                    allowed = books.screen(use, allowed, known, group, budget)
            if is_hard and (narrowed := budget.screen(predicted, allowed, known)) is not None:
                allowed = narrowed
        values = (
            (scores if bonus is None else scores + bonus)
            .where(offered, -math.inf)
            .double()
            .cpu()
            .numpy()
        )
        barred = np.where(allowed.cpu().numpy(), 0, math.inf)
        # A campaign's demand depends on the present prices of its rivals, under every limit.
        charges = [b.charges(use, g, budget) if b.by_candidate else 0 * use for b, use, g in each]
        for place, (books, use, group) in enumerate(each):
            charged = values - sum(charges)
            books.note(charged + charges[place], charged - barred, use, group, budget)
            if not books.by_candidate:
                charges[place] = books.charges(use, group, budget)
        return (scores - scores.new_tensor(sum(charges))).where(allowed, -math.inf), allowed

    def enter(self, groups: Any, rounds: int) -> None:
        """Count the `rounds` of a block."""
        self.ledger.hold([0.0] * len(self.ledger.held), rounds)
        for books, group in self._by_limit(groups):
            books.enter(group, 0.0)

    def settle(self, arms: np.ndarray, groups: Any, outcomes: np.ndarray) -> None:
        """Book the `outcomes` [n, M] of choices that were entered. NaN is one that has not come."""
        self.ledger.record(arms, outcomes)
        for books, group in self._by_limit(groups):
            books.enter(np.reshape(group, -1), np.nan_to_num(outcomes[:, books.column]), 0)

    def _by_limit(self, groups: Any) -> Any:
        return () if groups is None else zip(self.groups, np.asarray(groups).T, strict=False)

    def take_use(self) -> tuple[int, list[float]]:
        """The rounds, and each limit's signed use, since this was last asked."""
        budget, before, outliers = self.budget, self.priced_loads, self.ledger.wild
        rounds, self.priced_at = budget.balance.rounds - self.priced_at, budget.balance.rounds
        self.priced_loads = [
            budget.expected_load(a) - self.trims_outliers * a.sign * outliers[a.column]
            for a in budget.accounts
        ]
        return rounds, [now - then for now, then in zip(self.priced_loads, before, strict=True)]

    def check_limits(self, rounds: float | None = None) -> None:
        """Warn of any that is broken or lost. With `rounds`, the game has ended after so many."""
        budget = self.budget
        self.alarm.check(budget) if rounds is None else self.alarm.close(budget, rounds)
        is_over = rounds is not None or self.ledger.rounds >= budget.horizon == budget.sure_horizon
        for books in self.groups:
            if is_over or budget.problem.budget_rounds is None:
                self.alarm.check_groups(books, rounds or budget.horizon, is_over)
