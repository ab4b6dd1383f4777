"""Each arm's running mean: an oracle that ignores the context, and the base of the others."""

import math

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.moments import ROUNDS_TO_JUDGE, Measures, Moments, merged
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.oracles.base import Oracle
from cbwlc_torch.oracles.standard_errors import StandardErrors


class Means(Oracle):
    """Each arm starts with one made-up round, to get it tried.

    That round has the highest reward seen. Its use is the one most kind to the limit, and counts
    only until the arm has a use of its own. With `pooled`, all arms share one mean.
    """

    def __init__(self, setup: Setup, *, pooled: bool = False) -> None:
        super().__init__(setup)
        self.pooled, problem = pooled, setup.problem
        self.is_use = [target in problem.resources for target in self.targets]
        self.moments = Moments(1 if pooled else self.arms, [not use for use in self.is_use])
        self.hope = np.ones(len(self.targets))  # the good side: 1 high, -1 low, 0 both or neither
        self.pace = np.full(len(self.targets), np.nan)  # where one limit says which side that is
        for column in np.flatnonzero(self.is_use):
            limits = [c for c in problem.limits if c.resource == self.targets[column].name]
            self.hope[column] = -sum({limit.sign for limit in limits})
            if self.hope[column]:
                self.pace[column] = problem.pace(limits[0])

    @property
    def measures(self) -> Measures:
        return self.moments.measures

    def rows(self, arm: Tensor) -> np.ndarray:
        """Where these arms stand in `measures`."""
        return np.zeros(len(arm), int) if self.pooled else arm.cpu().numpy()

    def add(self, arm: Tensor, outcomes: Tensor) -> Tensor:
        """Take in outcomes, NaN for those not known, and return them with outliers pulled in."""
        if self.setup.memory:
            self.moments.fade(self.retention(len(arm)))
        usual = self.moments.add(self.rows(arm), outcomes.double().cpu().numpy())
        return torch.from_numpy(usual).to(outcomes.device)

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        self.add(arm, outcomes)

    def learn_part(self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor) -> None:
        self.learn_with_autograd(context, arm, outcomes.where(new, math.nan))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The usual range of each outcome. Some arm must keep a limit, so it reaches the pace."""
        seen = zip(self.measures.lowest.tolist(), self.measures.highest.tolist(), strict=True)
        low, high = np.array([t.usual_range(*s) for t, s in zip(self.targets, seen, strict=True)]).T
        is_void = (low == high) & (self.measures.lowest > self.measures.highest)
        low, high = (np.where(is_void & ~np.isnan(self.pace), self.pace, e) for e in (low, high))
        return (
            np.where(self.hope < 0, np.fmin(low, self.pace), low),
            np.where(self.hope > 0, np.fmax(high, self.pace), high),
        )

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each arm's outcomes, [K or 1, M], made-up round included."""
        seen, (low, high) = self.measures, self.bounds()
        made_up = np.where(self.hope > 0, high, np.where(self.hope < 0, low, seen.centre))
        # While no arm is known to keep a limit, none is written off on an outcome or two.
        keeps = (seen.count > 0) & (self.hope * (seen.mean - self.pace) >= 0)
        in_doubt = ~np.isnan(self.pace) & ~keeps.any(0) & (seen.count < ROUNDS_TO_JUDGE)
        in_doubt &= self.setup.memory is None
        believed = (seen.count * ~in_doubt, seen.mean, seen.scatter * ~in_doubt)
        weight = 1.0 * (~np.array(self.is_use) | (believed[0] == 0))
        count, mean, scatter = merged(believed, (weight, made_up, 0))
        return mean, scatter / count

    def predict(self, context: Tensor) -> Tensor:
        return context.new_tensor(self.estimates()[0]).expand(len(context), self.arms, -1)

    def standard_errors(self, unexplained: np.ndarray | None = None) -> StandardErrors:
        """For a model that leaves the variance `unexplained` [K or 1, M]; by default, all of it."""
        (mean, variance), (low, high) = self.estimates(), self.bounds()
        if unexplained is not None:
            variance = np.minimum(variance, unexplained)
        return StandardErrors.of(self.moments, variance, high - low, mean, self.measures.count)

    def uncertainty(self, context: Tensor) -> Tensor:
        errors = self.standard_errors().at(1 / (self.measures.count + 1))
        return context.new_tensor(errors).expand(len(context), self.arms, -1)

    def capacity(self) -> float:
        size = 1 if self.pooled else self.arms
        return ((self.setup.switches or 0) + 1) * size * math.log1p(self.problem.horizon / size)
