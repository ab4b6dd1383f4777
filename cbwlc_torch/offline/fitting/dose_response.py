"""The final model where the arm is an amount: a cubic in it, whose terms vary with the context."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.envs import doses
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.offline.fitting.glm import main_directions
from cbwlc_torch.offline.fitting.models import FoldModels
from cbwlc_torch.offline.fitting.ridge import block_ridge

MOST_ROWS, MOST_NUMBERS = 50_000, 2**24
MOST_DIRECTIONS = 32
KNOTS = (-0.7, 0.0, 0.7)  # in deviations: where a number's effect may bend
BENDING_DEGREES = 3  # the constant, the slope and the curvature; the cubic term does not bend


class DoseResponse(FoldModels):
    """Each degree's level, slopes and bends form blocks, which the evidence shrinks one by one."""

    priors = ((1.0, 0.5),)

    def __init__(self, levels: Sequence[float], columns: list[int]) -> None:
        super().__init__(columns)
        self.ends = levels[0], levels[-1]
        self.at_levels = self._powers(np.array(levels))
        self.directions: Tensor | None = None
        self.bending = torch.zeros(0, dtype=torch.long)  # the features that are numbers
        self.weights: list[Tensor] = []  # for each fold, [degrees, terms, M]

    def _powers(self, amounts: np.ndarray) -> Tensor:
        return torch.from_numpy(
            np.c_[np.ones(len(amounts)), doses.basis(amounts, self.ends)]
        ).float()

    def _terms(self, context: Tensor) -> list[Tensor]:
        plain = context if self.directions is None else context @ self.directions
        bends = [(context[:, self.bending] - knot).abs() - 1 for knot in KNOTS]
        return [torch.ones(len(context), 1).float(), plain, torch.cat(bends, 1)]

    def fitting(self, folds: Folds) -> Iterator[float]:
        if len(self.weights) == FOLDS:
            return
        assert folds.log.doses
        sample = folds.sample(MOST_ROWS, MOST_NUMBERS, self.columns, 16 * MOST_DIRECTIONS)
        context = sample.context
        self.directions = main_directions(context, 1)
        varied = [j for j, own in enumerate(context[:1000].T) if len(own.unique()) > len(KNOTS)]
        self.bending = torch.tensor(varied[:MOST_DIRECTIONS], dtype=torch.long)
        powers = self._powers(folds.log.doses.amounts[folds.rows[: len(context)].numpy()])
        terms = self._terms(context)
        blocks = [
            power[:, None] * term * (place < 2 or degree < BENDING_DEGREES)
            for degree, power in enumerate(powers.T)
            for place, term in enumerate(terms)
        ]
        design, sizes = torch.cat(blocks, 1).double(), [block.shape[1] for block in blocks]
        for fold in range(len(self.weights), FOLDS):
            weight = sample.weight * (sample.fold != fold)
            found = [block_ridge(design, values, weight, sizes) for values in sample.outcomes.T]
            self.weights.append(torch.stack(found, 1).float().unflatten(0, (powers.shape[1], -1)))
            yield (fold + 1) / FOLDS

    def _outcomes(self, fold: int, context: Tensor) -> Tensor:
        terms = torch.cat(self._terms(context), 1)
        return torch.einsum("nt,dtm,kd->nkm", terms, self.weights[fold], self.at_levels)

    def arm_means(self, folds: Folds, fold: int) -> Tensor:
        context = folds.sample(MOST_ROWS, MOST_NUMBERS, self.columns).context
        design = folds.design.select(slice(len(context)))
        return design.weighted(self._outcomes(fold, context)).mean(0)

    def parts(self, fold: int, context: Tensor, means: Tensor) -> list[Tensor]:
        return [self._outcomes(fold, context) - means]

    def state_dict(self) -> dict[str, Any]:
        return {"directions": self.directions, "bending": self.bending, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.directions, self.bending = state["directions"], state["bending"]
        self.weights = list(state["weights"])
