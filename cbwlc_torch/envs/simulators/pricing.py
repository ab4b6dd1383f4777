"""Dynamic pricing with limited stock."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.envs.simulators.base import NULL_ARM, Simulator, coin, with_null_arm
from cbwlc_torch.spaces import Box, discretise

BUYERS = 4096


@dataclass(eq=False, kw_only=True)
class Pricing(Simulator):
    """Offer each buyer a price from a discretised range. A sale brings it in and uses one item.

    The sale is the fundamental outcome, for `game.regress_on=fundamental`. `lipschitz` is the
    most that an outcome is taken to change across the range; a higher one gives a finer grid.
    """

    lipschitz: float = 1.0

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        points, features = discretise(Box((0.05,), (1.0,)), self.length, self.lipschitz)
        prices = points[:, 0]
        contexts = torch.randn(BUYERS, 3, generator=generator)
        worth = 0.5 + 0.12 * contexts[:, :1] - 0.08 * contexts[:, 1:2]
        sale = (8 * (worth - prices)).sigmoid()
        self.per_sale = with_null_arm(torch.stack([prices, torch.ones_like(prices)], 1))
        self.state(
            {"stock": {"mean_at_most": 0.25}},
            arms=(*(f"{price:.4g}" for price in prices), NULL_ARM),
            null_arm=NULL_ARM,
            features=3,
            reward=coin("reward"),
            resources=(coin("stock"),),
            arm_features=with_null_arm(features),
            fundamental=self.per_sale[..., None],
        )
        return contexts, with_null_arm(sale[..., None]) * self.per_sale

    def realise(self, rows: Tensor, arm: Tensor, means: Tensor) -> Tensor:
        return self.per_sale[arm] * (self.uniform(len(arm), 1) < means[:, 1:])
