"""Online gradient descent on squared error, for very many features."""

import math

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import positive
from cbwlc_torch.oracles.base import played
from cbwlc_torch.oracles.neural.networks import standardised
from cbwlc_torch.oracles.residual import Residual
from cbwlc_torch.oracles.ridge import with_intercept


class OnlineGradientDescent(Residual):
    """A linear model for each arm, or one over the arms' features, kept within a ball.

    The step is `rate` / sqrt(sum of squared gradients), and both it and the ball's `radius` are
    in deviations of the arm's outcome; under preset=paper, in units of the declared range.
    """

    saved = (*Residual.saved, "units")
    basis: Tensor | None
    weights: Tensor  # [K or G + 1, M, F + 1]
    energy: Tensor  # [K or 1, M, 1]

    def __init__(self, setup: Setup, *, rate: float = 0.5, radius: float = 4.0) -> None:
        super().__init__(setup)
        self.rate, self.radius = positive("model.rate", rate), positive("model.radius", radius)
        shared, outcomes = setup.problem.arm_features, len(self.targets)
        basis = None if shared is None else with_intercept(standardised(shared))
        self.register_buffer("basis", basis, persistent=False)
        directions = self.arms if basis is None else basis.shape[1]
        self.register_buffer(
            "weights", torch.zeros(directions, outcomes, self.features + 1).float()
        )
        self.register_buffer(
            "energy", torch.zeros(self.arms if basis is None else 1, outcomes, 1).float()
        )
        self.model_axes = (2,) if basis is None else (0, 2)
        sizes = [t.span if t is self.problem.reward else t.magnitude for t in self.targets]
        self.units = [size or 1.0 for size in sizes]  # of the weights, where there are `origins`

    def scale(self) -> np.ndarray:
        """The unit of the weights, [K or 1, M]."""
        seen = self.means.measures
        if self.origins is None:
            return np.sqrt(seen.scatter / np.maximum(seen.count, 1)) * (seen.high > seen.low)  # type: ignore[no-any-return]
        return np.broadcast_to(self.units, seen.mean.shape).copy()

    def _correction(self, context: Tensor) -> Tensor:
        fitted = with_intercept(context) @ self.weights.flatten(0, 1).T
        fitted = fitted.view(len(context), len(self.weights), -1)
        return fitted if self.basis is None else self.basis @ fitted

    def predict(self, context: Tensor) -> Tensor:
        level, scale = map(context.new_tensor, (self.centres()[1], self.scale()))
        return level.addcmul(self._correction(context), scale)

    def fit(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        rows = self.means.rows(arm)
        centre, scale = (outcomes.new_tensor(p[rows]) for p in (self.centres()[0], self.scale()))
        error = played(self._correction(context), arm) - (outcomes - centre) / scale
        error = error.where(scale > 0, 0).float()[..., None]
        by_row = error * with_intercept(context)[:, None]  # [n, M, F + 1]
        if self.basis is None:
            gradient = torch.zeros_like(self.weights).index_add_(0, arm, by_row)
        else:
            gradient = torch.tensordot(self.basis[arm].T, by_row, 1)
        self.energy.mul_(self.retention(len(arm)))
        self.energy += gradient.square().sum(self.model_axes, keepdim=True)
        moved = self.weights - self.rate * gradient / self.energy.sqrt().clamp(min=1e-12)
        length = moved.square().sum(self.model_axes, keepdim=True).sqrt()
        self.weights.copy_(moved * (self.radius / length).clamp(max=1))

    def capacity(self) -> float:
        return math.sqrt(((self.setup.switches or 0) + 1) * self.problem.horizon)
