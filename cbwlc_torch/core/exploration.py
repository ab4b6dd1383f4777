"""Rules of thumb for what the oracles do not know: untried arms, and changes in use."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.core.moments import LARGEST_SURPRISE

TRIAL_CHOICES = 20  # enough for a new arm's mean to be known to a quarter of a deviation


@dataclass
class ColdStart:
    """Only the reward's side of a score is touched, so a newcomer still pays for what it uses."""

    trials: dict[int, int] = field(default_factory=dict)  # added arms: the choices they are owed
    unheard: dict[int, int] = field(default_factory=dict)  # arms with no reward yet: their choices

    def __bool__(self) -> bool:
        return bool(self.trials or self.unheard)

    def note_choice(self, arm: int, has_reward: bool) -> None:
        if arm in self.trials:
            self.trials[arm] -= 1
            self.trials = {arm: owed for arm, owed in self.trials.items() if owed}
        if not has_reward:
            self.unheard[arm] = self.unheard.get(arm, 0) + 1

    def adjust(self, scores: Tensor, rewards: Tensor, bonus: Callable[[int], float]) -> None:
        """Change `scores` [n, K], given the predicted `rewards` in deviations from the usual.

        An arm on trial is taken to earn as much as the best. The hope placed in an unheard arm
        fades as if its waiting choices were plays, or it would take all rounds until it reports.
        """
        for arm in self.trials:
            scores[:, arm] += rewards.amax(1) - rewards[:, arm]
        for arm in self.unheard.keys() - self.trials.keys():
            faded = 1 - 1 / math.sqrt(self.unheard[arm] + 1)
            scores[:, arm] -= faded * (rewards[:, arm] + bonus(arm))


SMALLEST_CHANGE = 1.0  # in the arm's deviations; the model follows a smaller one by itself


class Cusum(nn.Module):
    """Page's cumulative sums of the model's errors, upward and downward, for each arm and outcome.

    A false alarm comes about once in exp(threshold) rounds, and the threshold is twice the log of
    the horizon, since errors are seldom as independent as that assumes.
    """

    def __init__(self, arms: int, outcomes: int, horizon: int) -> None:
        super().__init__()
        self.threshold = 2 * math.log(max(horizon, 1000)) / SMALLEST_CHANGE
        self.state = np.zeros((2, 2, arms, outcomes))  # each side's sum, and the round it began at

    def watch(
        self, arm: np.ndarray, errors: np.ndarray, first_round: int
    ) -> list[tuple[int, int, int]]:
        """Each changed arm and outcome, with the round of the change. NaN is no error to count."""
        sums, starts = self.state
        starts[sums == 0] = first_round
        errors = errors.clip(-LARGEST_SURPRISE, LARGEST_SURPRISE)
        is_counted = errors == errors
        for side, signed in zip(sums, (-errors, errors), strict=True):
            np.add.at(side, arm, np.where(is_counted, signed - SMALLEST_CHANGE / 2, 0))
        sums.clip(0, None, out=sums)
        found = [(k, m, int(starts[s, k, m])) for s, k, m in np.argwhere(sums > self.threshold)]
        sums[sums > self.threshold] = 0
        return found

    def get_extra_state(self) -> dict[str, Any]:
        return {"state": torch.tensor(self.state)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        stored = state["state"].cpu().numpy()
        self.state[:, :, : stored.shape[2]] = stored


def count_bonus(counts: np.ndarray) -> np.ndarray:
    """SquareCB's `optimism`: 1 / sqrt(plays), and more far below an even share, as in MOSS."""
    plays = counts + 1
    return np.sqrt(np.maximum(np.log((plays.sum() / len(plays)) / plays), 1) / plays)  # type: ignore[no-any-return]


def curiosity_divisor(shortfall: Any, curiosity: float) -> Any:
    """What divides gamma where a context's best score is `shortfall` below the usual."""
    return 1 + curiosity * shortfall**2
