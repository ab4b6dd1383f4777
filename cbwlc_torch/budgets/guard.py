"""The hard guard: an arm is played only while its largest possible use still fits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets.base import Account, Budget, BudgetExhausted
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import quoted


def largest_use(problem: Problem, column: int, needed_by: str) -> list[float]:
    """For each arm, as declared."""
    resource = problem.outcomes[column]
    if resource.prices:
        return list(resource.prices)
    high = resource.known_range(needed_by)[1]
    return [0.0 if arm == problem.null_arm else high for arm in problem.arms] or [high]


class HardGuard:
    """Keeps at-most limits with certainty. It has no state of its own."""

    def __init__(self, budget: Budget, caps: Sequence[Account], name: str) -> None:
        self.budget, self.caps = budget, caps
        arms = max(1, len(budget.problem.arms))
        self.declared = np.array(
            [largest_use(budget.problem, cap.column, name) for cap in caps]
        ).reshape(-1, arms)

    @property
    def worst(self) -> np.ndarray:
        """[caps, K]: each arm's largest use as declared, or as reported where that is higher."""
        reported = self.budget.ledger.moments.ends[1].T[[cap.column for cap in self.caps]]
        return np.maximum(self.declared, reported)  # type: ignore[no-any-return]

    def _left(self) -> np.ndarray:
        rounds = max(self.budget.sure_horizon, self.budget.ledger.rounds + 1)
        left = [cap.allowance(rounds) - self.budget.load(cap) for cap in self.caps]
        return np.array(left).clip(0)[:, None]  # an arm that uses nothing always fits

    def room(self, wanted: int) -> int:
        worst, left = self.worst, self._left()
        fitting = worst[:, (worst <= left).all(0)]
        outcomes = self.budget.problem.outcomes
        if fitting.shape != worst.shape and any(outcomes[cap.column].known for cap in self.caps):
            return 1  # the round's own costs decide
        if not fitting.shape[1]:
            return 0
        for largest, amount in zip(fitting.max(1).tolist(), left[:, 0].tolist(), strict=True):
            if wanted * largest > amount:
                wanted = int(amount / largest)
        return wanted

    def allowed(self, predicted: Tensor, available: Tensor | None) -> Tensor | None:
        fitting = (self.worst <= self._left()).all(0)
        if not self.caps or (fitting.all() and self.budget.given is None):
            return available
        fits = torch.tensor(fitting, device=predicted.device)
        if self.budget.given is not None:
            bounds = zip(self.caps, torch.from_numpy(self.worst), self._left()[:, 0], strict=True)
            by_cap = [self.budget.as_given(cap, most) <= left for cap, most, left in bounds]
            fits = torch.stack(by_cap).all(0).to(predicted.device)
        allowed = fits.expand(len(predicted), -1) if available is None else fits & available
        if not allowed.any(1).all():
            limits = quoted(cap.limit for cap in self.caps)
            raise BudgetExhausted(f"No allowed arm is sure to fit in what is left of {limits}.")
        return allowed

    def amount_to_hold(self, arm: int, predicted: list[float]) -> list[float]:
        use = list(predicted)
        for cap, worst in zip(self.caps, self.worst[:, arm].tolist(), strict=True):
            use[cap.column] = worst
        return use
