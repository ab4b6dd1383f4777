"""The Vovk-Azoury-Warmuth forecaster."""

import numpy as np
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number
from cbwlc_torch.oracles.residual import Residual
from cbwlc_torch.oracles.ridge import Ridge
from cbwlc_torch.oracles.standard_errors import StandardErrors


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

    def _predict(self, context: Tensor, leverage: Tensor) -> Tensor:
        centre, level = self.centres()
        fitted = self.ridge.fitted(context, centre)
        return context.new_tensor(level).addcdiv(fitted, (leverage + 1)[..., None])

    def predict(self, context: Tensor) -> Tensor:
        return self._predict(context, self.ridge.leverage(context))

    def uncertainty(self, context: Tensor) -> Tensor:
        return self.ridge.uncertainty(self.ridge.leverage(context), self.means)

    def forecast(self, context: Tensor) -> tuple[Tensor, Tensor | None]:
        if not self.predicts_as(Linear):
            return super().forecast(context)
        leverage = self.ridge.leverage(context)
        return self._predict(context, leverage), self.ridge.uncertainty(leverage, self.means)

    def forecast_arrays(self, contexts: np.ndarray) -> np.ndarray | None:
        gram = self.ridge.gram
        if type(self) is not Linear or self.means.pooled or not gram.is_cpu:
            return None
        key = self, gram._version, self.origins is None
        inverse, weights, level, errors = self.means.measures.remembered(key, self._arrays)
        design = np.ones((len(contexts), self.features + 1))
        design[:, 1:] = contexts
        leverage = np.maximum(((design @ inverse) * design).sum(2), 0).T[..., None]
        fitted = (design @ weights).reshape(len(design), *level.shape)
        return np.array([level + fitted / (leverage + 1), errors.at(leverage)], np.float32)

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, StandardErrors]:
        ridge, (centre, level) = self.ridge, self.centres()
        errors = self.means.standard_errors(ridge.unexplained(self.means.measures))
        return ridge.inverse.numpy(), ridge.weights(centre).double().numpy(), level, errors

    def fit(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        self.ridge.add(context, arm, outcomes, self.retention(len(arm)))

    def retract(self, outliers: np.ndarray) -> None:
        self.ridge.flatten(outliers, self.means.measures.mean)
