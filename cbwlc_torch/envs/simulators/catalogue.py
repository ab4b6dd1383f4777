"""Thousands of arms, described by features."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.envs.simulators.base import Simulator, coin
from cbwlc_torch.errors import whole

VISITORS = 512
TASTES = 4


@dataclass(eq=False, kw_only=True)
class Catalogue(Simulator):
    """Show each visitor one item. It pleases as it fits their taste, and good items cost more.

    There are `arms` items. With `described` false the learner does not get their features.
    """

    arms: int = 2000
    described: bool = True

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        items = torch.randn(whole("env.arms", self.arms), TASTES + 1, generator=generator)
        contexts = torch.randn(VISITORS, TASTES, generator=generator)
        quality = items[:, TASTES]
        reward = (0.3 * contexts @ items[:, :TASTES].T + 0.5 * quality - 1.5).sigmoid()
        cost = (0.8 * quality).sigmoid().expand_as(reward)
        self.state(
            {"cost": {"mean_at_most": 0.45}},
            arms=tuple(f"item{k}" for k in range(len(items))),
            features=TASTES,
            reward=coin("reward"),
            resources=(coin("cost"),),
            arm_features=items if self.described else None,
        )
        return contexts, torch.stack([reward, cost], 2)
