"""A contextual problem of any size, with caps and a floor."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.envs.simulators.base import NULL_ARM, POPULATION, Simulator, coin, with_null_arm
from cbwlc_torch.errors import whole

MOST_NUMBERS = 2**23
HIDDEN_WAVES = 6


@dataclass(eq=False, kw_only=True)
class Synthetic(Simulator):
    """Outcomes are coin flips whose chances are linear in the context, or `curved`.

    There are `arms` arms and a null arm, and a context has `features` numbers. `caps` resources
    have an upper limit, and `floors` a lower one. An arm's first cost rises with its reward.
    `reverse` puts the arms' means in the opposite order, as for a phase of `Switching`.
    """

    arms: int = 5
    features: int = 6
    caps: int = 1
    floors: int = 1
    curved: bool = False
    reverse: bool = False

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        arms, features = whole("env.arms", self.arms), whole("env.features", self.features, 0)
        caps = [f"cost{i or ''}" for i in range(whole("env.caps", self.caps, 0))]
        floors = [f"reach{i or ''}" for i in range(whole("env.floors", self.floors, 0))]
        outcomes = 1 + len(caps) + len(floors)
        size = min(POPULATION, MOST_NUMBERS // (arms * outcomes + features)) if features else 1
        contexts = 3**0.5 * (2 * torch.rand(size, features, generator=generator) - 1)

        def mixed(inputs: Tensor, outputs: int) -> Tensor:
            weights = torch.randn(inputs.shape[1], outputs, generator=generator)
            return inputs @ torch.nn.functional.normalize(weights, dim=0)

        signal = (
            (1.5 * mixed(contexts, HIDDEN_WAVES)).cos() - 0.3 if self.curved else 0.5 * contexts
        )
        level = 0.35 + 0.3 * torch.rand(arms, outcomes, generator=generator)
        variation = mixed(signal, arms * outcomes).view(size, arms, outcomes) if features else 0.0
        means = (level + 0.25 * variation).clamp(0, 1).expand(size, -1, -1).clone()
        if caps:
            means[..., 1] = 0.6 * means[..., 1] + 0.4 * means[..., 0]
        # Arms at random with a third of the rounds skipped keep every limit with room to spare.
        typical = means.mean((0, 1)).tolist()[1:]
        limits = {
            name: {"mean_at_most": round(0.7 * use, 2)}
            for name, use in zip(caps, typical, strict=False)
        }
        limits |= {
            name: {"mean_at_least": round(0.6 * use, 2)}
            for name, use in zip(floors, typical[len(caps) :], strict=True)
        }
        self.state(
            limits,
            arms=(*(f"arm{k}" for k in range(arms)), NULL_ARM),
            null_arm=NULL_ARM,
            features=features,
            reward=coin("reward"),
            resources=tuple(map(coin, caps + floors)),
        )
        return contexts, with_null_arm(means.flip(1) if self.reverse else means)
