"""The user's own scikit-learn regressor as the final model of an outcome."""

import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.offline.fitting.folds import Batch, Folds
from cbwlc_torch.offline.fitting.models import FoldModels

MOST_NUMBERS = 2**27
MOST_ARMS_APART, FEWEST_ROWS_APART = 30, 30
MOST_PRODUCTS = 256


def is_regressor(model: Any) -> bool:
    """An instance with scikit-learn's interface, as LightGBM's and XGBoost's are too."""
    has_interface = all(hasattr(model, name) for name in ("fit", "predict", "get_params"))
    return has_interface and not isinstance(model, type)


def pickled(value: Any) -> Tensor:
    """As a checkpoint can hold it. Opening it again runs code, and so needs the user's trust."""
    try:
        return torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise CbwlcError(f"model: the regressor cannot be pickled, so not kept: {error}") from error


def unpickled(stored: Tensor) -> Any:
    try:
        return pickle.loads(stored.numpy().tobytes())
    except (ImportError, AttributeError) as error:
        raise CbwlcError(f"The policy's regressor cannot be opened: {error}") from error


class Regressors(FoldModels):
    """One copy for all arms, which is told the arm, and one for each arm: the S- and T-learners of
    Künzel and others. Held-out rows weigh the two. They see the context as it is encoded."""

    priors = ((0.5, 0.5), (0.5, 0.5))

    def __init__(self, regressor: Any, problem: Problem, column: int) -> None:
        super().__init__([column])
        self.regressor, self.described = regressor, problem.arm_features
        self.arms = len(problem.arms)
        self.fits: list[tuple[Any, dict[int, Any]]] = []  # for each fold: all arms', and each's

    def _with_arm(self, context: Tensor, arm: Tensor) -> Tensor:
        """Products let a linear model say for whom an arm with features works."""
        if self.described is None:
            return torch.cat([context, torch.nn.functional.one_hot(arm, self.arms)], 1)
        own = self.described[arm]
        if context.shape[1] * own.shape[1] > MOST_PRODUCTS:
            return torch.cat([context, own], 1)
        return torch.cat([context, own, (context[:, :, None] * own[:, None]).flatten(1)], 1)

    def _fitted(self, features: Tensor, batch: Batch, seed: int, is_weighted: bool) -> Any:
        from sklearn import base  # slow to import

        model = base.clone(self.regressor)
        if base.is_classifier(model):
            raise CbwlcError("model must be a regressor, also for an outcome of 0 or 1.")
        unseeded = [k for k, v in model.get_params().items() if "random_state" in k and v is None]
        model.set_params(**dict.fromkeys(unseeded, seed))
        key = f"{model.steps[-1][0]}__sample_weight" if hasattr(model, "steps") else "sample_weight"
        more = {key: batch.weight.numpy()} if is_weighted else {}
        try:
            return model.fit(features.numpy(), batch.outcomes[:, 0].numpy(), **more)
        except (ValueError, TypeError, KeyError) as error:
            raise CbwlcError(
                f"model: the scikit-learn regressor failed on the encoded context, which is an "
                f"array of numbers{', with sample weights' * is_weighted}: {error}"
            ) from error

    def fitting(self, folds: Folds) -> Iterator[float]:
        sample = folds.sample(len(folds), MOST_NUMBERS, self.columns, self.arms)
        options = folds.seed, folds.design.weight is not None
        is_apart = self.described is None and 1 < self.arms <= MOST_ARMS_APART
        for fold in range(len(self.fits), FOLDS):
            batch = sample.select(sample.fold != fold)
            whole = self._fitted(self._with_arm(batch.context, batch.arm), batch, *options)
            apart = {}
            for arm in range(self.arms) if is_apart and batch.context.shape[1] else ():
                if len((own := batch.select(batch.arm == arm)).arm) >= FEWEST_ROWS_APART:
                    apart[arm] = self._fitted(own.context, own, *options)
            self.fits.append((whole, apart))
            yield (fold + 1) / FOLDS

    def parts(self, fold: int, context: Tensor, means: Tensor) -> list[Tensor]:
        whole, apart = self.fits[fold]
        predicted = np.zeros((2, len(context), self.arms, 1), np.float32)
        for arm in range(self.arms):
            told = self._with_arm(context, torch.full((len(context),), arm))
            predicted[:, :, arm, 0] = whole.predict(told.numpy())
            if arm in apart:
                predicted[1, :, arm, 0] = apart[arm].predict(context.numpy())
        return list(torch.from_numpy(predicted) - means)

    def state_dict(self) -> dict[str, Any]:
        return {"fits": pickled(self.fits)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.fits = unpickled(state["fits"])
