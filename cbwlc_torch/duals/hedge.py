"""Hedge (Freund and Schapire): exponential weights over the limits and the time resource."""

import math

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup, overwrite, tensor_like
from cbwlc_torch.duals.base import FIRST_PRICE, AdaptiveStep, Dual
from cbwlc_torch.errors import positive

LOWEST_PRICE = 0.2  # of the first; from here a limit that starts to bind is soon priced again
HIGHEST_LOG_ODDS = 3.0  # against time; more would only delay the way back


class Hedge(Dual):
    """Multiplies each limit's weight by exp(-rate slack). Time's slack is always 0.

    A fixed `rate` starts from equal weights. Otherwise
    prices start low and each limit's rate adapts to its slacks; `step` scales the log steps.
    """

    log_odds: Tensor  # of each limit against time

    def __init__(self, setup: Setup, *, rate: float | None = None, step: float = 0.24) -> None:
        super().__init__(setup)
        limits = len(setup.problem.limits)
        self.rate = None if rate is None else positive("dual.rate", rate)
        self.step = positive("dual.step", step)
        self.adaptive = AdaptiveStep(setup)
        first = 0.0 if self.rate else math.log(FIRST_PRICE / setup.eta)
        self.lowest = first + math.log(LOWEST_PRICE)
        self.register_buffer("log_odds", torch.full((limits,), first, dtype=torch.float64))

    def expect(self, horizon: float) -> None:
        self.adaptive.expect(horizon)

    def start_at(self, weights: list[float]) -> None:
        odds = [max(weight / (1 - sum(weights)), math.exp(self.lowest)) for weight in weights]
        overwrite(self.log_odds, list(map(math.log, odds)))

    def weights(self) -> Tensor:
        logs = [*(log_odds := self.log_odds).tolist(), 0.0]
        top = max(logs)
        odds = [math.exp(log - top) for log in logs]
        total = sum(odds)
        return tensor_like(log_odds, [odd / total for odd in odds])

    def learn(self, slack: Tensor, rounds: int) -> None:
        if self.rate:
            self.log_odds.sub_(slack, alpha=self.rate)
        elif len(slack):
            steps = zip(self.log_odds.tolist(), self.adaptive.steps(slack, rounds), strict=True)
            logs = [log - self.step * step for log, step in steps]
            excess = max(0.0, max(logs) - HIGHEST_LOG_ODDS)
            overwrite(self.log_odds, [max(log - excess, self.lowest) for log in logs])
