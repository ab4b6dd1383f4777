"""`act` in plain floats: its fast twin for the few rounds of a live call, with the usual parts.

On so few numbers, a tensor call costs many times its arithmetic.
"""

import math
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np

from cbwlc_torch.budgets import Budget, Paced
from cbwlc_torch.game.snapshot import Snapshot
from cbwlc_torch.primals import SquareCB
from cbwlc_torch.primals.floats import MOST_SCORES_IN_FLOATS


class FloatDecisions(NamedTuple):
    predicted: np.ndarray  # [n, K, M]
    arms: list[int]
    chances: list[list[float]]  # of every arm


def act_in_floats(
    policy: Snapshot,
    contexts: np.ndarray,
    available: Sequence[Sequence[bool]] | None,
    budget: Budget,
) -> FloatDecisions | None:
    """For rounds without groups or known use. None, with nothing changed, where `act` must serve:
    for other parts, when a limit may bar an arm, or to say that the model is not finite."""
    oracle, direct, primal, payoff, awaited = policy
    if not (type(primal) is SquareCB and primal.has_shortcut and oracle and not direct):
        return None
    plays = primal.plays_by_arm.tolist()
    if len(contexts) * len(plays) > MOST_SCORES_IN_FLOATS or not all(plays[a] for a in awaited):
        return None
    if not (isinstance(budget, Paced) and budget.bars_nothing()):
        return None
    if (found := oracle.forecast_arrays(contexts)) is None:
        return None
    predicted, errors = found.tolist()
    slopes, offsets = payoff.slopes, payoff.by_arm_from(payoff.usual, len(plays))
    scores = [
        [sum(map(mul, own, slopes), offset) for own, offset in zip(row, offsets, strict=True)]
        for row in predicted
    ]
    errors = [[_uncertainty(own, slopes) for own in row] for row in errors]
    if not math.isfinite(sum(map(sum, scores)) + sum(map(sum, errors))):
        return None
    for arm, choices in awaited.items():
        for row in errors:
            row[arm] /= math.sqrt(1 + max(row[arm], 1) ** 2 * choices / (plays[arm] + 1))
    for row, offer in zip(scores, available or (), strict=False):
        row[:] = [score if is_in else -math.inf for score, is_in in zip(row, offer, strict=True)]
    return FloatDecisions(found[0], *primal.choose_in_floats(scores, errors))


def _uncertainty(errors: list[float], slopes: list[float]) -> float:
    """As `Snapshot.uncertainty`, for one arm's outcomes."""
    reward, *uses = map(mul, errors, slopes)
    return math.hypot(reward, *[min(abs(use), 1) for use in uses])
