"""Running figures about a run. Nothing here reaches the learner."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.rounds import Decisions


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
        payoff, got = game.payoff, outcomes.numpy()
        rounds, totals = len(got), (np.ones(len(got)) @ got).tolist()
        self.payoff += rounds * payoff.constant + sum(
            s * t for s, t in zip(payoff.slopes, totals, strict=True)
        )
        slack = payoff.slack([a.sign * totals[a.column] for a in game.budget.accounts], rounds)
        self.slack = [before + now for before, now in zip(self.slack, slack, strict=True)]
        self.priced_slack += sum(w * s for w, s in zip(payoff.weights, slack, strict=True))
        share = 1 - (1 - rounds / (game.budget.ledger.rounds + rounds)) ** 2
        self.prices = [m + share * (p - m) for m, p in zip(self.prices, payoff.prices, strict=True)]
        if game.problem.space is None:
            arm, predicted, probability = (
                part.cpu().numpy()
                for part in (decisions.arm, decisions.predicted, decisions.probability)
            )
            errors = predicted[np.arange(rounds), arm] - got
            self.arm_counts.numpy()[:] += np.bincount(arm, minlength=predicted.shape[1])
            self.squared_errors.numpy()[:] += np.einsum("nm,nm->m", errors, errors)
            self.surprise += rounds - float(probability.sum())
        if every_arm is None or self.best_payoff is None:
            self.best_payoff = None
        else:
            expected = every_arm.numpy().reshape(-1, len(totals)) @ payoff.slopes
            by_arm = expected.reshape(rounds, -1).T.copy()  # NumPy is slow along a short last axis
            if decisions.available is not None:
                by_arm[~decisions.available.cpu().numpy().T] = -math.inf
            self.best_payoff += float(by_arm.max(0).sum()) + rounds * payoff.constant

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
