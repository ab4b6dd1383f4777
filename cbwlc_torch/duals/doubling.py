"""Projected gradient steps whose size doubles, after Chzhen, Giraud, Li and Stoltz (2023)."""

import math

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.duals.base import Dual
from cbwlc_torch.errors import number, positive


class Doubling(Dual):
    """In regime k, prices start from 0 and take steps of `rate` 2^k / sqrt(T).

    A regime ends once the norm of its overspending on the d limits exceeds
    `tolerance` d sqrt(T log(T (k + 2))). Each round aims `margin` inside its target. Use is counted
    in units of the largest use, and is the predicted one where the game has that.
    """

    uses_predictions = True
    saved = ("regime",)

    prices: Tensor
    excess: Tensor  # the regime's use beyond its targets
    scales: Tensor  # from a slack, which is in units of the pace

    def __init__(
        self, setup: Setup, *, rate: float = 1.0, tolerance: float = 0.05, margin: float = 0.0
    ) -> None:
        super().__init__(setup)
        self.rate = positive("dual.rate", rate)
        self.tolerance = positive("dual.tolerance", tolerance)
        self.margin = number("dual.margin", margin, 0, 1)
        self.regime, problem = 0, setup.problem
        pairs = ((problem.unit(c), problem.outcomes[problem.column(c)]) for c in problem.limits)
        scales = [unit / (outcome.magnitude or unit) for unit, outcome in pairs]
        self.register_buffer("scales", torch.tensor(scales, dtype=torch.float64), persistent=False)
        self.register_buffer("prices", torch.zeros_like(self.scales))
        self.register_buffer("excess", torch.zeros_like(self.scales))

    def weights(self) -> Tensor:
        weights = self.prices * self.scales / self.setup.eta
        weights = weights / weights.sum().clamp(min=1)
        return torch.cat([weights, (1 - weights.sum(0, keepdim=True)).clamp(min=0)])

    def learn_beside(self, slack: Tensor, predicted_slack: Tensor, rounds: int) -> None:
        self.learn(predicted_slack, rounds)

    def learn(self, slack: Tensor, rounds: int) -> None:
        horizon, over = self.problem.horizon, rounds * self.margin - slack * self.scales
        self.prices.add_(over, alpha=self.rate * 2**self.regime / math.sqrt(horizon)).clamp_(min=0)
        self.excess.add_(over)
        noise = len(over) * math.sqrt(horizon * math.log(horizon * (self.regime + 2)))
        # A limit that cannot be kept would double the step until it overflowed.
        may_double = 2**self.regime < horizon
        if may_double and self.excess.clamp(min=0).norm() > self.tolerance * noise:
            self.regime += 1
            self.prices.zero_()
            self.excess.zero_()

    def figures(self) -> dict[str, float]:
        return {"regime": self.regime}
