"""SquareCB's closed form in plain floats: on a few rows it takes half the time of tensor calls."""

import math
from bisect import bisect_right
from itertools import accumulate

MOST_SCORES_IN_FLOATS = 256  # plain floats cost more with each score, unlike tensor calls


def scaled_gaps(
    scores: list[float],
    errors: list[float],
    optimism: float,
    watchfulness: float,
    gamma: float,
    widest: dict[int, float],
) -> list[float]:
    """gamma times each gap, as `SquareCB.probabilities` has them for one row."""
    hopeful = [score + optimism * error for score, error in zip(scores, errors, strict=True)]
    best, scaled = max(hopeful), []
    for score, error in zip(hopeful, errors, strict=True):
        gap, kept = best - score, watchfulness * error * error
        watched = (gap * gap if gap > 1 else 1) / kept if kept else math.inf
        scaled.append(min(gamma * gap, watched))
    for arm, most in widest.items():
        if scaled[arm] < math.inf:
            scaled[arm] = min(scaled[arm], most)
    return scaled


def chances_by_closed_form(scaled: list[float]) -> list[float]:
    """As `squarecb.closed_form`, for one row's `scaled_gaps`."""
    arms = len(scaled) - scaled.count(math.inf)
    chances = [1 / (arms + gap) for gap in scaled]
    leader, ties = -1, scaled.count(0)
    rest = (1 - sum(chances)) / ties
    for _ in range(ties):
        chances[leader := scaled.index(0, leader + 1)] += rest
    return chances


def drawn_by(chances: list[float], uniform: float) -> int:
    running = list(accumulate(chances))
    return bisect_right(running, uniform * running[-1])
