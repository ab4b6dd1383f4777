"""The dual player: it spreads weight over the limits, toward those being broken."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from cbwlc_torch.core.moments import LARGEST_SURPRISE
from cbwlc_torch.core.parts import Part, Setup, overwrite

# In deviations of the reward, for one round's worth of a limit. It is low, since spending early
# buys data that makes all later spending go further.
FIRST_PRICE = 0.03
LEAST_NOISE = 0.3  # in units a round; without it, a tiny steady slack would take full steps
# Steps that keep one direction lengthen up to fivefold; without that, floors are missed by 3%.
# The direction is that of the last ten steps, and early on it is too noisy to follow in full.
MOST_HASTE, TREND_WEIGHT, HASTE_FROM = 4.0, 0.1, 0.5
STEP_FORGETTING = 2  # a slack's weight in the step size grows with this power of its round


class Dual(Part, ABC):
    """Chooses the distribution lambda over the limits and the time resource."""

    uses_predictions = False  # whether a run works out the predicted slack, for `learn_beside`

    @abstractmethod
    def weights(self) -> Tensor:
        """Lambda, [limits + 1] in float64, without changing any state. Time comes last."""

    @abstractmethod
    def learn(self, slack: Tensor, rounds: int) -> None:
        """Take in each limit's slack, [limits], summed over `rounds`. Overspending is negative."""

    def learn_beside(self, slack: Tensor, predicted_slack: Tensor, rounds: int) -> None:
        """`learn`, with the slack that the played arms' predicted use would have left."""
        self.learn(slack, rounds)

    def expect(self, horizon: float) -> None:
        """Take note of a new forecast of the number of rounds, as a calendar period brings."""

    def start_at(self, weights: list[float]) -> None:
        """Take a trained model's first guess of the limits' weights. It may be ignored."""


class AdaptiveStep(torch.nn.Module):
    """AdaGrad's step for each limit: its slack over the root of its summed squared slacks.

    A slack is clipped to a few of those roots, and early ones fade. Otherwise one dear round of
    early exploration would make all later steps tiny. All fade faster toward the horizon, where
    there is less time to mend a miss. Steps that keep one direction mean that the price is far
    from right, so they lengthen.
    """

    energy: Tensor
    trend: Tensor  # running means of the steps, and of their sizes
    rounds: Tensor

    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self.memory, self.horizon = setup.memory or math.inf, float(setup.problem.horizon)
        limits = len(setup.problem.limits)
        self.register_buffer("energy", torch.zeros(limits, dtype=torch.float64))
        self.register_buffer("trend", torch.zeros(2, limits, dtype=torch.float64))
        self.register_buffer("rounds", torch.zeros((), dtype=torch.int64))

    def expect(self, horizon: float) -> None:
        self.horizon = horizon

    def forward(self, slack: Tensor, rounds: int) -> Tensor:
        return slack.new_tensor(self.steps(slack, rounds))

    def steps(self, slack: Tensor, rounds: int) -> list[float]:
        """In plain floats, since tensor calls on so few numbers cost many times as much."""
        overwrite(self.rounds, total := int(self.rounds) + rounds)
        memory = min(self.memory, max(abs(self.horizon - total) / 2, rounds, 1))
        kept = (1 - rounds / max(total, 1)) ** STEP_FORGETTING * math.exp(-rounds / memory)
        haste = MOST_HASTE * min(1.0, total / (HASTE_FROM * self.horizon))
        energy, (trend, size), steps = self.energy.tolist(), self.trend.tolist(), slack.tolist()
        for limit, amount in enumerate(steps):
            before = kept * energy[limit] + rounds * LEAST_NOISE**2
            reach = LARGEST_SURPRISE * math.sqrt(before)
            step = min(max(amount, -reach), reach)
            energy[limit] = before + step * step
            step /= max(math.sqrt(energy[limit]), 1e-12)
            trend[limit] += TREND_WEIGHT * (step - trend[limit])
            size[limit] += TREND_WEIGHT * (abs(step) - size[limit])
            steps[limit] = step * (1 + haste * (trend[limit] / max(size[limit], 1e-12)) ** 4)
        overwrite(self.energy, energy)
        overwrite(self.trend, [trend, size])
        return steps
