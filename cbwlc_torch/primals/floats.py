"""SquareCB's closed form in plain floats: on a few rows it takes half the time of tensor calls."""

import math
from bisect import bisect_right
from itertools import accumulate

MOST_SCORES_IN_FLOATS = 256  # plain floats cost more with each score, unlike tensor calls


def draw_by_closed_form(scores: list[float], gamma: float, uniform: float) -> tuple[int, float]:
    """The arm that a `uniform` draw picks under `squarecb.closed_form`, and its chance."""
    best, arms = max(scores), len(scores) - scores.count(-math.inf)
    chances = [1 / (arms + gamma * (best - score)) for score in scores]
    leader, ties = -1, scores.count(best)
    rest = (1 - sum(chances)) / ties
    for _ in range(ties):
        chances[leader := scores.index(best, leader + 1)] += rest
    running = list(accumulate(chances))
    arm = bisect_right(running, uniform * running[-1])
    return arm, chances[arm]
