"""Running figures about a run. Nothing here reaches the learner."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.game.lagrange import Decisions, Game
from cbwlc_torch.oracles.base import played


class Tally:
    """Sums over the whole run, from which any stretch's means follow."""

    def __init__(self, game: Game) -> None:
        problem = game.problem
        self.arm_counts = torch.zeros(len(problem.arms), dtype=torch.int64)
        self.squared_errors = torch.zeros(len(problem.outcomes), dtype=torch.float64)
        self.surprise = 0.0  # the sum of 1 - probability
        self.payoff = 0.0  # sum of L_t(a_t, lambda_t)
        self.best_payoff: float | None = 0.0  # sum of the best arm's expected L_t
        self.slack = [0.0] * len(problem.limits)  # sum of each limit's slack
        self.priced_slack = 0.0  # sum of lambda_t . slack_t
        self.prices = [0.0] * len(problem.limits)  # a mean in which later rounds weigh more

    def add(
        self, game: Game, decisions: Decisions, outcomes: Tensor, every_arm: Tensor | None
    ) -> None:
        """Call before the game learns from the block, so that errors are out of sample."""
        payoff, rounds = game.payoff, len(outcomes)
        totals = outcomes.sum(0).tolist()
        self.payoff += rounds * payoff.constant + sum(
            s * t for s, t in zip(payoff.slopes, totals, strict=True)
        )
        slack = payoff.slack([a.sign * totals[a.column] for a in game.budget.accounts], rounds)
        self.slack = [before + now for before, now in zip(self.slack, slack, strict=True)]
        self.priced_slack += sum(w * s for w, s in zip(payoff.weights, slack, strict=True))
        share = 1 - (1 - rounds / (game.budget.ledger.rounds + rounds)) ** 2
        self.prices = [m + share * (p - m) for m, p in zip(self.prices, payoff.prices, strict=True)]
        if game.problem.space is None:
            self.arm_counts += decisions.arm.bincount(minlength=len(self.arm_counts)).cpu()
            errors = played(decisions.predicted, decisions.arm).cpu() - outcomes
            self.squared_errors += (errors.T @ errors).diagonal()
            self.surprise += rounds - decisions.probability.sum().item()
        if every_arm is None or self.best_payoff is None:
            self.best_payoff = None
        else:
            expected = payoff(every_arm)
            if decisions.available is not None:
                expected.masked_fill_(~decisions.available.cpu(), -math.inf)
            self.best_payoff += expected.amax(1).sum().item()

    @property
    def primal_regret(self) -> float | None:
        """Against the best expected arm in each round, in the Lagrangian's units."""
        return None if self.best_payoff is None else self.best_payoff - self.payoff

    def dual_regret(self, eta: float) -> float:
        """Against the best single limit, or time, in hindsight."""
        return eta * (self.priced_slack - min([0.0, *self.slack]))

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state)
