"""Demand curves: what a group would use at each price, and the price at which it keeps a target.

A group's demand in a round is the use of its best arm, if that beats the arms outside the group at
their own prices. A request's group has all the arms, and a campaign only its own.
"""

import numpy as np

# In standard deviations of reward for one unit of use.
PRICES = np.append(0, np.geomspace(2.0**-7, 2.0**7, 29))


def _best_outside(rivals: np.ndarray, group: np.ndarray) -> np.ndarray:
    """[n, K]: for each arm, the highest of its row's `rivals` in another group."""
    is_leading = group == np.take_along_axis(group, rivals.argmax(1)[:, None], 1)
    runner_up = np.where(is_leading, -np.inf, rivals).max(1, keepdims=True)
    return np.where(is_leading, runner_up, rivals.max(1, keepdims=True))  # type: ignore[no-any-return]


def demands(
    scores: np.ndarray, use: np.ndarray, group: np.ndarray, rivals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each group on offer in each round, [m], and its use at each of `PRICES`, [m, P].

    All arguments are [n, K]. `scores` are -inf for an arm that is not on offer, and `rivals` are
    the scores less each arm's present charge.

    >>> scores, use, group = np.array([[1.0, 0.7]]), np.ones((1, 2)), np.array([[4, 9]])
    >>> groups, found = demands(scores, use, group, rivals=scores)
    >>> groups.tolist(), PRICES[found[0] > 0].max().round(2).item(), found[1].max().item()
    ([4, 9], 0.25, 0.0)
    """
    rows, arms = np.nonzero(scores > -np.inf)
    order = np.lexsort((group[rows, arms], rows))
    cells = rows[order], arms[order]
    own, amounts = group[cells], use[cells][:, None]
    is_first = np.ones(len(own), bool)
    is_first[1:] = (own[1:] != own[:-1]) | (cells[0][1:] != cells[0][:-1])
    starts, values = np.flatnonzero(is_first), scores[cells][:, None] - PRICES * amounts
    best, outside = values, _best_outside(rivals, group)[cells][starts, None]
    if len(starts) < len(own):  # some group has several arms
        best = np.maximum.reduceat(values, starts)
        is_best = values == best[is_first.cumsum() - 1]
        amounts = np.minimum.reduceat(np.where(is_best, amounts, np.inf), starts)
    return own[starts], amounts * (best > outside)


def neighbours(curve: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two prices between whose demands on `curve` [..., P] the `target` [...] lies.

    Last comes the weight that the lower needs, for their mix to meet it.

    >>> low, high, weight = neighbours((PRICES < 1) * 4.0, np.array(1.0))
    >>> round(low.item(), 2), round(high.item(), 2), weight.item()
    (0.71, 1.0, 0.25)
    """
    high = np.minimum((curve > target[..., None]).sum(-1), len(PRICES) - 1)
    low = np.maximum(high - 1, 0)
    more, less = (np.take_along_axis(curve, end[..., None], -1)[..., 0] for end in (low, high))
    return PRICES[low], PRICES[high], ((target - less) / (more - less + 1e-200)).clip(0, 1)
