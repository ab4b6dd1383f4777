"""What the linear oracles share: they learn how outcomes differ from their arm's mean."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.oracles.base import Oracle
from cbwlc_torch.oracles.means import Means


class Residual(Oracle):
    """Predicts the arm's mean and a correction, so that no shift of an outcome can matter.

    With `origins`, outcomes are taken as they come and measured from those, as in the theorems.
    """

    saved: ClassVar[tuple[str, ...]] = ("origins",)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.means = Means(setup, pooled=setup.problem.arm_features is not None)
        self.origins: list[float] | None = None

    @abstractmethod
    def fit(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        """Take in whole rounds, after `means` has, and with outliers pulled in."""

    def retract(self, outliers: np.ndarray) -> None:
        """Unlearn the cells [K or 1, M] in which a fitted outcome has proved an outlier."""

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """What the correction is fitted around, and what it is added to, [K or 1, M] each."""
        if self.origins is None:
            seen = self.means.measures
            return seen.mean, seen.remembered("estimates", self.means.estimates)[0]
        origin = np.broadcast_to(self.origins, self.means.measures.mean.shape).copy()
        return origin, origin

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        self._take_in(context, arm, outcomes, outcomes)

    def learn_part(self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor) -> None:
        self._take_in(context, arm, outcomes, outcomes.where(new, math.nan))

    def _take_in(self, context: Tensor, arm: Tensor, outcomes: Tensor, news: Tensor) -> None:
        before = self.means.measures
        self.means.add(arm, news)
        if self.origins is None:
            now, rows = self.means.measures, self.means.rows(arm)
            if (outliers := now.retracted_since(before)).any():
                self.retract(outliers)
            low, high = (torch.from_numpy(end[rows]).to(outcomes) for end in (now.low, now.high))
            outcomes = outcomes.clamp(low, high)
        if not outcomes.isnan().any():
            self.fit(context, arm, outcomes)
