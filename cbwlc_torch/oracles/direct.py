"""One oracle fitted to the Lagrangian itself, with the prices as part of its context."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.oracles.multi_output import OracleFactory


class DirectLagrangian(nn.Module):
    """The Lagrangian is `outcomes @ coefficients`, up to a term that is the same for all arms.

    The inner oracle sees the context, the prices and their products, so that a linear class for
    the outcomes is a linear class here too. Coefficients are scaled to a sum of 1 for it, which
    keeps its inputs and its target within [-1, 1] however high the prices go. If `centred`,
    outcomes are measured from the middle of their ranges.
    """

    origins: Tensor
    magnitudes: Tensor

    def __init__(self, setup: Setup, inner: OracleFactory, centred: bool = True) -> None:
        super().__init__()
        problem = setup.problem
        low, high = (
            torch.tensor(
                [outcome.known_range("game.regress_on=lagrangian") for outcome in problem.outcomes]
            )
            .float()
            .T
        )
        origins = (low + high) / 2 * centred
        sizes = (high - origins).maximum(origins - low)
        self.register_buffer("origins", origins)
        self.register_buffer("magnitudes", sizes.clamp(min=1e-30))
        widened = replace(problem, features=(problem.features + 1) * len(sizes), inputs=())
        self.inner = inner(replace(setup, problem=widened, targets=(Outcome("lagrangian", -1, 1),)))

    def _inputs(self, context: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        shares = coefficients * self.magnitudes
        size = shares.abs().sum()
        padded = nn.functional.pad(context, (1, 0), value=1.0)
        return (padded[:, :, None] * (shares / size)).flatten(1), size

    def scores(self, context: Tensor, coefficients: Tensor) -> Tensor:
        inputs, size = self._inputs(context, coefficients)
        return size * self.inner.predict(inputs)[..., 0] + self.origins @ coefficients

    def uncertainty(self, context: Tensor, coefficients: Tensor) -> Tensor | None:
        """The standard errors of `scores`."""
        inputs, size = self._inputs(context, coefficients)
        errors = self.inner.uncertainty(inputs)
        return None if errors is None else size * errors[..., 0]

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor, coefficients: Tensor) -> None:
        inputs, size = self._inputs(context, coefficients)
        target = (outcomes - self.origins).float() @ coefficients / size
        self.inner.learn_with_autograd(inputs, arm, target[:, None].double())
