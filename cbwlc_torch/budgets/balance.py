"""What a budget reads of the books. A run's `Ledger` is its own balance."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

OVERTIME_WINDOW = 0.01  # of the horizon: how far ahead pacing looks once the horizon has passed


class Window(NamedTuple):
    """The horizon, or one of a live bandit's periods.

    `rounds` have been played, `horizon` are expected in all, and `sure` are certain to come.
    The sequences run over the outcomes: the use, what is held, and the rounds that have reported.
    """

    rounds: int
    horizon: float
    sure: float
    totals: Sequence[float]
    held: Sequence[float]
    reports: Sequence[int]
    spare: Mapping[int, float] = {}  # by outcome: what the dual is not to take for use

    @property
    def rounds_left(self) -> float:
        """The rounds over which to spread what is left; at least 1, even past the horizon."""
        left = self.horizon - self.rounds
        return max(1.0, left if left > 0 else OVERTIME_WINDOW * self.horizon)


class Balance(NamedTuple):
    """A live bandit's counters at one moment. Arms go by their numbers."""

    own: Window  # of the shortest period
    windows: Mapping[str | None, Window]  # by the period that a limit names
    unreported: Mapping[int, int]  # each arm's choices whose use has not come
    debuts: Mapping[int, int]  # the round of each arm's first choice
    heard_at: int  # the round of the latest report of use
    worst: np.ndarray | None  # [K, M]: the most that each arm can use, under hard caps
    needed: Mapping[str, float] = {}  # by resource: the least room that the latest request needed

    @property
    def rounds(self) -> int:
        return self.own.rounds
