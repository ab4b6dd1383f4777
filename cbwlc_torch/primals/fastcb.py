"""FastCB (Foster and Krishnamurthy), in its form for rewards."""

import math

from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.primals.base import gaps_to_best, with_floor
from cbwlc_torch.primals.squarecb import SquareCB, closed_form


def reweighted(scores: Tensor, gamma: float) -> Tensor:
    """p(a) = y* / (K y* + gamma (y* - y(a))), where y* is the best reward y.

    A Lagrangian can be negative, so the game measures y from the lowest that it can be.
    """
    gaps = gaps_to_best(scores)
    widest = gaps.masked_fill(gaps == math.inf, 0).amax(-1, keepdim=True)
    best = scores.amax(-1, keepdim=True).maximum(widest)  # an estimate can fall below 0
    return closed_form(gaps / best.clamp(min=1e-30), gamma)


class FastCB(SquareCB):
    """Inverse gap weighting with each gap measured against the best reward.

    `gamma`, `greed` and `optimism` are as in `SquareCB`.
    """

    from_lowest = uses_uncertainty = True

    def __init__(
        self,
        setup: Setup,
        *,
        gamma: float | None = None,
        greed: float = 64.0,
        optimism: float = 1.2,
        min_probability: float = 0.0,
    ) -> None:
        super().__init__(
            setup,
            gamma=gamma,
            greed=greed,
            optimism=optimism,
            curiosity=0,
            min_probability=min_probability,
        )

    @with_floor
    def probabilities(self, scores: Tensor, uncertainty: Tensor | None = None) -> Tensor:
        return reweighted(self.hopeful(scores, uncertainty), self.gamma)
