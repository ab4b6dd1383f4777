"""How outcomes are measured: each from its own centre, in its own spread, without an outlier.

An arm's highest and lowest outcome stand apart from the sums of the others, and are judged afresh
whenever the sums are read. A lone outlier then counts as the next most extreme, whenever it came
and however large it is. A second like it vouches for both, so a real heavy tail counts in full.

The arrays are NumPy's, whose calls on so few numbers cost a fraction of PyTorch's.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

# An outcome is an outlier if it alone outweighs the squared deviations of the arm's other n
# (Catoni's threshold, sqrt(n) deviations). A few rounds say little of a spread, so n starts here.
ROUNDS_OF_GRACE = 100
ROUNDS_TO_JUDGE = 3  # the fewest in which an outlier can be told from the others
LARGEST_SURPRISE = 3.0  # deviations; a step takes a larger miss as this, so no one round decides
SIDES = np.array([-1.0, 1.0])[:, None, None]  # the low end is kept negated, so that both are maxima
Found = TypeVar("Found")


@dataclass(frozen=True)
class Measures:
    """Each arm's outcomes [K, M], and all arms' together [M], with outliers pulled in."""

    count: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray  # the summed squared deviations
    low: np.ndarray  # inf for an arm with no outcome
    high: np.ndarray  # -inf
    centre: np.ndarray
    spread: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    _derived: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)

    def retracted_since(self, before: "Measures") -> np.ndarray:
        """[K, M]: where an outcome that was believed `before` has since proved an outlier."""
        return (self.high < before.high) | (self.low > before.low)

    def remembered(self, key: Hashable, work_out: Callable[..., Found], *arguments: Any) -> Found:
        """Something that follows from these measures, kept for exactly as long as they hold."""
        if key not in self._derived:
            self._derived[key] = work_out(*arguments)
        return self._derived[key]  # type: ignore[no-any-return]


def merged(first: Any, second: Any) -> tuple[np.ndarray, ...]:
    """The count, mean and scatter of two groups together (Chan, Golub and LeVeque)."""
    count = first[0] + second[0]
    share, gap = second[0] / np.where(count > 0, count, 1), second[1] - first[1]
    return count, first[1] + share * gap, first[2] + second[2] + first[0] * share * gap * gap


class Moments(nn.Module):
    """Running moments for each arm and outcome. NaN stands for an outcome that is not known.

    Where arms are `alike`, as in their rewards, any arm's outcome vouches for another's. Costs can
    differ a thousandfold, so there an arm is judged by its own past.

    >>> moments = Moments(arms=1, alike=[True])
    >>> moments.add(np.zeros(5, int), np.array([[0.0], [1e9], [1], [0], [1]])).max()
    np.float64(1.0)
    >>> moments.measures.mean
    array([[0.6]])
    """

    ARRAYS = ("body", "edges", "ends", "weights")

    def __init__(self, arms: int, alike: Sequence[bool]) -> None:
        super().__init__()
        self.alike = np.array(alike)
        self.body = np.zeros((3, arms, len(alike)))  # the count, mean and scatter, without the ends
        self.edges = np.full((2, arms, len(alike)), -np.inf)  # the body's extremes
        self.ends = self.edges.copy()
        self.weights = np.zeros_like(self.ends)  # 1, until forgotten
        self._read: list[Measures] = []  # at most one

    def add(self, arm: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Take in outcomes [n, M], and return them with any outlier pulled in."""
        self._read.clear()
        rest, weights = outcomes.copy(), np.ones_like(outcomes)
        beyond = (SIDES * outcomes > self.ends[:, arm]).any(0)
        has_records = beyond.any()
        if has_records:
            for row, column in np.argwhere(beyond).tolist():
                rest[row, column], weights[row, column] = self._swap(
                    arm[row], column, rest[row, column]
                )
        self._add_to_body(arm, rest, weights)
        if not has_records:
            return outcomes
        return outcomes.clip(self.measures.low[arm], self.measures.high[arm])

    def _swap(self, arm: int, column: int, value: float) -> tuple[float, float]:
        """Let `value` take the place of an end that it passes. Returns what is left over."""
        weight = 1.0
        for side, sign in ((1, 1), (0, -1)):
            cell = side, arm, column
            if sign * value > self.ends[cell]:
                value, self.ends[cell] = sign * self.ends[cell], sign * value
                weight, self.weights[cell] = self.weights[cell], weight
                if np.isinf(value):
                    return np.nan, 0.0
        return value, weight

    def _add_to_body(self, arm: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> None:
        shape = self.body.shape[1:]
        known = ~np.isnan(outcomes)
        cells = (arm[:, None] * shape[1] + np.arange(shape[1]))[known]
        values, weights = outcomes[known], weights[known]
        count = np.bincount(cells, weights, self.body[0].size)
        mean = np.bincount(cells, weights * values, len(count)) / np.where(count > 0, count, 1)
        scatter = np.bincount(cells, weights * (values - mean[cells]) ** 2, len(count))
        self.body[:] = merged(self.body, [part.reshape(shape) for part in (count, mean, scatter)])
        np.maximum.at(self.edges[0].reshape(-1), cells, -values)
        np.maximum.at(self.edges[1].reshape(-1), cells, values)

    def fade(self, kept: float) -> None:
        """Shrink the weight of all that has been seen to the share `kept`."""
        self._read.clear()
        self.body[::2] *= kept
        self.weights *= kept

    def forget(self, arm: int, column: int) -> None:
        self._read.clear()
        self.body[:, arm, column] = self.weights[:, arm, column] = 0
        self.edges[:, arm, column] = self.ends[:, arm, column] = -np.inf

    def runners_up(self) -> np.ndarray:
        """The next most extreme outcome at each end, [2, K, M]; or the only one."""
        return np.maximum(self.edges, np.where(self.ends > -np.inf, -self.ends, -np.inf)[::-1])  # type: ignore[no-any-return]

    def _winsorised_ends(self) -> np.ndarray:
        """The ends [2, K, M], with any outlier pulled in to the next most extreme outcome."""
        ends, present = self.ends, self.ends > -np.inf
        values = np.where(present, SIDES * ends, 0)
        count, mean, scatter = merged(self.body, (self.weights[::-1], values[::-1], 0))
        runner_up = self.runners_up()
        has_varied = runner_up > -np.maximum(ends, self.edges)[::-1]
        far = (values - mean) ** 2 * count >= has_varied * scatter * (count + ROUNDS_OF_GRACE)

        # Where an arm's own past is no yardstick, the other rounds of all arms are. If those are
        # all equal there is none: the first click in a thousand rounds is not an outlier.
        reach = np.maximum(ends, runner_up)  # the same, but for an arm with one outcome
        ranked = np.sort(np.concatenate([reach, np.minimum(ends, runner_up)], 1), 1)
        precedent = ranked[:, -2:-1]
        is_yardstick = precedent > -ranked[::-1, -1:]
        by_all = np.where(is_yardstick & (self.alike | (count > 0)), precedent, np.inf)
        edge = np.where(has_varied & ~self.alike, runner_up, by_all)
        return np.where(far, np.minimum(ends, edge), ends)

    @property
    def measures(self) -> Measures:
        if not self._read:
            ends = self._winsorised_ends()
            present = ends > -np.inf
            values = np.where(present, SIDES * ends, 0)
            both = merged(*zip(self.weights, values, (0, 0), strict=True))
            count, mean, scatter = merged(self.body, both)
            low, high = SIDES * np.maximum(
                np.maximum(ends, self.edges), np.where(present, -ends, -np.inf)[::-1]
            )
            lowest, highest = low.min(0), high.max(0)
            shares = count / np.maximum(count.sum(0), 1e-300)
            centre = (shares * mean).sum(0)
            between = (shares * (mean - centre) ** 2).sum(0)
            variance = between + scatter.sum(0) / np.maximum(count.sum(0), 1e-300)
            spread = np.sqrt(variance) * (highest > lowest)
            self._read.append(
                Measures(count, mean, scatter, low, high, centre, spread, lowest, highest)
            )
        return self._read[0]

    def take_over(self, earlier: "Moments") -> None:
        """From those of as many arms and outcomes, or of fewer."""
        self._read.clear()
        for name in self.ARRAYS:
            stored = getattr(earlier, name)
            getattr(self, name)[:, : stored.shape[1], : stored.shape[2]] = stored

    def get_extra_state(self) -> dict[str, Any]:
        return {name: torch.tensor(getattr(self, name)) for name in self.ARRAYS}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Arms that the state lacks stay as they are."""
        self._read.clear()
        for name in self.ARRAYS:
            own, stored = getattr(self, name), state[name].cpu().numpy()
            if stored.shape[1] > own.shape[1] or stored.shape[2] != own.shape[2]:
                raise RuntimeError("the moments are of other arms or outcomes")
            own[:, : stored.shape[1]] = stored
