"""From a prediction's leverage to its standard error, for every oracle that has one.

Leverage is the variance of a least-squares prediction over that of one outcome: 1 / n for the mean
of n rounds, and more where the rounds near the context are few or old.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cbwlc_torch.core.moments import ROUNDS_TO_JUDGE, Moments

# Arms that look poor get about this many times sqrt(rounds) plays among them. It trades a steady
# world's regret against the time that a rare prize or a comeback goes unnoticed.
SUSPICION = 0.5
LOTTERY = 3  # times as many for an arm that has always given the same: it may not have paid yet

# However large a lone outlier is, it counts as at most this many times sqrt(rounds) deviations,
# so a glitch wastes about the root of all rounds.
OUTLIER_CREDIT = 3.0
# The prior deviation of a use, as a share of its mean. Costs can differ a thousandfold, so the
# other arms are no guide.
USE_VARIATION = 0.15


def range_of(levels: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Of the arms' `levels` [K, M]. An arm with no rounds, as the null arm, has a made-up one."""
    highest = np.where(count > 0, levels, -np.inf).max(0)
    return np.maximum(highest - np.where(count > 0, levels, np.inf).min(0), 0)  # type: ignore[no-any-return]


class StandardErrors(NamedTuple):
    """se^2 = noise leverage + floor, with each term [K, M].

    The first term is the sampling error. The `floor` is what n rounds could have missed, and falls
    as 1 / n^2, as in Bernstein's inequality. For the reward it grows with the rounds played, and
    with a lone outlier that the predictions leave out.
    """

    noise: Any
    floor: Any

    @classmethod
    def of(
        cls,
        moments: Moments,
        variance: np.ndarray,
        span: np.ndarray,
        levels: np.ndarray,
        remembered: np.ndarray,
    ) -> "StandardErrors":
        """From each arm's unexplained `variance`, and each outcome's usual `span`.

        `levels` are the arms' mean outcomes, and `remembered` the rounds that those rest on.
        """
        seen, is_reward = moments.measures, moments.alike
        count, is_seen = seen.count, seen.count > 0
        # Rounds of one steady arm would shrink the spread, until one unlucky round of another arm
        # looked like proof against it. So here each arm that was tried counts alike.
        between = ((seen.mean - seen.centre) ** 2 * is_seen).sum(0) / np.maximum(is_seen.sum(0), 1)
        spread = np.maximum(seen.spread, np.sqrt(between))
        spread = np.where(seen.spread > 0, spread, np.where(span > 0, span / 2, 1))
        size = USE_VARIATION * abs(seen.mean) * (is_seen & ~is_reward)
        prior, weight = (
            np.where(size > 0, size, spread) ** 2,
            np.where(is_reward, ROUNDS_TO_JUDGE, 1),
        )
        noise = (count * variance + weight * prior) / (count + weight)

        roots = np.sqrt(count.sum(0)) * is_reward
        suspicion = SUSPICION * np.where(seen.high > seen.low, 1, LOTTERY)
        unseen = suspicion * roots * range_of(levels, count) / len(levels)
        excess = np.subtract(moments.ends[1], seen.high, np.zeros_like(count), where=is_seen)
        excess = np.minimum(np.maximum(excess, 0), OUTLIER_CREDIT * roots * spread)
        unseen = np.minimum(unseen / (remembered + 1), span / 2)  # the most that a range allows
        return cls(noise, unseen**2 + (excess / (count + 1)) ** 2)

    def like(self, tensor: Tensor) -> "StandardErrors":
        return StandardErrors(*map(tensor.new_tensor, self))

    def at(self, leverage: Any) -> Any:
        """For leverages [n, K, M or 1], an array or a tensor as the terms are."""
        return (leverage * self.noise + self.floor) ** 0.5
