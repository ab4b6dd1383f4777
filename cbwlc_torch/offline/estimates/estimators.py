"""Off-policy estimates of a policy that picks one arm a row, with 95% intervals."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy.special import stdtrit

from cbwlc_torch.envs.design import Design

Z = 1.959963984540054
INDEPENDENT = Design()


@dataclass(frozen=True)
class Estimate:
    """A `mean`, with a 95% interval from `low` to `high`."""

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
        """The mean of `values`, with its normal interval."""
        return cls.of(values.mean(), values)

    @classmethod
    def cautious(cls, values: np.ndarray) -> "Estimate":
        """The mean of `values`, with an interval that allows for skew.

        A sample that missed its rare large values has too low a mean and too small a variance. So
        the interval reaches further on the side of the tail, by Edgeworth's term for Student's
        ratio. That term is doubled, since such a sample shows too little of the skew as well.
        """
        plain, deviation = cls.mean_of(values), values.std()
        if not deviation > 1e-12 * abs(plain.mean):
            return cls(plain.mean, plain.mean, plain.mean)
        skew = float((((values - plain.mean) / deviation) ** 3).mean())
        more = 2 * skew * (2 * Z**2 + 1) / 6 * float(deviation) / len(values)
        return cls(plain.mean, plain.low + min(more, 0), plain.high + max(more, 0))

    @classmethod
    def under(cls, design: Design, values: np.ndarray, is_cautious: bool = True) -> "Estimate":
        """The mean of `values`, one for each row of the `design`.

        Few clusters, or a few heavy rows, give an unsure variance, so Student's quantile is used.
        """
        found = (cls.cautious if is_cautious else cls.mean_of)(design.units(values))
        if design.cluster is None and design.weight is None:
            return found
        freedom = max(1.0, design.effective_units(len(values)) - 2)
        return found.stretched(float(stdtrit(freedom, 0.975)) / Z)

    def stretched(self, factor: float) -> "Estimate":
        """With each end of the interval `factor` times as far from the mean."""
        low, high = (float(self.mean + factor * (end - self.mean)) for end in (self.low, self.high))
        return Estimate(self.mean, low, high)

    def within(self, lowest: float, highest: float) -> "Estimate":
        """The interval cut to what is possible, though never so that it loses its mean."""
        low, high = min(self.mean, max(self.low, lowest)), max(self.mean, min(self.high, highest))
        return Estimate(self.mean, low, high)


def estimates(
    weights: np.ndarray,
    outcome: np.ndarray,
    fitted_logged: np.ndarray,
    fitted_chosen: np.ndarray,
    design: Design = INDEPENDENT,
) -> dict[str, Estimate]:
    """`weights` is 1 / propensity where the policy picks the logged arm, and else 0.

    The fitted values are a model's outcomes for the logged arm and for the policy's.

    >>> half = np.full(3, 0.5)
    >>> found = estimates(np.array([2.0, 0, 4]), np.array([1.0, 1, 0]), half, half)
    >>> {name: round(estimate.mean, 3) for name, estimate in found.items()}
    {'ips': 0.667, 'snips': 0.333, 'dm': 0.5, 'dr': 0.167}
    """
    centred = outcome - outcome[0]  # so that a constant outcome has no rounding error
    mass = design.totals(weights).sum()
    ratio = design.totals(weights * centred).sum() / mass
    scores = {
        "ips": weights * outcome,
        "snips": ratio + weights * (centred - ratio) * len(weights) / mass,
        "dm": fitted_chosen,
        "dr": fitted_chosen + weights * (outcome - fitted_logged),
    }
    found = {name: Estimate.under(design, own, is_cautious=False) for name, own in scores.items()}
    return found | {"snips": Estimate(*(float(outcome[0] + v) for v in astuple(found["snips"])))}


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
