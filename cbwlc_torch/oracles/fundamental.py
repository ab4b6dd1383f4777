"""Regression on a fundamental outcome, from which the reward and every use follow."""

from dataclasses import replace

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.oracles.base import Oracle
from cbwlc_torch.oracles.multi_output import OracleFactory


class Fundamental(Oracle):
    """Learns the m numbers in [0, 1] that `problem.fundamental` maps to the outcomes.

    In pricing, m = 1: a sale, which brings the price and uses one item.
    """

    expand: Tensor  # [K, M, m]
    recover: Tensor  # [K, m, M]

    def __init__(self, setup: Setup, inner: OracleFactory) -> None:
        super().__init__(setup)
        if setup.problem.fundamental is None:
            raise CbwlcError(
                "game.regress_on=fundamental needs an env that has a fundamental outcome, "
                "such as env=pricing."
            )
        expand = setup.problem.fundamental.double()
        self.register_buffer("expand", expand.float(), persistent=False)
        self.register_buffer("recover", torch.linalg.pinv(expand), persistent=False)
        targets = tuple(Outcome(f"fundamental {i}", 0, 1) for i in range(expand.shape[2]))
        self.inner = inner(replace(setup, targets=targets))

    def predict(self, context: Tensor) -> Tensor:
        return (self.inner.predict(context)[:, :, None] * self.expand).sum(3)

    def uncertainty(self, context: Tensor) -> Tensor | None:
        errors = self.inner.uncertainty(context)
        return None if errors is None else (errors[:, :, None] * self.expand).norm(dim=3)

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        recover = self.recover[arm]
        telling = recover.flatten(1).any(1)  # the null arm's outcome says nothing
        if telling.any():
            fundamental = (recover @ outcomes.double()[..., None]).squeeze(2)
            self.inner.learn_with_autograd(context[telling], arm[telling], fundamental[telling])

    def capacity(self) -> float:
        return self.inner.capacity()
