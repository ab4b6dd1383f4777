"""The wheel bandit (Riquelme, Tucker and Snoek): a test of exploration."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.simulators.base import POPULATION, Simulator
from cbwlc_torch.errors import number

SAFE, USUAL, PRIZE, NOISE = 1.2, 1.0, 50.0, 0.01
QUADRANTS = ("north_east", "north_west", "south_west", "south_east")


@dataclass(eq=False, kw_only=True)
class Wheel(Simulator):
    """A context is a point of the unit disc, and the arm `safe` earns 1.2 where four others earn 1.

    Beyond `radius`, though, the arm of the point's quadrant earns 50. Each of the four uses one
    `risk`, which at most half of the rounds may take.
    """

    radius: float = 0.95

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        area, turn = torch.rand(2, POPULATION, generator=generator)
        angle, is_rim = 2 * math.pi * turn, area.sqrt() > number("env.radius", self.radius, 0, 1)
        means = torch.tensor([[SAFE, 0.0]] + [[USUAL, 1.0]] * 4).repeat(POPULATION, 1, 1)
        means[is_rim, 1 + (4 * turn[is_rim]).long(), 0] = PRIZE
        self.state(
            {"risk": {"mean_at_most": 0.5}},
            arms=("safe", *QUADRANTS),
            features=2,
            reward=Outcome("reward", 0.0, PRIZE + 1),
            resources=(Outcome("risk", 0.0, 1.0, prices=(0.0, 1.0, 1.0, 1.0, 1.0)),),
        )
        return area.sqrt()[:, None] * torch.stack([angle.cos(), angle.sin()], 1), means

    def realise(self, rows: Tensor, arm: Tensor, means: Tensor) -> Tensor:
        noise = NOISE * self.normal(len(arm))
        return torch.stack([means[:, 0] + noise, means[:, 1]], 1)
