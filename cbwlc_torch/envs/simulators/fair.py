"""Sharing help equally between two groups: bounds of zero on a signed resource."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.simulators.base import POPULATION, Simulator, coin


@dataclass(eq=False, kw_only=True)
class Fair(Simulator):
    """Help does more for one group, yet both must get as much: the `gap` must end at zero."""

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        need, background = torch.rand(2, POPULATION, generator=generator)
        side = 2.0 * (torch.arange(POPULATION) % 2) - 1
        unaided = 0.2 + 0.25 * background
        nothing = torch.zeros(POPULATION)
        left_alone = torch.stack([unaided, nothing, nothing], 1)
        helped = torch.stack([unaided + (0.38 + 0.14 * side) * need, nothing + 1, side], 1)
        self.state(
            {"places": {"mean_at_most": 0.3}, "gap": {"mean_at_most": 0, "mean_at_least": 0}},
            arms=("none", "help"),
            null_arm="none",
            null_earns=True,
            features=3,
            reward=coin("reward"),
            resources=(Outcome("places", prices=(0, 1)), Outcome("gap", -1.0, 1.0)),
        )
        contexts = torch.stack([12**0.5 * (need - 0.5), 12**0.5 * (background - 0.5), side], 1)
        return contexts, torch.stack([left_alone, helped], 1)

    def realise(self, rows: Tensor, arm: Tensor, means: Tensor) -> Tensor:
        return torch.cat([super().realise(rows, arm, means[:, :1]), means[:, 1:]], 1)
