"""A game: a learner and its books, as one module that can be saved and moved to a device."""

from dataclasses import asdict, replace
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
from cbwlc_torch.game.books import Books
from cbwlc_torch.game.delays import Delays
from cbwlc_torch.game.lagrange import Learner, act, appraise
from cbwlc_torch.game.payoff import Payoff
from cbwlc_torch.game.rounds import Decisions, Report, Request
from cbwlc_torch.game.schedule import block_length
from cbwlc_torch.oracles import Oracle
from cbwlc_torch.oracles.direct import DirectLagrangian
from cbwlc_torch.primals import Primal


class Game(Part):
    """`Recipe.build` makes one from its parts, whose names here are those in a checkpoint.

    Where outcomes come at once, call `choose` and then `learn`, on at most `room()` rounds at a
    time. `block` fixes that number; with 0 it follows the schedule. `payoff` is the Lagrangian's
    class.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        oracle: Oracle | None,
        primal: Primal,
        dual: Dual,
        budget: Budget,
        direct: DirectLagrangian | None,
        block: int,
        payoff: type[Payoff],
    ) -> None:
        super().__init__(setup)
        self.oracle, self.direct, self.block = oracle, direct, block
        self.primal, self.dual, self.budget, self.alarm = primal, dual, budget, Alarm(setup)
        for limit in setup.problem.every_limit:
            if limit.hard and not budget.is_hard(limit):
                raise CbwlcError(f"{type(budget).__name__} has no guard for the hard '{limit}'.")
        self.groups = [
            GroupBooks(replace(setup, seed=setup.seed + index), limit, budget.is_hard(limit))
            for index, limit in enumerate(setup.problem.group_limits, 1)
        ]
        self.registered_groups = nn.ModuleList(self.groups)
        self.books = Books(budget, self.groups, self.alarm, payoff.is_robust)
        self.learner = Learner(oracle, direct, primal, dual, payoff.of(setup, dual, budget))

    @property
    def payoff(self) -> Payoff:
        return self.learner.payoff

    def room(self) -> int:
        """The length of the next block. 0 once a hard stop has come."""
        # In a block, a group's guard must allow for the rounds before.
        is_single = self.problem.null_arm is None and any(books.is_hard for books in self.groups)
        is_single |= any(books.by_candidate for books in self.groups)
        return self.budget.room(1) if is_single else self.rounds_at_one_price()

    def rounds_at_one_price(self) -> int:
        budget = self.budget
        wanted = self.block or block_length(self.setup, budget.balance.rounds, budget.rounds_left)
        return budget.room(wanted)

    @torch.no_grad()
    def choose(self, *request: Any, **more: Any) -> Decisions:
        """Draw an arm for each context. The arguments are those of a `Request`."""
        return act(self.learner.snapshot(), Request(*request, **more), self.books)

    @torch.no_grad()
    def estimate(self, *request: Any, **more: Any) -> tuple[Tensor, Tensor]:
        """The predicted outcomes and the scores that `choose` would draw from."""
        found = appraise(self.learner.snapshot(), Request(*request, **more), self.books)
        return found.predicted, found.scores

    @torch.no_grad()
    def probabilities(self, *request: Any, **more: Any) -> Tensor:
        """The chances [n, K] with which `choose` would draw each arm."""
        policy, asked = self.learner.snapshot(), Request(*request, **more)
        found = appraise(policy, asked, self.books)
        scored = policy.for_primal(asked, found.scores, found.errors)
        return self.primal.probabilities_in(
            asked.context, found.predicted, policy.payoff.prices, *scored
        )

    def learn(self, choice: Decisions, outcomes: Tensor, delays: Delays | None = None) -> None:
        """Enter, settle and learn a block, given the played arms' `outcomes` [n, M]."""
        outcomes = outcomes.double()
        arms = np.zeros(len(outcomes), int) if self.problem.space else choice.arm.cpu().numpy()
        self.books.enter(choice.groups, len(arms))
        self.books.settle(arms, choice.groups, outcomes.cpu().numpy())
        self.learner.learn(choice, outcomes, self.books, delays)

    def study(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        """Learn from rounds that cost this game nothing, such as a log's. It then explores less."""
        self.learner.observe(Report(context, arm, outcomes.double()))
        self.learner.count_plays()
        self.learner.train_oracles()

    def get_extra_state(self) -> dict[str, Any]:
        marks = {"priced_at": self.books.priced_at, "priced_loads": self.books.priced_loads}
        return marks | super().get_extra_state() | {"payoff": asdict(self.payoff)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.books.priced_at, self.books.priced_loads = state["priced_at"], state["priced_loads"]
        self.learner.payoff = replace(self.payoff, **state["payoff"])
