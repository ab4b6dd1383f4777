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
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.budgets import Budget
from cbwlc_torch.budgets.alarm import Alarm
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
        self.priced_at = 0  # the round at which the dual last moved, and the loads then
        self.priced_loads = [0.0] * len(budget.accounts)
        self.payoff = Payoff.of(setup, dual, budget)

    def room(self) -> int:
        """The length of the next block. 0 once a hard stop has come."""
        wanted = self.block or block_length(
            self.setup, self.budget.ledger.rounds, self.budget.rounds_left
        )
        return self.budget.room(wanted)

    def estimate(self, context: Tensor, available: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The predicted outcomes, and each arm's Lagrangian: -inf if it may not be played."""
        return self._estimate(context, available)[:2]

    def _estimate(
        self, context: Tensor, available: Tensor | None, newcomers: Newcomers | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        if self.oracle is None:
            return context.new_zeros(len(context), 0, 0), context.new_zeros(len(context), 0), None
        if torch.is_grad_enabled():
            with torch.no_grad():
                return self._estimate(context, available, newcomers)
        predicted, payoff = self.oracle.predict(context), self.payoff
        if not self.primal.uses_oracles:
            scores = predicted.new_zeros(predicted.shape[:2])
        else:
            coefficients = payoff.coefficients(context.device)
            if self.direct is not None:
                scores = self.direct.scores(context, coefficients)
            else:
                scores = predicted @ coefficients
            scores += payoff.offsets(
                payoff.lowest if self.primal.from_lowest else payoff.usual, scores
            )
            if newcomers:
                newcomers.adjust(
                    scores, predicted[..., 0] * payoff.slopes[0] - payoff.usual, self.primal
                )
        if not math.isfinite(scores.sum().item()):
            raise CbwlcError(
                f"The model predicted NaN or infinity at round {self.budget.ledger.rounds}. "
                "Check the model, or lower model.learning_rate."
            )
        allowed = self.budget.allowed(predicted, available)
        return predicted, scores if allowed is None else scores.where(allowed, -math.inf), allowed

    def choose(
        self, context: Tensor, available: Tensor | None = None, newcomers: Newcomers | None = None
    ) -> Decisions:
        """Draw an arm for each context among those `available` [n, K]."""
        predicted, scores, allowed = self._estimate(context, available, newcomers)
        return Decisions(context, available, predicted, *self.primal.choose(scores), allowed)

    def learn(self, decisions: Decisions, outcomes: Tensor) -> None:
        """Take in the played arms' outcomes [n, M], and move the prices."""
        self.observe(
            decisions.context, decisions.arm, decisions.probability, outcomes, decisions.allowed
        )
        self.move_prices(decisions.predicted, decisions.available)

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
            self.oracle.learn(context, arm, outcomes)
        elif self.oracle is not None and new is not None:
            self.oracle.learn_part(context, arm, outcomes, new)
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
        slack = self.dual.weights().new_tensor(payoff.slack(used, rounds))
        self.dual.learn(slack, rounds)
        self.priced_at, self.priced_loads = budget.ledger.rounds, loads
        if predicted is not None:
            budget.review(predicted, available)
        self.payoff = Payoff.of(self.setup, self.dual, budget)
        self.alarm.check(budget)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"payoff": self.payoff.to_plain()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.payoff = Payoff(**state["payoff"])
