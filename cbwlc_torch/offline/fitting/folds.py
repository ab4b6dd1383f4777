"""A log's rows, shuffled once and dealt into folds."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.envs import LoggedEnv

FOLDS = 5


@dataclass(frozen=True)
class Batch:
    """Some logged rows. `outcomes` are those of the model that is being fitted."""

    context: Tensor  # [n, F]
    arm: Tensor  # [n]
    outcomes: Tensor  # [n, M]
    fold: Tensor  # [n]

    def select(self, rows: Tensor | slice) -> "Batch":
        return Batch(self.context[rows], self.arm[rows], self.outcomes[rows], self.fold[rows])


class Folds:
    """The row at position p of the shuffled order is in fold p mod 5, so any stretch of positions
    is a random sample with all folds in it."""

    def __init__(self, log: LoggedEnv, seed: int) -> None:
        self.log, self.seed = log, seed
        rows = log.usable_rows
        self.rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))]

    def __len__(self) -> int:
        return len(self.rows)

    def batch(self, positions: Tensor, columns: list[int]) -> Batch:
        rows, log = self.rows[positions], self.log
        outcomes = log.to_learn(rows)[:, columns]
        return Batch(log.contexts[rows], log.logged_arm[rows], outcomes, positions % FOLDS)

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
            if len(kept := positions[positions % FOLDS != fold]):
                yield kept
            start = end
