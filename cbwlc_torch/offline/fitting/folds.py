"""A log's rows, shuffled once and dealt into folds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.envs.design import FOLDS


@dataclass(frozen=True)
class Batch:
    """Some logged rows. `outcomes` are those of the model that is being fitted."""

    context: Tensor  # [n, F]
    arm: Tensor  # [n]
    outcomes: Tensor  # [n, M]
    fold: Tensor  # [n]
    weight: Tensor  # [n]: 1, or the sample weight, scaled so that all sum to Kish's count of rows

    def select(self, rows: Tensor | slice) -> "Batch":
        return Batch(*(part[rows] for part in vars(self).values()))


class Folds:
    """The log's usable rows, or only `rows`, in a random order, each with its `fold`.

    So any long stretch of positions is a random sample with all folds in it.

    `bases` has, for some columns, what each arm brings if it brings nothing. Those outcomes become
    whether a row brought more.
    """

    def __init__(
        self, log: LoggedEnv, seed: int, bases: Mapping[int, Tensor] | None = None
    ) -> None:
        self.log, self.seed, self.bases = log, seed, bases or {}
        rows = log.usable_rows
        order, self.fold = log.design.select(rows).deal(len(rows), seed)
        self.rows = rows[order]
        self.design = log.design.select(self.rows)
        weight = self.design.weighted(torch.ones(len(rows)).float())
        self.weight = weight / weight.square().mean()

    def __len__(self) -> int:
        return len(self.rows)

    def outcomes(self, rows: Tensor) -> Tensor:
        """What there is to learn of these rows of the log, [n, M]."""
        outcomes = self.log.to_learn(rows)
        for column, base in self.bases.items():
            outcomes[:, column] = outcomes[:, column] > base[self.log.logged_arm[rows]]
        return outcomes

    def batch(self, positions: Tensor, columns: list[int]) -> Batch:
        rows, log = self.rows[positions], self.log
        outcomes = self.outcomes(rows)[:, columns]
        own = self.fold[positions], self.weight[positions]
        return Batch(log.contexts[rows], log.logged_arm[rows], outcomes, *own)

    def sample(self, rows: int, numbers: int, columns: list[int], per_row: int = 0) -> Batch:
        """At most so many rows, and so many numbers of context and `per_row` more for each."""
        fitting = max(FOLDS, numbers // (self.log.contexts.width + per_row + 1))
        return self.batch(torch.arange(min(len(self), rows, fitting)), columns)

    def training_positions(self, fold: int, longest: int) -> Iterator[Tensor]:
        """All positions outside `fold`, in blocks that grow as an online learner expects."""
        start = 0
        while start < len(self):
            end = min(len(self), start + min(longest, 2 * FOLDS + start // 8))
            positions = torch.arange(start, end)
            if len(kept := positions[self.fold[positions] != fold]):
                yield kept
            start = end
