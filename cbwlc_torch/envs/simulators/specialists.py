"""Arms that are poor on the whole, and best for one kind of request."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.simulators.base import NULL_ARM, Simulator, coin, with_null_arm
from cbwlc_torch.errors import number, whole

GENERALIST, AT_HOME, ELSEWHERE = 0.5, 0.85, 0.3


@dataclass(eq=False, kw_only=True)
class Specialists(Simulator):
    """A request is of one of `kinds` kinds, given one-hot, so the problem is linear and steady.

    The generalist succeeds half the time. Each of the `specialists` succeeds 85% of the time on
    its own kind and 30% on the others. At most the `share` of requests may be served at all.
    """

    kinds: int = 12
    specialists: int = 4
    share: float = 0.6

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        kinds = whole("env.kinds", self.kinds)
        count = whole("env.specialists", self.specialists, 1, kinds)
        means = torch.tensor([[GENERALIST, 1.0]] + [[ELSEWHERE, 1.0]] * count).repeat(kinds, 1, 1)
        homes = torch.randperm(kinds, generator=generator)[:count]
        means[homes, torch.arange(1, count + 1), 0] = AT_HOME
        self.state(
            {"calls": {"mean_at_most": number("env.share", self.share, 0, 1)}},
            arms=("generalist", *(f"specialist{k}" for k in range(count)), NULL_ARM),
            null_arm=NULL_ARM,
            features=kinds,
            reward=coin("reward"),
            resources=(Outcome("calls", 0.0, 1.0, prices=(1.0,) * (count + 1) + (0.0,)),),
        )
        return torch.eye(kinds), with_null_arm(means)
