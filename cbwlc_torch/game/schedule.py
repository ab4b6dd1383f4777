"""How many rounds are played between two updates."""

import math

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.oracles.base import SHARE_OF_PAST

SHARE_OF_HORIZON = 1 / 500  # a block spends too little to matter to a limit
SHARE_OF_SETTLED = 1 / 50  # of the rounds so far: by the time that is more, prices move slowly
SHARE_OF_REST = 1 / 16  # blocks shrink again at the end, where the bounds are met
SHARE_OF_MEMORY = 1 / 16
MOST_ROUNDS = 4096  # beyond this a block is no faster, only larger
MOST_PREDICTIONS = 2**22
SHORT_RUN = 100_000  # rounds; such a run takes seconds as it is
SHARE_OF_OPENING = 1 / 100


def head_start(horizon: float) -> float:
    """A long run's first rounds earn little of its total, but would take much of its time."""
    return SHARE_OF_OPENING * max(0, horizon - SHORT_RUN)


def block_length(setup: Setup, rounds: int, rounds_left: float) -> int:
    """The rounds to play at one set of prices and predictions, after `rounds` have been played."""
    problem = setup.problem
    row = len(problem.arms) * len(problem.outcomes) + problem.width + 1
    longest = min(
        rounds,
        SHARE_OF_PAST * (rounds + setup.head_start),
        max(SHARE_OF_HORIZON * problem.horizon, SHARE_OF_SETTLED * rounds),
        SHARE_OF_REST * rounds_left,
        SHARE_OF_MEMORY * (setup.memory or math.inf),
        MOST_ROUNDS,
        MOST_PREDICTIONS / row,
    )
    return max(1, int(longest))
