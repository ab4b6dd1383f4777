"""From a network's output to an outcome in the user's units, whatever those are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.oracles.means import Means

# Uncapped, a fair coin's gain would be 2, and a rare event's far more. A cap steadies learning.
LARGEST_GAIN = 1.5
EDGE = 1e-7  # as near to the end of a range as float32 can tell


@dataclass(frozen=True)
class Link:
    """outcome = low + span sigmoid(offset + gain output), with an offset and gain for each arm.

    An output of 0 gives the arm's mean, and 1 adds about one of its deviations. So a coin flip
    gets logistic regression, and a small cost gets its mean times exp(output), however much the
    arms differ in size. The loss is log loss, weighted by the inverse of the arm's dispersion. An
    outcome that has never varied for an arm says nothing of the context, and has no weight.
    """

    low: Tensor  # [M]
    span: Tensor
    by_arm: Tensor  # [K, 6, M]: what `for_rounds` needs, in one place to look up

    @classmethod
    def of(cls, means: Means, device: torch.device) -> "Link":
        (low, high), seen = means.bounds(), means.measures
        span = np.where(high > low, high - low, 1.0)
        mean, variance = means.estimates()
        share = ((mean - low) / span).clip(EDGE, 1 - EDGE)
        slope = share * (1 - share)
        # Few rounds say little of an arm's spread, so start from the widest that its mean allows.
        doubt = (slope * LARGEST_GAIN) ** 2 / (seen.count + 1)
        deviation = np.sqrt(np.minimum(variance / span**2 + doubt, slope))
        # An arm with too few rounds has a stand-in for its mean and a variance of 0: no weight.
        has_varied = (seen.high > seen.low) & (variance > 0)
        gain = np.minimum(deviation / slope, LARGEST_GAIN) * has_varied
        precision = slope / deviation**2 * has_varied
        least, most = (((end - low) / span).clip(0, 1) for end in (seen.low, seen.high))
        parts = np.log(share / (1 - share)), gain, precision, deviation, least, most
        foot, width, by_arm = (
            torch.tensor(part, dtype=torch.float32, device=device)
            for part in (low, high - low, np.stack(parts, 1))
        )
        return cls(foot, width, by_arm.expand(means.arms, -1, -1))

    @property
    def offset(self) -> Tensor:
        return self.by_arm[:, 0]

    @property
    def gain(self) -> Tensor:
        return self.by_arm[:, 1]

    @property
    def deviation(self) -> Tensor:
        """0 for an outcome that has never varied for the arm."""
        return self.by_arm[:, 3] * self.by_arm[:, 2].sign()

    def for_rounds(self, arm: Tensor, outcomes: Tensor) -> tuple[Tensor, ...]:
        """The offset, gain, precision, deviation and target of each round, [n, M] each.

        The target is the outcome on the sigmoid's scale. One that is not known has no precision.
        """
        offset, gain, precision, deviation, least, most = self.by_arm.index_select(0, arm).unbind(1)
        target = ((outcomes - self.low) / self.span).clamp_(least, most)
        return offset, gain, precision * (target == target), deviation, target.nan_to_num_()


def newton_terms(chance: Any, target: Any) -> tuple[Any, Any]:
    """The log loss's error and curvature at a predicted `chance`, as arrays or tensors.

    The curvature is at least the secant's, or one confident miss would throw the weights far.
    """
    error = target - chance
    return error, (chance * (1 - chance)).clip(abs(error) / 4)
