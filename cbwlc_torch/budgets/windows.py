"""The rounds over which a limit is kept: a run's horizon, or one of a live bandit's periods."""

from collections.abc import Sequence
from typing import NamedTuple

OVERTIME_WINDOW = 0.01  # of the horizon: how far ahead pacing looks once the horizon has passed


class Window(NamedTuple):
    """`rounds` have been played, `horizon` are expected in all, and `sure` are certain to come.

    The sequences run over the outcomes: the use, what is held, and the rounds that have reported.
    """

    rounds: int
    horizon: float
    sure: float
    totals: Sequence[float]
    held: Sequence[float]
    reports: Sequence[int]

    @property
    def rounds_left(self) -> float:
        """The rounds over which to spread what is left; at least 1, even past the horizon."""
        left = self.horizon - self.rounds
        return max(1.0, left if left > 0 else OVERTIME_WINDOW * self.horizon)
