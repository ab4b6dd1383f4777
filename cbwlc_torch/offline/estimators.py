"""Off-policy estimates of a policy that picks one arm a row, with 95% intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

Z = 1.959963984540054


@dataclass(frozen=True)
class Estimate:
    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, mean: float, influence: np.ndarray) -> "Estimate":
        """With the normal interval that each row's `influence` on the mean gives."""
        reach = (
            Z * float(influence.std(ddof=1)) / len(influence) ** 0.5 if len(influence) > 1 else 0.0
        )
        return cls(float(mean), float(mean - reach), float(mean + reach))

    @classmethod
    def mean_of(cls, values: np.ndarray) -> "Estimate":
        return cls.of(values.mean(), values)


def estimates(
    weights: np.ndarray, outcome: np.ndarray, fitted_logged: np.ndarray, fitted_chosen: np.ndarray
) -> dict[str, Estimate]:
    """`weights` is 1 / propensity where the policy picks the logged arm, and else 0.

    The fitted values are a model's outcomes for the logged arm and for the policy's.

    >>> half = np.full(3, 0.5)
    >>> found = estimates(np.array([2.0, 0, 4]), np.array([1.0, 1, 0]), half, half)
    >>> {name: round(estimate.mean, 3) for name, estimate in found.items()}
    {'ips': 0.667, 'snips': 0.333, 'dm': 0.5, 'dr': 0.167}
    """
    centred = outcome - outcome[0]  # so that a constant outcome has no rounding error
    ratio = weights @ centred / weights.sum()
    return {
        "ips": Estimate.mean_of(weights * outcome),
        "snips": Estimate.of(outcome[0] + ratio, weights * (centred - ratio) / weights.mean()),
        "dm": Estimate.mean_of(fitted_chosen),
        "dr": Estimate.mean_of(fitted_chosen + weights * (outcome - fitted_logged)),
    }


def effective_rows(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def mean_over_seeds(values: Sequence[float]) -> tuple[float, float | None]:
    """The mean, and the half width of Student's 95% interval; None for a single value."""
    count = len(values)
    if count < 2:
        return float(values[0]), None
    return float(np.mean(values)), float(
        stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / count**0.5
    )
