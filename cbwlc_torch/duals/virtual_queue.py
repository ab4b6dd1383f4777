"""Virtual queues (Neely), as Guo and Liu use them for contextual bandits with constraints."""

import math

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.duals.base import Dual
from cbwlc_torch.errors import positive


class VirtualQueue(Dual):
    """Each limit's queue grows by its overspending, and drains by its slack down to 0.

    The price is the queue's length over `patience`, the literature's V: by default the square root
    of the horizon, with the queue counted in paces, so that a small budget is priced as soon as a
    large one. Prices share the ceiling eta, as every dual's do.
    """

    queues: Tensor  # in units of the largest use, as the literature's costs lie in [-1, 1]
    scales: Tensor  # from a slack, which is in units of the pace

    def __init__(self, setup: Setup, *, patience: float | None = None) -> None:
        super().__init__(setup)
        self.patience = None if patience is None else positive("dual.patience", patience)
        problem = setup.problem
        pairs = ((problem.unit(c), problem.outcomes[problem.column(c)]) for c in problem.limits)
        scales = [unit / (outcome.magnitude or unit) for unit, outcome in pairs]
        self.register_buffer("scales", torch.tensor(scales, dtype=torch.float64), persistent=False)
        self.register_buffer("queues", torch.zeros_like(self.scales))

    def weights(self) -> Tensor:
        patience = self.patience or math.sqrt(self.problem.horizon) * self.scales**2
        weights = self.queues * self.scales / (patience * self.setup.eta)
        weights = weights / weights.sum().clamp(min=1)
        return torch.cat([weights, (1 - weights.sum(0, keepdim=True)).clamp(min=0)])

    def learn(self, slack: Tensor, rounds: int) -> None:
        self.queues.sub_(slack * self.scales).clamp_(min=0)
