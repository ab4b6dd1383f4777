"""Arms that are amounts, such as a dose or a discount."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.names import arm_name
from cbwlc_torch.errors import CbwlcError

MOST_KEPT = 25  # a log with no more amounts than this keeps its own
# Each level's rows are the evidence for a plan that gives it, so more would widen every interval.
LEVELS = 12
DEGREE = 3
STANDS_OUT = 10  # times the usual count of an amount


def basis(amounts: np.ndarray, ends: Sequence[float]) -> np.ndarray:
    """[n, DEGREE]: Legendre's polynomials, each of variance 1 over the range between `ends`.

    >>> basis(np.array([10.0]), (0, 10)).round(3).tolist()  # the roots of 3, 5 and 7
    [[1.732, 2.236, 2.646]]
    """
    scaled = 2 * (amounts - ends[0]) / ((ends[1] - ends[0]) or 1) - 1
    values = np.polynomial.legendre.legvander(scaled, DEGREE)
    return np.asarray(values * np.sqrt(2 * np.arange(DEGREE + 1) + 1))[:, 1:]


def _levels(amounts: np.ndarray) -> np.ndarray:
    """The amounts themselves if they are few, and else the means of equal shares of them."""
    distinct, counts = np.unique(amounts, return_counts=True)
    if len(distinct) <= MOST_KEPT:
        return distinct
    # An amount that very many got, such as none, stays exactly as it is.
    is_common = counts >= min(len(amounts) / LEVELS, STANDS_OUT * max(3, np.median(counts)))
    is_common |= (distinct == 0) & (counts >= STANDS_OUT)
    common = distinct[is_common][np.argsort(-counts[is_common], kind="stable")[: LEVELS // 2]]
    rest = np.sort(amounts[~np.isin(amounts, common)])
    means = np.array([part.mean() for part in np.array_split(rest, max(2, LEVELS - len(common)))])
    digits = 2 - int(np.floor(np.log10(np.ptp(means) or 1)))
    digits = digits if (distinct % 1).any() else min(digits, 0)
    return np.unique(np.r_[common, means.round(digits)])


@dataclass(frozen=True)
class Doses:
    """Each row's `amounts`, and the `levels` that a plan may give. A row counts for the nearest."""

    amounts: np.ndarray  # NaN where it is missing
    levels: np.ndarray

    @classmethod
    def of(cls, amounts: np.ndarray, listed: Sequence[str] | None) -> "Doses":
        if np.isnan(amounts).all():
            raise CbwlcError("env.dose: no row has an amount.")
        try:
            given = None if listed is None else np.unique(list(map(float, listed)))
        except ValueError as error:
            raise CbwlcError(f"With env.dose, env.arms must list amounts: {error}.") from None
        return cls(amounts, _levels(amounts[~np.isnan(amounts)]) if given is None else given)

    @property
    def names(self) -> list[str]:
        return list(map(arm_name, self.levels.tolist()))

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.levels[0]), float(self.levels[-1])

    def _edges(self) -> np.ndarray:
        return np.asarray((self.levels[1:] + self.levels[:-1]) / 2)

    def nearest(self) -> np.ndarray:
        """Each row's level, or -1."""
        return np.where(np.isnan(self.amounts), -1, np.searchsorted(self._edges(), self.amounts))

    def features(self) -> Tensor:
        return torch.from_numpy(basis(self.levels, self.ends)).float()
