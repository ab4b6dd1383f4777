"""Finding an abrupt change in an arm's outcomes."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn

from cbwlc_torch.core.moments import LARGEST_SURPRISE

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
        cells = (arm[:, None] * errors.shape[1] + np.arange(errors.shape[1]))[is_counted]
        for side, signed in zip(sums, (-errors[is_counted], errors[is_counted]), strict=True):
            np.add.at(side.reshape(-1), cells, (signed - SMALLEST_CHANGE / 2).astype(float))
        sums.clip(0, None, out=sums)
        found = [(k, m, int(starts[s, k, m])) for s, k, m in np.argwhere(sums > self.threshold)]
        sums[sums > self.threshold] = 0
        return found

    def get_extra_state(self) -> dict[str, Any]:
        return {"state": torch.tensor(self.state)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        stored = state["state"].cpu().numpy()
        self.state[:, :, : stored.shape[2]] = stored
