"""Whether a column gives away what comes with or after the choice: the arm, or the outcome."""

import functools
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

SAMPLE_ROWS = 50_000
BINS = 20
NEARLY_ALL = 0.95
MANY_ROWS = 50
MOST_ARMS_CHECKED = 10
FALSE_ALARMS = 1e-3  # the chance that a sound log fails one check
LEAST_EXCESS = 0.1  # of a region's rows; a smaller imbalance hardly moves an estimate


def hurdle(tests: int) -> float:
    """The standard errors that one of so many `tests` must pass."""
    return -statistics.NormalDist().inv_cdf(FALSE_ALARMS / max(1, tests))


def _codes(values: np.ndarray | pl.Series) -> np.ndarray:
    """Small whole numbers: a value's bin, or its level with the rare ones pooled."""
    if isinstance(values, pl.Series):
        codes = values.rank("dense").to_numpy().astype(int)
        return np.where(np.bincount(codes)[codes] < 5, 0, codes)
    distinct = np.unique(values)
    if len(distinct) > 5 * BINS:
        edges = np.unique(np.nanquantile(values, np.linspace(0, 1, BINS)))
        return np.searchsorted(edges, values) + np.searchsorted(edges, values, "right")
    return np.searchsorted(distinct, values)


def _entropy(counts: np.ndarray) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-(shares * np.log(shares)).sum())


@functools.lru_cache(maxsize=2)
def _shuffled(rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(rows)


def _share_explained(column: np.ndarray, target: np.ndarray) -> float:
    """Theil's U, less what shuffled values reach by chance."""
    whole = _entropy(np.bincount(target))
    apart = _entropy(np.bincount(column)) + whole

    def information(codes: np.ndarray) -> float:
        pairs = codes.astype(np.int64) * (int(target.max()) + 1) + target
        is_dense = pairs.max() < len(pairs)
        joint = np.bincount(pairs) if is_dense else np.unique(pairs, return_counts=True)[1]
        return apart - _entropy(joint)

    chance = information(column[_shuffled(len(column))])
    return (information(column) - chance) / max(whole - chance, 1e-9)


@dataclass(frozen=True)
class Secret:
    """Something that comes with or after the choice. `codes` is -1 in rows that say nothing."""

    name: str
    codes: np.ndarray


def secrets_of_a_table(rewards: np.ndarray) -> list[Secret]:
    """From every arm's reward, [n, K]."""
    is_used, rewards = ~np.isnan(rewards).any(1), np.nan_to_num(rewards)
    is_clear = is_used & ((rewards == rewards.max(1, keepdims=True)).sum(1) == 1)
    checked = rewards.T[:MOST_ARMS_CHECKED]
    own = [Secret("outcome", np.where(is_used, _codes(arm), -1)) for arm in checked]
    return [Secret("best arm", np.where(is_clear, rewards.argmax(1), -1)), *own]


def given_away(values: np.ndarray | pl.Series, secrets: Sequence[Secret]) -> str | None:
    """The first of `secrets` of which a column of numbers or of text is all but a copy."""
    every = _codes(values)
    for secret in secrets:
        column, target = every[secret.codes >= 0], secret.codes[secret.codes >= 0]
        if len(target) and np.ptp(target) and _share_explained(column, target) > NEARLY_ALL:
            return secret.name
    return None


def _is_unusual(codes: np.ndarray) -> np.ndarray:
    return np.asarray(codes != np.bincount(codes).argmax())


def _implies(cause: np.ndarray, effect: np.ndarray) -> bool:
    """Whether many rows have the `cause`, and all of them an `effect` that is not the rule."""
    return bool(cause.sum() >= MANY_ROWS and effect[cause].all() and effect.mean() < 0.5)


def gives_away_outcome(
    values: np.ndarray | pl.Series, reward: np.ndarray, arm: np.ndarray, stands_later: bool
) -> bool:
    """Whether a log's column is tied to the reward without exception, as no forecast is.

    A condition of the reward or a guarantee of it, such as automatic renewal, could be known
    beforehand. So could a number that the reward follows exactly. Those count only if the column
    `stands_later`.
    """
    column, outcome = _codes(values), _codes(reward)
    if not (np.ptp(column) and np.ptp(outcome)):
        return False
    is_set, is_won = _is_unusual(column), _is_unusual(outcome)
    ties = _implies(is_set, is_won), _implies(is_won, is_set)
    if _share_explained(column, outcome) > NEARLY_ALL or all(ties):
        return True
    if not stands_later or any(ties):
        return stands_later
    if isinstance(values, pl.Series) or len(np.unique(reward)) < MANY_ROWS:
        return False
    order = np.lexsort((reward, values, arm))
    steps = np.diff(reward[order])[np.diff(arm[order]) == 0]
    return bool(np.ptp(values) and ((steps >= 0).all() or (steps <= 0).all()))


def is_one_sided(values: np.ndarray | pl.Series, arm: np.ndarray) -> bool:
    """Whether a column never varies under some arm, though it does under the others.

    Only a mail can be opened.
    """
    is_set = _is_unusual(_codes(values))
    rows, set_rows = np.bincount(arm), np.bincount(arm, is_set)
    is_never_set = (set_rows == 0) & (rows * is_set.mean() >= MANY_ROWS / 2)
    # A column that tells the arms apart in every row may as well have decided them.
    return bool(is_never_set.any() and (set_rows < rows)[rows > 0].all())


@dataclass(frozen=True)
class Trial:
    """Rows whose arms were drawn with known chances. Weighted by those, all arms' rows are alike
    in any column that was known beforehand."""

    arm: np.ndarray
    chance: np.ndarray
    offered: np.ndarray | None  # [n, K]
    weight: np.ndarray
    cluster: np.ndarray | None

    def _products(self, codes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[L, L]: the covariance of the sums of `values` over the rows of each code."""
        if self.cluster is None:
            return np.diag(np.bincount(codes, values**2))
        from scipy.sparse import csr_array

        sums = csr_array((values, (self.cluster, codes)))
        return np.asarray((sums.T @ sums).toarray())

    def is_foretold_by(self, values: np.ndarray | pl.Series, columns: int) -> bool:
        """Whether some arm is too common in a part of this column, which is one of `columns`."""
        codes = _codes(values)
        if isinstance(values, pl.Series):  # the commonest values, and one code for all others
            codes = (-np.bincount(codes)).argsort(kind="stable").argsort()[codes].clip(0, 5 * BINS)
        single = np.eye(codes.max() + 1)
        regions = single if isinstance(values, pl.Series) else np.r_[single, single.cumsum(0)]
        regions = np.r_[regions, 1 - regions]
        arms = np.bincount(self.arm).argsort(kind="stable")[::-1][:MOST_ARMS_CHECKED]
        mass = regions @ np.bincount(codes, self.weight)
        for arm in arms:
            inverse = (self.arm == arm) / self.chance
            offered = 1 if self.offered is None else self.offered[:, arm]
            surplus = self.weight * (inverse - offered)
            # An arm that is too common everywhere is the propensity's fault, and no column's.
            surplus -= self.weight * max(0.0, surplus.sum() / self.weight.sum())
            total = regions @ np.bincount(codes, surplus)
            # A region in which a likely arm never failed to come shows too little of its variance.
            least = np.bincount(codes, self.weight**2 * (inverse * (inverse - 1)).clip(0))
            variance = ((regions @ self._products(codes, surplus)) * regions).sum(1)
            error = np.sqrt(np.maximum(variance, regions @ least))
            bar = np.maximum(
                hurdle(columns * len(arms) * len(regions)) * error, LEAST_EXCESS * mass
            )
            if (total > bar + 1e-9).any():
                return True
        return False
