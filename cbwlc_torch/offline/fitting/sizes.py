"""An outcome that is mostly nothing, as revenue is, in two parts: whether, and how much (Cragg).

Fitted as one, the few large amounts drown what the many rows say of who converts.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.offline.fitting.glm import main_directions
from cbwlc_torch.offline.fitting.ridge import block_ridge

LEAST_SHARE_OF_NOTHING = 0.7
FEWEST_AMOUNTS = 20  # different ones; fewer are grades, which one model fits as well
MOST_ROWS, MOST_ARMS = 20_000, 200


def _design(context: Tensor, directions: Tensor | None) -> Tensor:
    return context if directions is None else context @ directions


@dataclass(frozen=True)
class Sizes:
    """The amount that a row brings if it brings any: log-linear, with one fit for each fold."""

    base: Tensor  # [K]: what an arm brings otherwise, such as less its price
    directions: Tensor | None  # [F, D]
    by_arm: Tensor  # [folds, K]
    slopes: Tensor  # [folds, D]
    ends: Tensor  # the least and the most of the amounts seen

    @classmethod
    def of(cls, folds: Folds, column: int) -> "Sizes | None":
        """None unless that outcome is mostly nothing, and otherwise an amount."""
        arms, arm = len(folds.log.problem.arms), folds.log.logged_arm[folds.rows]
        values = folds.outcomes(folds.rows)[:, column]
        base = values.new_zeros(arms).scatter_reduce(0, arm, values, "amin", include_self=False)
        amounts = values - base[arm]
        positions = amounts.nonzero()[:, 0]
        is_sparse = len(positions) <= (1 - LEAST_SHARE_OF_NOTHING) * len(values)
        if not is_sparse or len(amounts.unique()) < FEWEST_AMOUNTS or arms > MOST_ARMS:
            return None
        batch = folds.batch(positions[:MOST_ROWS], [column])
        logs = amounts[positions[:MOST_ROWS]].log()
        directions = main_directions(batch.context, 1)
        context = _design(batch.context, directions).double()
        own = torch.nn.functional.one_hot(batch.arm, arms)
        design = torch.cat([torch.ones(len(own), 1), own, context], 1)
        by_arm, slopes = [], []
        for fold in range(FOLDS):
            weight = (batch.weight * (batch.fold != fold)).double()
            found = block_ridge(design, logs, weight, [1, arms, context.shape[1]])
            # Duan's smearing: from the mean of the logarithm to the mean of the amount.
            smear = weight @ (logs - design @ found).exp() / weight.sum()
            by_arm.append(found[0] + found[1 : 1 + arms] + smear.nan_to_num(1.0).log())
            slopes.append(found[1 + arms :])
        ends = torch.stack(logs.aminmax()).exp()
        return cls(base, directions, torch.stack(by_arm).float(), torch.stack(slopes).float(), ends)

    def expected(self, chance: Tensor, context: Tensor, fold: int) -> Tensor:
        """[n, K], from each arm's `chance` of bringing anything."""
        logs = self.by_arm[fold] + (_design(context, self.directions) @ self.slopes[fold])[:, None]
        return self.base.float() + chance * logs.exp().clamp(*self.ends.float())
