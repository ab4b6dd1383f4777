"""LagrangeCBwLC, the paper's Algorithm 1, played a block of rounds at a time.

| Here | Paper | Shape |
| --- | --- | --- |
| `context` | x_t | [n, F] |
| `predicted` | the oracles' f_t(x_t, a) | [n, K, M], M outcomes: the reward, then the resources |
| `weights` | lambda_t | [d] limits, without the time resource |
| `slack` | sigma_i (1 - (T/B) c_i) | [d] |
| `scores` | the estimated Lagrangian | [n, K] |
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.budgets import Budget
from cbwlc_torch.budgets.alarm import Alarm
from cbwlc_torch.budgets.groups import GroupBooks
from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.duals import Dual
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.newcomers import Newcomers
from cbwlc_torch.game.payoff import Payoff
from cbwlc_torch.game.schedule import block_length
from cbwlc_torch.oracles import Oracle
from cbwlc_torch.oracles.direct import DirectLagrangian
from cbwlc_torch.primals import Primal


@dataclass(frozen=True)
class Decisions:
    """The choices for a block, with what they were made from."""

    context: Tensor
    available: Tensor | None
    predicted: Tensor
    arm: Tensor  # [n]; or points [n, b] in a continuous space
    probability: Tensor
    allowed: Tensor | None = None  # `available`, less what the budget barred
    groups: Tensor | None = None

    def select(self, rows: Tensor) -> "Decisions":
        return Decisions(*(None if t is None else t[rows] for t in vars(self).values()))  # type: ignore[arg-type]


class Game(Part):
    """The repeated game between a primal and a dual. `Recipe.build` makes one.

    Call `choose`, then `learn`, on at most `room()` rounds at a time.
    """

    saved = ("priced_at", "priced_loads")

    def __init__(
        self,
        setup: Setup,
        *,
        oracle: Oracle | None,
        primal: Primal,
        dual: Dual,
        budget: Budget,
        direct: DirectLagrangian | None = None,
        block: int | None = None,
    ) -> None:
        super().__init__(setup)
        self.oracle, self.direct, self.block = oracle, direct, block
        self.primal, self.dual, self.budget = primal, dual, budget
        self.alarm = Alarm(setup)
        self.groups = [
            GroupBooks(replace(setup, seed=setup.seed + index), limit, budget.is_hard(limit))
            for index, limit in enumerate(setup.problem.group_limits, 1)
        ]
        self.registered_groups = nn.ModuleList(self.groups)
        self.priced_at = 0  # the round at which the dual last moved, and the loads then
        self.priced_loads = [0.0] * len(budget.accounts)
        self.payoff = Payoff.of(setup, dual, budget)

    @property
    def predicts_while_learning(self) -> bool:
        return bool(self.oracle and self.oracle.predicts_while_learning and not self.direct)

    def expect(self, horizon: float, sure: float) -> None:
        """For a number of rounds that is only forecast."""
        self.budget.horizon, self.budget.sure_horizon = horizon, sure
        if adaptive := getattr(self.dual, "adaptive", None):
            adaptive.horizon = horizon

    def reprice(self) -> None:
        """After the books or the dual have been replaced: what is on the books is no news."""
        self.priced_at, self.priced_loads = self.budget.ledger.rounds, self.usual_loads()
        self.payoff = Payoff.of(self.setup, self.dual, self.budget)

    def room(self) -> int:
        """The length of the next block. 0 once a hard stop has come."""
        wanted = self.block or block_length(
            self.setup, self.budget.ledger.rounds, self.budget.rounds_left
        )
        if self.problem.null_arm is None and any(books.is_hard for books in self.groups):
            wanted = 1  # in a block, a group's guard must allow for the rounds before
        return self.budget.room(wanted)

    def estimate(
        self,
        context: Tensor,
        available: Tensor | None = None,
        newcomers: Newcomers | None = None,
        *,
        known: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The predicted outcomes, and each arm's Lagrangian: -inf if it may not be played."""
        return self._estimate(context, available, newcomers, known, groups)[:2]

    def _estimate(
        self,
        context: Tensor,
        available: Tensor | None,
        newcomers: Newcomers | None,
        known: Tensor | None,
        groups: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        if self.oracle is None:
            return context.new_zeros(len(context), 0, 0), context.new_zeros(len(context), 0), None
        if torch.is_grad_enabled():
            with torch.no_grad():
                return self._estimate(context, available, newcomers, known, groups)
        predicted = self.problem.completed(self.oracle.predict(context), known)
        scores = self._lagrangian(context, predicted, newcomers)
        if known is not None or self.budget.given is not None:
            self.budget.given = known
        if groups is not None:
            return predicted, *self._within_groups(scores, predicted, available, groups)
        allowed = self.budget.allowed(predicted, available)
        return predicted, scores if allowed is None else scores.where(allowed, -math.inf), allowed

    def _lagrangian(
        self, context: Tensor, predicted: Tensor, newcomers: Newcomers | None
    ) -> Tensor:
        payoff = self.payoff
        if not self.primal.uses_oracles:
            return predicted.new_zeros(predicted.shape[:2])
        coefficients = payoff.coefficients(context.device)
        if self.direct is not None:
            scores = self.direct.scores(context, coefficients)
        else:
            scores = predicted @ coefficients
        scores += payoff.offsets(payoff.lowest if self.primal.from_lowest else payoff.usual, scores)
        if newcomers:
            rewards = predicted[..., 0] * payoff.slopes[0] - payoff.usual
            newcomers.adjust(scores, rewards, self.primal)
        total = sum(scores.tolist()[0]) if scores.shape[0] == 1 else scores.sum().item()
        if not math.isfinite(total):
            raise CbwlcError(
                f"The model predicted NaN or infinity at round {self.budget.ledger.rounds}. "
                "Check the model, or lower model.learning_rate."
            )
        return scores

    def _within_groups(
        self, scores: Tensor, predicted: Tensor, available: Tensor | None, groups: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The scores less each group's charges, and the arms allowed. Hard limits bar first."""
        budget, each = self.budget, list(zip(self.groups, groups.T, strict=True))
        allowed = available
        for books, group in each:
            allowed = books.allowed(predicted, allowed, group, budget) if books.is_hard else allowed
        allowed = budget.allowed(predicted, allowed)
        for books, group in each:
            allowed = allowed if books.is_hard else books.allowed(predicted, allowed, group, budget)
        scores = scores if available is None else scores.where(available, -math.inf)
        for books, group in each:
            scores = scores - books.charges(scores, predicted, group, budget)
        return scores if allowed is None else scores.where(allowed, -math.inf), allowed

    def choose(
        self,
        context: Tensor,
        available: Tensor | None = None,
        newcomers: Newcomers | None = None,
        *,
        known: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> Decisions:
        """Draw an arm for each context among those `available`; the rest is as in `Rounds`."""
        predicted, scores, allowed = self._estimate(context, available, newcomers, known, groups)
        return Decisions(
            context, available, predicted, *self.primal.choose(scores), allowed, groups
        )

    def learn(self, decisions: Decisions, outcomes: Tensor) -> None:
        """Take in the played arms' outcomes [n, M], and move the prices."""
        self.observe(
            decisions.context, decisions.arm, decisions.probability, outcomes, decisions.allowed
        )
        for index, books in enumerate(self.groups if decisions.groups is not None else ()):
            assert decisions.groups is not None
            books.enter(decisions.groups[:, index].numpy(), outcomes[:, books.column].cpu().numpy())
        self.move_prices(decisions.predicted, decisions.available)

    def check_limits(self, rounds: float | None = None) -> None:
        """Warn of any that is broken or lost. With `rounds`, the game has ended after so many."""
        budget = self.budget
        self.alarm.check(budget) if rounds is None else self.alarm.close(budget, rounds)
        is_over = (
            rounds is not None or budget.ledger.rounds >= budget.horizon == budget.sure_horizon
        )
        for books in self.groups:
            if is_over or self.problem.budget_rounds is None:
                self.alarm.check_groups(books, rounds or budget.horizon, is_over)

    def observe(
        self,
        context: Tensor,
        arm: Tensor,
        probability: Tensor,
        outcomes: Tensor,
        allowed: Tensor | None = None,
    ) -> None:
        outcomes = outcomes.double()
        self.budget.ledger.record(arm, outcomes)
        if self.primal.only_counts:
            self.primal.study(arm)
        else:
            self.primal.learn_among(arm, probability, self.payoff.on_unit_scale(outcomes), allowed)
        self.teach(context, arm, outcomes)

    def study(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        """Learn from rounds that cost this game nothing, such as a log's. It then explores less."""
        self.primal.study(arm)
        self.teach(context, arm, outcomes.double())

    @torch.no_grad()
    def teach(
        self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor | None = None
    ) -> None:
        """Train the oracles. With `new`, on a part of the outcomes, as in `Oracle.learn_part`."""
        if self.oracle is not None and new is None:
            self.oracle.learn(context, arm, self.problem.learned_part(outcomes))
        elif self.oracle is not None and new is not None:
            self.oracle.learn_part(context, arm, self.problem.learned_part(outcomes), new)
        if self.direct is not None and not outcomes.isnan().any():
            self.direct.learn(context, arm, outcomes, self.payoff.coefficients(context.device))

    def usual_loads(self) -> list[float]:
        """What the dual is shown. A wild use reaches it only through the lowered target."""
        budget = self.budget
        wild = [0.0] * len(budget.ledger.wild) if self.setup.theory else budget.ledger.wild
        return [budget.load(a) - a.sign * wild[a.column] for a in budget.accounts]

    def move_prices(self, predicted: Tensor | None = None, available: Tensor | None = None) -> None:
        """Show the dual every limit's slack over the rounds since it last moved, and the
        budget the latest predictions."""
        budget, payoff = self.budget, self.payoff
        rounds, loads = budget.ledger.rounds - self.priced_at, self.usual_loads()
        used = [now - before for now, before in zip(loads, self.priced_loads, strict=True)]
        slack = torch.from_numpy(np.array(payoff.slack(used, rounds)))
        self.dual.learn(slack if predicted is None else slack.to(predicted.device), rounds)
        self.priced_at, self.priced_loads = budget.ledger.rounds, loads
        budget.given = None
        if predicted is not None:
            budget.review(predicted, available)
        self.payoff = Payoff.of(self.setup, self.dual, budget)
        self.check_limits()

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"payoff": self.payoff.to_plain()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.payoff = Payoff(**state["payoff"])
