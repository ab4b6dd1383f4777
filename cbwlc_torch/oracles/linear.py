"""The Vovk-Azoury-Warmuth forecaster."""

import numpy as np
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number
from cbwlc_torch.oracles.residual import Residual
from cbwlc_torch.oracles.ridge import Ridge


class Linear(Residual):
    """Ridge regression that counts the row to be predicted among its features.

    By Sherman and Morrison that divides the ridge prediction by 1 + phi' A^-1 phi.
    `regularisation` is the ridge penalty.
    """

    def __init__(self, setup: Setup, *, regularisation: float = 1.0) -> None:
        super().__init__(setup)
        penalty = number("model.regularisation", regularisation, 0)
        shared = setup.problem.arm_features
        self.ridge = Ridge(self.features, self.arms, len(self.targets), penalty, shared)

    def predict(self, context: Tensor) -> Tensor:
        centre, level = self.centres()
        shrinkage = self.ridge.leverage(context).add_(1)[..., None]
        return context.new_tensor(level).addcdiv(self.ridge.fitted(context, centre), shrinkage)

    def uncertainty(self, context: Tensor) -> Tensor:
        return self.ridge.uncertainty(context, self.means)

    def fit(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        self.ridge.add(context, arm, outcomes, self.retention(len(arm)))

    def retract(self, outliers: np.ndarray) -> None:
        self.ridge.flatten(outliers, self.means.measures.mean)
