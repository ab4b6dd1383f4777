"""Projected gradient descent on the prices, the usual pacing rule, as a baseline."""

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.duals.base import FIRST_PRICE, AdaptiveStep, Dual
from cbwlc_torch.errors import positive


def project(weights: Tensor) -> Tensor:
    """The nearest point with no negative entry and a sum of at most 1.

    >>> project(torch.tensor([1.0, 0.5, -0.2]))
    tensor([0.7500, 0.2500, 0.0000])
    """
    if weights.clamp(min=0).sum() <= 1:
        return weights.clamp(min=0)
    ranks = torch.arange(1, len(weights) + 1, device=weights.device)
    level = ((weights.sort(descending=True).values.cumsum(0) - 1) / ranks).max()
    return (weights - level).clamp(min=0)


class Gradient(Dual):
    """Subtracts rate times slack from each limit's weight; time takes what is left.

    Without a fixed `rate`, it adapts as Hedge's does, and `step` scales the changes of a price.
    """

    limit_weights: Tensor

    def __init__(self, setup: Setup, *, rate: float | None = None, step: float = 0.2) -> None:
        super().__init__(setup)
        limits = len(setup.problem.limits)
        self.rate = None if rate is None else positive("dual.rate", rate)
        self.step = positive("dual.step", step) / setup.eta
        self.adaptive = AdaptiveStep(setup)
        first = torch.full((limits,), FIRST_PRICE / setup.eta, dtype=torch.float64)
        self.register_buffer("limit_weights", project(first))

    def expect(self, horizon: float) -> None:
        self.adaptive.expect(horizon)

    def start_at(self, weights: list[float]) -> None:
        self.limit_weights.copy_(self.limit_weights.new_tensor(weights))

    def weights(self) -> Tensor:
        time = (1 - self.limit_weights.sum(0, keepdim=True)).clamp(min=0)
        return torch.cat([self.limit_weights, time])

    def learn(self, slack: Tensor, rounds: int) -> None:
        move = self.rate * slack if self.rate else self.step * self.adaptive(slack, rounds)
        self.limit_weights.copy_(project(self.limit_weights - move))
