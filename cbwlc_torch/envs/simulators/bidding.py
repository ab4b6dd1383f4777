"""Bidding in second-price auctions under a budget and a floor on return on spend."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.simulators.base import NULL_ARM, POPULATION, Simulator, coin
from cbwlc_torch.errors import positive

BIDS = (0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 0.0)


@dataclass(eq=False, kw_only=True)
class Bidding(Simulator):
    """The context shows an impression's value and how high the best rival bid, a uniform, can go.

    `surplus` is value won less `target_return` times spend, and must not end below zero.
    """

    target_return: float = 3.0

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        ratio = positive("env.target_return", self.target_return)
        shares = torch.rand(POPULATION, 2, generator=generator, dtype=torch.float64)
        self.value, self.rival_top = shares[:, 0], 0.4 + 0.6 * shares[:, 1]
        self.bids = torch.tensor(BIDS, dtype=torch.float64)
        wins = (self.bids / self.rival_top[:, None]).clamp(max=1)
        spend = wins.square() * self.rival_top[:, None] / 2
        self.state(
            {"spend": {"mean_at_most": 0.15}, "surplus": {"mean_at_least": 0}},
            arms=(*map(str, BIDS[:-1]), NULL_ARM),
            null_arm=NULL_ARM,
            features=2,
            reward=coin("reward"),
            resources=(
                Outcome("spend", 0.0, max(BIDS)),
                Outcome("surplus", -ratio * max(BIDS), 1.0),
            ),
        )
        return (12**0.5 * (shares - 0.5)).float(), self._outcomes(wins * self.value[:, None], spend)

    def _outcomes(self, value: Tensor, spend: Tensor) -> Tensor:
        return torch.stack([value, spend, value - self.target_return * spend], -1)

    def realise(self, rows: Tensor, arm: Tensor, means: Tensor) -> Tensor:
        rival = self.uniform(len(arm)) * self.rival_top[rows]
        won = rival < self.bids[arm]
        return self._outcomes(won * self.value[rows], won * rival)
