"""A resource that one arm puts back."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.simulators.base import POPULATION, Simulator, coin


@dataclass(eq=False, kw_only=True)
class Replenished(Simulator):
    """A robot works hard or gently, which drains its battery, or recharges, best in the sun."""

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        shares = torch.rand(POPULATION, 2, generator=generator)
        demand, sun = shares.T
        reward = torch.stack([0.2 + 0.75 * demand, 0.15 + 0.35 * demand, 0 * sun], 1)
        energy = torch.stack([0.9 + 0 * sun, 0.35 + 0 * sun, -0.2 - 0.7 * sun], 1)
        self.state(
            {"energy": {"mean_at_most": 0.1}},
            arms=("hard", "gentle", "recharge"),
            features=2,
            reward=coin("reward"),
            resources=(Outcome("energy", -1.0, 1.0),),
        )
        return 12**0.5 * (shares - 0.5), torch.stack([reward, energy], 2)

    def realise(self, rows: Tensor, arm: Tensor, means: Tensor) -> Tensor:
        return means.sign() * super().realise(rows, arm, means.abs())
