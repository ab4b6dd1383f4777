"""Bandits with knapsacks, or any other problem without contexts, from a list of means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.simulators.base import NULL_ARM, Simulator, coin, with_null_arm
from cbwlc_torch.errors import CbwlcError, number, whole

NOISE_CUT = 4.0  # deviations; a hard stop needs a largest possible use
USUAL_USES = {"wood": (0.8, 0.2, 0.3), "iron": (0.2, 0.7, 0.3)}


@dataclass(eq=False, kw_only=True)
class Knapsacks(Simulator):
    """Outcomes are coin flips, or with `noise` the means plus a Gaussian cut at four deviations.

    `rewards` has each arm's mean, and `uses` has such a list for each resource. Each resource is
    capped at `bound` a round. `features` adds contexts that never vary, and `skip` a null arm.
    """

    rewards: Sequence[float] = (0.9, 0.7, 0.3)
    uses: Mapping[str, Sequence[float]] | None = None
    bound: float = 0.4
    noise: float | None = None
    features: int = 0
    skip: bool = True

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        columns = {"reward": self.rewards, **(USUAL_USES if self.uses is None else self.uses)}
        if any(len(column) != len(self.rewards) for column in columns.values()):
            raise CbwlcError("Each list in env.uses needs one number for each of env.rewards.")
        means = torch.tensor(list(columns.values()), dtype=torch.float64).T[None]
        outcomes = [coin(name) for name in columns]
        if self.noise is not None:
            reach = NOISE_CUT * number("env.noise", self.noise, 0)
            outcomes = [Outcome(n, min(0, *c) - reach, max(c) + reach) for n, c in columns.items()]
        elif means.min() < 0 or means.max() > 1:
            raise CbwlcError("Coin flips need means in [0, 1]. Set env.noise for other means.")
        features = whole("env.features", self.features, 0)
        self.state(
            {outcome.name: {"mean_at_most": self.bound} for outcome in outcomes[1:]},
            arms=(*(f"arm{k}" for k in range(len(self.rewards))), *[NULL_ARM] * self.skip),
            null_arm=NULL_ARM if self.skip else None,
            features=features,
            reward=outcomes[0],
            resources=tuple(outcomes[1:]),
        )
        contexts = torch.ones(1, features) / max(features, 1) ** 0.5
        return contexts, with_null_arm(means) if self.skip else means

    def realise(self, rows: Tensor, arm: Tensor, means: Tensor) -> Tensor:
        if self.noise is None:
            return super().realise(rows, arm, means)
        noise = self.normal(*means.shape).clamp(-NOISE_CUT, NOISE_CUT)
        return means + self.noise * noise * (arm < len(self.rewards))[:, None]
