"""The books: what has been earned, used and promised, in the user's units."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor, from_numpy

from cbwlc_torch.core.moments import ROUNDS_OF_GRACE, Measures, Moments
from cbwlc_torch.core.parts import Part, Setup

# For speed, this share of the reports so far (of at most LONG_RUN) may wait to enter `moments`
# together. So few hardly move a mean or a spread.
UNMEASURED_SHARE, LONG_RUN = 1 / 40, 10_000


class Ledger(Part):
    """Running sums for each outcome, the reward first. They take every outcome in full.

    They are Python floats, since every choice reads them and few numbers are involved. What is
    *usual* comes from `measures`, in which an outlier has been pulled in.
    """

    saved = (
        "rounds",
        "reports",
        "totals",
        "wild",
        "lows",
        "highs",
        "held",
        "unreported",
        "debuts",
        "heard_at",
        "unmeasured",
    )

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        outcomes = len(setup.problem.outcomes)
        self.rounds = 0  # chosen, whether or not the outcome has come
        self.reports = [0] * outcomes
        self.totals = [0.0] * outcomes
        self.wild = [0.0] * outcomes  # the part of `totals` that is outliers' excess
        self.lows = [math.inf] * outcomes
        self.highs = [-math.inf] * outcomes
        self.held = [0.0] * outcomes  # for choices whose outcome has not come
        self.unreported: dict[int, int] = {}  # by arm: choices whose use has not come
        self.debuts: dict[int, int] = {}  # by arm: the round of the first of those
        self.heard_at = 0  # the round of the latest report of use
        self.unmeasured: list[tuple[int, list[float]]] = []  # on the books, but not in `moments`
        alike = [column == 0 for column in range(outcomes)]
        self.moments = Moments(max(1, len(setup.problem.arms)), alike)

    @property
    def observed(self) -> int:
        """The rounds whose reward has come."""
        return self.reports[0]

    @property
    def measures(self) -> Measures:
        return self.moments.measures

    @property
    def largest_by_arm(self) -> Tensor:
        """[K, outcomes]: the most that each arm has brought in a round, and at least 0."""
        return from_numpy(self.moments.ends[1]).clamp(min=0).float()

    @property
    def most_used(self) -> np.ndarray:
        """[K, outcomes]: the most that each arm has been charged for a round; -inf if nothing."""
        return self.moments.ends[1]  # type: ignore[no-any-return]

    def record(self, arms: np.ndarray, values: np.ndarray) -> None:
        """Enter outcomes [n, M] of rounds that have been counted. NaN is one that has not come."""
        sums = self.take_in(arms, values)
        self.totals = [total + more for total, more in zip(self.totals, sums, strict=True)]

    def take_in(self, arms: np.ndarray, values: np.ndarray) -> list[float]:
        """Learn what is usual from them, and book nothing. Returns each outcome's sum."""
        is_few = len(arms) <= max(1, self._most_unmeasured())
        sums = self._enter_if_ordinary(arms.tolist(), values.tolist()) if is_few else None
        return sums or self._enter_measured(arms, values)

    def _enter_measured(self, arms: np.ndarray, values: np.ndarray) -> list[float]:
        self._measure()
        usual = self.moments.add(arms, values)
        wild, values = (np.ascontiguousarray(a.T) for a in (values - usual, values))  # for speed
        by_outcome = zip(
            (values == values).sum(1).tolist(),
            np.nansum(wild, 1).tolist(),
            np.fmin.reduce(values, 1, initial=math.inf).tolist(),
            np.fmax.reduce(values, 1, initial=-math.inf).tolist(),
            strict=True,
        )
        for column, (count, excess, low, high) in enumerate(by_outcome):
            self.reports[column] += count
            self.wild[column] += excess
            self.lows[column] = min(self.lows[column], low)
            self.highs[column] = max(self.highs[column], high)
        return np.nansum(values, 1).tolist()  # type: ignore[no-any-return]

    def _enter_if_ordinary(self, arms: list[int], rows: list[list[float]]) -> list[float] | None:
        """Take the rows if all lie within their arms' extremes so far, and return their sums.

        Such rows reach `measures` later, in a batch. A new extreme cannot wait, since the guards go
        by the extremes.
        """
        seen = self.measures
        ends = {arm: seen.remembered(arm, self._ordinary_ends, arm) for arm in set(arms)}
        for arm, row in zip(arms, rows, strict=True):
            for value, (low, high) in zip(row, ends[arm], strict=True):
                if value < low or value > high:
                    return None
        sums = [0.0] * len(self.totals)
        for column, values in enumerate(zip(*rows, strict=True)):
            if known := [value for value in values if value == value]:
                self.reports[column] += len(known)
                sums[column] = sum(known)
                self.lows[column] = min(self.lows[column], *known)
                self.highs[column] = max(self.highs[column], *known)
        self.unmeasured += zip(arms, rows, strict=True)
        if len(self.unmeasured) >= self._most_unmeasured():
            self._measure()
        return sums

    def _ordinary_ends(self, arm: int) -> list[tuple[float, float]]:
        """For each outcome, the arm's extremes; or an empty range, while it has had few rounds."""
        lows, highs = self.moments.ends[:, arm].tolist()
        each = zip(self.moments.body[0, arm].tolist(), lows, highs, strict=True)
        return [
            (-low, high) if count >= ROUNDS_OF_GRACE / 4 else (math.inf, -math.inf)
            for count, low, high in each
        ]

    def _most_unmeasured(self) -> float:
        return UNMEASURED_SHARE * min(max(self.reports), LONG_RUN)

    def _measure(self) -> None:
        if self.unmeasured:
            self.moments.add(*map(np.array, zip(*self.unmeasured, strict=True)))
            self.unmeasured = []

    def hold(self, use: Sequence[float], rounds: int) -> None:
        """Count `rounds` choices, and hold `use` until outcomes come. Both may be negative."""
        self.rounds += rounds
        self.held = [held + amount for held, amount in zip(self.held, use, strict=True)]

    def take_extremes(self, earlier: "Ledger") -> None:
        """A new model's first reports may all be dear, and would make a limit seem lost."""
        self.lows = list(map(min, self.lows, earlier.lows))
        self.highs = list(map(max, self.highs, earlier.highs))

    def has_reported(self, arm: int, column: int) -> bool:
        return bool(self.moments.ends[1, arm, column] > -math.inf)

    def committed(self, column: int) -> float:
        return self.totals[column] + self.held[column]

    def mean(self, column: int) -> float:
        return self.totals[column] / max(self.reports[column], 1)

    def spread(self, column: int) -> float:
        """The standard deviation of one round's usual outcome."""
        return float(self.measures.spread[column])

    def largest(self, column: int) -> float:
        """The largest size seen, of either sign."""
        return max(-self.lows[column], self.highs[column], 0.0)

    def range(self, column: int) -> tuple[float, float]:
        """The declared range, or else the one seen."""
        outcome = self.problem.outcomes[column]
        if outcome.low is not None and outcome.high is not None:
            return outcome.low, outcome.high
        low, high = self.lows[column], self.highs[column]
        return (low, high) if low <= high else (0.0, 0.0)

    def usual_range(self, column: int) -> tuple[float, float]:
        return self.problem.outcomes[column].usual_range(
            float(self.measures.lowest[column]), float(self.measures.highest[column])
        )
