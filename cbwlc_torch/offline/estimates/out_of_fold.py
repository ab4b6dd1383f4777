"""Out-of-fold predictions beside the logged outcomes, to score a policy without overfitting."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv, Population
from cbwlc_torch.envs.design import FOLDS, Design
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.estimates.support import kept_to_the_log
from cbwlc_torch.offline.fitting.final import FinalModel
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.oracles.base import played

MOST_CELLS = 10**7


@dataclass(frozen=True)
class OutOfFold:
    """A policy is given as `shares` [n, K]: each row's chance of each arm.

    >>> one = torch.ones(2)
    >>> half = torch.full((2, 2, 1), 0.5)
    >>> held_out = OutOfFold(half, torch.tensor([0, 1]), one[:, None] / 4, one / 2, one)
    >>> held_out.scores(torch.tensor([[1.0, 0], [1, 0]]))  # 0.5 + 0.25 / 0.5, and 0.5 + 0
    tensor([[1.0000],
            [0.5000]], dtype=torch.float64)
    """

    expected: Tensor  # [n, K, M], by a model that has not seen the row
    arm: Tensor  # [n], as logged
    residual: Tensor  # [n, M]: what the logged arm brought beyond that
    chance: Tensor  # [n]: its propensity
    fold: Tensor  # [n]
    available: Tensor | None = None  # [n, K]
    groups: Tensor | None = None  # [n, limits per group]
    cluster: Tensor | None = None  # [n]
    weight: Tensor | None = None  # [n]: of the sample
    lacking: Tensor | None = None  # [n, K]: the arms that rows like these never got
    row: Tensor | None = None  # [n]: in the log's table

    @classmethod
    def held_out(cls, model: FinalModel, folds: Folds) -> "OutOfFold":
        """Of the log's rows, or of as many as fit in memory; in the order of `folds.rows`."""
        log = folds.log
        arms, outcomes = len(log.problem.arms), len(log.problem.outcomes)
        rows = folds.rows[: max(FOLDS, MOST_CELLS // (arms * outcomes))]
        expected = torch.empty(len(rows), arms, outcomes, dtype=torch.float32)
        fold_of = folds.fold[: len(rows)]
        for fold in fold_of.unique().tolist():
            parts = log.contexts.chunks(rows[fold_of == fold])
            expected[fold_of == fold] = torch.cat([model.held_out(c, fold) for _, c in parts])
        return cls.of(log, rows, expected.double(), fold_of, model)

    @classmethod
    def of(
        cls,
        log: LoggedEnv,
        rows: Tensor,
        learned: Tensor,
        fold: Tensor,
        model: FinalModel | None = None,
    ) -> "OutOfFold":
        """From held-out predictions [n, K, M] for `rows`. A `model` offers the arms it knows."""
        problem, arm, offered = log.problem, log.logged_arm[rows], log.offered_to_a_policy()
        expected = problem.completed(problem.with_prices(learned), log.known_for(rows))
        offered, design = None if offered is None else offered[rows], log.design.select(rows)
        return cls(
            expected,
            arm,
            log.outcomes[rows] - played(expected, arm),
            log.chance[rows],
            fold,
            model.on_offer(offered, len(rows)) if model else offered,
            log.groups_for(rows),
            design.cluster,
            design.weight,
            log.lacking(rows),
            rows,
        )

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], problem: Problem) -> "OutOfFold":
        return cls(**{**plain, "expected": problem.with_prices(plain["expected"].double())})

    def __len__(self) -> int:
        return len(self.arm)

    def select(self, rows: Tensor | slice) -> "OutOfFold":
        return OutOfFold(*(None if t is None else t[rows] for t in vars(self).values()))  # type: ignore[arg-type]

    @property
    def design(self) -> Design:
        return Design(self.cluster, self.weight)

    def estimate(self, scores: np.ndarray) -> Estimate:
        """Of the mean of `scores`, one for each row."""
        return Estimate.under(self.design, scores)

    def population(self, problem: Problem, outcomes: Tensor | None = None) -> Population:
        """To plan for, by the `expected` outcomes or others. A row counts as much as its weight."""
        outcomes = self.expected if outcomes is None else outcomes
        outcomes = kept_to_the_log(problem, outcomes, self.lacking)
        return Population(self.design.weighted(outcomes), self.available, self.groups)

    def blind_share(self, shares: Tensor) -> float:
        """Of the rows, in which these `shares` give an arm that is `lacking`."""
        if self.lacking is None:
            return 0.0
        return self.design.weighted((shares * self.lacking).sum(1)).mean().item()

    def predicted(self, shares: Tensor) -> Tensor:
        return (shares[..., None] * self.expected).sum(1, dtype=torch.float64)

    def scores(self, shares: Tensor) -> Tensor:
        """Each row's doubly robust score, [n, M]. Their mean estimates the policy's outcomes."""
        weight = shares.gather(1, self.arm[:, None]) / self.chance[:, None]
        return self.predicted(shares) + weight * self.residual

    def arm_sums(self, label: Tensor, labels: int) -> tuple[Tensor, Tensor]:
        """For the rows of each label: each arm's summed scores [L, K, M], and offers [L, K, 1]."""
        offered = torch.ones_like(self.expected[..., :1], dtype=torch.float64)
        if self.available is not None:
            offered = offered * self.available[..., None]
        offered = self.design.weighted(offered)
        sums, offers = (
            t.new_zeros(labels, *t.shape[1:]).index_add_(0, label, t)
            for t in (self.expected * offered, offered)
        )
        correction = self.design.weighted(self.residual / self.chance[:, None]).double()
        return sums.index_put_((label, self.arm), correction, accumulate=True), offers

    def to_plain(self) -> dict[str, Any]:
        """Copies, since saving a view would save all that it is a view of."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        parts["expected"] = self.expected.float()
        return {name: None if t is None else t.clone() for name, t in parts.items()}
