"""The outcome model of the direct and doubly robust estimates: ridge regression for each arm.

Where the propensities are only estimated, boosted trees are added for what that misses.

Each row's fit comes from the other folds, so it has never seen that row's outcome.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.envs import boosting
from cbwlc_torch.envs.design import FOLDS, Design
from cbwlc_torch.offline.estimates.estimators import INDEPENDENT
from cbwlc_torch.offline.fitting.glm import SAMPLE_ROWS, main_directions
from cbwlc_torch.oracles.ridge import with_intercept
from cbwlc_torch.tables.encoding.encoder import Contexts

PENALTIES = (3.0, 100.0, 10_000.0)
MOST_NUMBERS = 4_000_000  # of context at once


class CrossFit:
    """Fits `outcomes` [n, M] of the `logged` arms in the table's `rows`."""

    def __init__(
        self,
        contexts: Contexts,
        rows: Tensor,
        arms: int,
        logged: Tensor,
        outcomes: Tensor,
        sampling: Design = INDEPENDENT,
        with_trees: bool = False,
    ) -> None:
        self.contexts, self.rows, self.arms = contexts, rows, arms
        self.directions = main_directions(contexts[rows[:: max(1, len(rows) // SAMPLE_ROWS)]], arms)
        size = 1 + (contexts.width if self.directions is None else self.directions.shape[1])
        self.shuffled, fold = sampling.deal(len(rows), 0)
        self.fold = fold[self.shuffled.argsort()]
        self.level = outcomes.mean(0)
        centred = outcomes - self.level

        sums = torch.zeros(FOLDS * arms, size, size + outcomes.shape[1], dtype=torch.float64)
        for key, part, design in self._groups(self.fold * arms + logged, rows):
            sums[key] += design.T @ torch.cat([design, centred[part]], 1)
        by_fold = sums.view(FOLDS, arms, size, -1)
        others = (by_fold.sum(0) - by_fold).flatten(0, 1)

        def solved(penalty: float) -> Tensor:
            ridge = torch.tensor([1.0] + [penalty] * (size - 1)).float().diag()
            return torch.linalg.solve(others[..., :size] + ridge, others[..., size:])  # type: ignore[no-any-return]

        fits = torch.stack(list(map(solved, PENALTIES)))  # [penalties, folds arms, size, M]
        held_out_error = (fits * (sums[..., :size] @ fits - 2 * sums[..., size:])).sum((1, 2))
        best = held_out_error.argmin(0)
        self.weights = torch.stack([fits[choice, ..., m] for m, choice in enumerate(best)], 2)
        self.places = boosting.widest_features(contexts, rows)
        self.trees: dict[int, list[boosting.Predict | None]] = {}  # by outcome, for each fold
        if with_trees:
            self.trees = self._boosted(logged, (outcomes - self.at(logged)).numpy())

    def _features(self, positions: Tensor, arm: Tensor) -> np.ndarray:
        features = boosting.features_of(self.contexts, self.rows[positions], self.places)
        return np.column_stack([features, arm.numpy().astype(np.float32)])

    def _boosted(
        self, logged: Tensor, residuals: np.ndarray
    ) -> dict[int, list[boosting.Predict | None]]:
        """For the outcomes whose held-out error they lower."""
        some = self.shuffled[: boosting.MOST_ROWS]
        features, fold, found = self._features(some, logged[some]), self.fold[some].numpy(), {}
        for column, left in enumerate(residuals[some.numpy()].T):
            trees, gains = [], np.zeros(len(left))
            for own in range(FOLDS):
                is_checked = fold[fold != own] == (own + 1) % FOLDS
                trees.append(boosting.boosted(features[fold != own], left[fold != own], is_checked))
                if predict := trees[-1]:
                    fitted = predict(features[fold == own])
                    gains[fold == own] = fitted * (2 * left[fold == own] - fitted)
            if boosting.is_clear_gain(gains):
                found[column] = trees
        return found

    def _by_trees(self, positions: Tensor, arm: Tensor) -> Tensor:
        values = self.level.new_zeros(len(positions), len(self.level))
        for fold in self.fold[positions].unique().tolist() if self.trees else ():
            for part in (self.fold[positions] == fold).nonzero()[:, 0].split(boosting.MOST_ROWS):
                features = self._features(positions[part], arm[part])
                for column, trees in self.trees.items():
                    if predict := trees[fold]:
                        values[part, column] = torch.from_numpy(predict(features)).to(values)
        return values

    def _groups(self, key: Tensor, rows: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """For each value of `key`: that value, its positions among `rows`, and their design."""
        keys, order = key.sort(stable=True)
        found, counts = keys.unique_consecutive(return_counts=True)
        for value, group in zip(found.tolist(), order.split(counts.tolist()), strict=True):
            for part in group.split(max(1, MOST_NUMBERS // (self.contexts.width + 1))):
                context = self.contexts[rows[part]]
                context = context if self.directions is None else context @ self.directions
                yield value, part, with_intercept(context).double()

    def at(self, arm: Tensor) -> Tensor:
        """Fitted outcomes [n, M] for an arm in each row."""
        values = self.level.repeat(len(arm), 1)
        for key, part, design in self._groups(self.fold * self.arms + arm, self.rows):
            values[part] += design @ self.weights[key]
        return values + self._by_trees(torch.arange(len(arm)), arm)

    def every_arm(self, positions: Tensor) -> Tensor:
        """Fitted outcomes [n, K, M] at these positions among the rows."""
        values = self.level.repeat(len(positions), self.arms, 1)
        by_fold = self.weights.unflatten(0, (FOLDS, self.arms))
        for fold, part, design in self._groups(self.fold[positions], self.rows[positions]):
            values[part] += torch.einsum("nd,kdm->nkm", design, by_fold[fold])
        for arm in range(self.arms) if self.trees else ():
            values[:, arm] += self._by_trees(positions, torch.full_like(positions, arm))
        return values
