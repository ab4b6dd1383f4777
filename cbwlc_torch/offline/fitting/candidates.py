"""The final model of a log with candidates: one regression on the played pairs."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.offline.fitting.final import FinalModel, Overrides
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.oracles.candidates import in_parts, pair_problem, pairs
from cbwlc_torch.oracles.multi_output import with_given
from cbwlc_torch.tables.encoding.encoder import Contexts


class _PlayedPairs(Contexts):
    def __init__(self, log: LoggedEnv, width: int) -> None:
        self.log, self.rows, self.width = log, log.contexts.rows, width

    def __getitem__(self, rows: Tensor) -> Tensor:
        log, shown = self.log, self.log.contexts
        places = shown.places[rows.numpy(), log.logged_arm[rows].numpy()]  # type: ignore[attr-defined]
        own = shown.contexts[rows], shown.candidates[torch.from_numpy(places)]  # type: ignore[attr-defined]
        return torch.cat([pairs(p, log.problem) for p in in_parts(torch.cat(own, 1), log.problem)])


class PairModel(FinalModel):
    """A `FinalModel` of one arm, whose context is a pair. It predicts for any number of them."""

    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        seed: int,
        overrides: Overrides,
        device: torch.device | None = None,
    ) -> None:
        super().__init__(pair_problem(problem), recipe, seed, overrides, device)
        self.task = problem

    def fitting(self, folds: Folds) -> Iterator[float]:
        log: Any = copy.copy(folds.log)
        log.problem, log.contexts = self.problem, _PlayedPairs(folds.log, self.problem.features)
        log.logged_arm, log.chance = torch.zeros_like(log.logged_arm), torch.ones_like(log.chance)
        return super().fitting(Folds(log, folds.seed))

    def _predict(self, context: Tensor, fold: int, judged_without: int) -> Tensor:
        parts = (pairs(part, self.task) for part in in_parts(context, self.task))
        predict = super()._predict
        predicted = torch.cat([predict(part, fold, judged_without) for part in parts])
        return with_given(self.task, predicted.view(len(context), -1, predicted.shape[2]))


def final_model(
    problem: Problem,
    recipe: Recipe,
    seed: int,
    overrides: Overrides,
    device: torch.device | None = None,
) -> FinalModel:
    return (PairModel if problem.candidate_features else FinalModel)(
        problem, recipe, seed, overrides, device
    )
