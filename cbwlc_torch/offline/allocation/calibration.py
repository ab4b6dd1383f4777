"""A plan favours the rows whose use the model puts too low. Held-out rows show by how much."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.offline.allocation.campaigns import LIKELY_ERROR, Ratios
from cbwlc_torch.offline.estimates.estimators import Estimate, Z
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.oracles.base import played

MOST_PASSES = 4
CONFIDENCE = 0.9  # by default, that a learned use keeps its limit
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Error:
    """How far the held-out rows show each outcome [M] to lie from its prediction under some plan,
    as a share of that prediction's `size`."""

    size: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    variance: np.ndarray  # of that mean
    usual_variance: np.ndarray  # the same, had these rows varied as all of their arms' rows do
    noise: np.ndarray  # the variance of one row's outcome, in its own units

    @classmethod
    def of(cls, held_out: OutOfFold, shares: Tensor) -> "_Error":
        arm, weighted, count = held_out.arm, held_out.design.weighted, len(held_out)
        weight = shares.gather(1, arm[:, None]) / held_out.chance[:, None]
        size = weighted((shares[..., None] * held_out.expected.abs()).sum(1)).mean(0).numpy()
        scale = np.where(size > 0, size, np.inf)
        errors = (weight * held_out.residual).numpy() / scale
        mean, low, high = np.array([astuple(held_out.estimate(own)) for own in errors.T]).T
        units = np.array(list(map(held_out.design.units, errors.T)))
        variance = units.var(1) / units.shape[1]
        predicted, squares = played(held_out.expected, arm).abs(), held_out.residual.square()
        by_arm = [
            t.new_zeros(shares.shape[1], t.shape[1]).index_add_(0, arm, t)
            for t in (squares, predicted)
        ]
        dispersion = (by_arm[0] / by_arm[1].clamp(min=1e-300))[arm]
        usual = (weighted(weight).square() * dispersion * predicted).sum(0).numpy()
        noise = weighted(weight * squares).mean(0).numpy()
        if held_out.cluster is not None:  # new rows come in clusters too: Kish's design effect
            noise = noise * (variance * count / (errors.var(0) + 1e-300)).clip(1)
        return cls(size, mean, low, high, variance, usual / (count * scale) ** 2, noise)


@dataclass(frozen=True)
class Calibration:
    """For each outcome [M], under a plan like the one at hand. Errors are shares of the use."""

    problem: Problem
    correction: np.ndarray
    below: np.ndarray  # from the corrected use to the ends of its 95% interval
    above: np.ndarray
    size: np.ndarray  # the mean predicted use a row, without its sign
    variance: np.ndarray  # of one row's outcome around its prediction

    @classmethod
    def of(cls, problem: Problem, held_out: OutOfFold, shares: Tensor) -> "Calibration":
        """The rows that the plan picks tell its error, but may hold few events. So for a use that
        is never negative, they are weighed against all rows of the same arms."""
        own, pooled = (
            _Error.of(held_out, shares),
            _Error.of(held_out, shares.mean(0).expand_as(shares)),
        )
        is_use = np.array([m > 0 and (o.low or 0) >= 0 for m, o in enumerate(problem.outcomes)])
        # A plan that picks rows for their low predicted use may be wrong by all of that saving.
        saving = np.abs(pooled.size - own.size) / np.where(own.size > 0, own.size, np.inf)
        likely = np.maximum(LIKELY_ERROR, saving)
        # Rows that happened to have few events would also seem to have little variance.
        variance = np.where(is_use, np.maximum(own.variance, own.usual_variance), own.variance)
        trust = likely**2 / (likely**2 + variance)
        prior = pooled.mean * is_use * LIKELY_ERROR**2 / (LIKELY_ERROR**2 + pooled.variance)
        correction = (prior + trust * (own.mean - prior)).clip(-0.9)  # no use changes its sign

        def reach(side: int, end: np.ndarray, pooled_end: np.ndarray) -> np.ndarray:
            near = np.maximum(side * (end - own.mean), Z * np.sqrt(variance))
            far = np.hypot((side * (pooled_end - prior)).clip(0), Z * likely)
            weighed = np.hypot(trust * near, (1 - trust) * far)
            return np.asarray(np.where(is_use, weighed, (side * (end - correction)).clip(0)))

        reaches = reach(-1, own.low, pooled.low), reach(1, own.high, pooled.high)
        return cls(problem, correction, *reaches, own.size, own.noise)

    @classmethod
    def settled(
        cls, problem: Problem, held_out: OutOfFold, plan: Callable[[OutOfFold], Tensor]
    ) -> "Calibration":
        """For the shares that `plan` gives once the predictions are corrected.

        A large correction changes the plan, and with it the rows that show the error. Its interval
        reaches as far as the last two corrections lie apart.
        """
        found = cls.of(problem, held_out, plan(held_out))
        for _ in range(MOST_PASSES):
            if (np.abs(found.correction) <= np.minimum(found.below, found.above))[1:].all():
                break
            again = cls.of(problem, held_out, plan(found.applied_to(held_out)))
            half = (again.correction - found.correction) / 2
            reaches = {side: getattr(again, side) + np.abs(half) for side in ("below", "above")}
            found = replace(again, correction=again.correction - half, **reaches)
            if (np.abs(half) <= np.minimum(again.below, again.above) / 4)[1:].all():
                break
        return found

    def corrected(self, predicted: Tensor) -> Tensor:
        """`predicted` with each use corrected. Scaling the reward would change no choice."""
        return predicted.addcmul(predicted.abs(), torch.from_numpy(np.r_[0, self.correction[1:]]))

    def applied_to(self, held_out: OutOfFold) -> OutOfFold:
        expected = self.corrected(held_out.expected)
        change = (expected - held_out.expected)[torch.arange(len(held_out)), held_out.arm]
        return replace(held_out, expected=expected, residual=held_out.residual - change)

    def _reach(self, column: int, side: int, rows: np.ndarray, size: float) -> np.ndarray:
        """From a total over `rows` to the end of its 95% interval on that `side`.

        The model's bias grows in proportion to the rows, and their noise as the square root.
        """
        error = (self.above if side > 0 else self.below)[column] * size * rows
        return np.hypot(error, Z * np.sqrt(rows * self.variance[column]))  # type: ignore[no-any-return]

    def clearance(self, limit: Limit, rows: np.ndarray) -> np.ndarray:
        """How far to plan inside `limit`, over that many `rows`, to allow for those errors."""
        column = self.problem.column(limit)
        return self._reach(column, limit.sign, rows, self.size[column])

    def aimed(
        self,
        limit: Limit,
        confidence: float,
        with_noise: bool = False,
        own: tuple[Sequence[str], Ratios] | None = None,
    ) -> Limit:
        """The bound at which the corrected predictions must aim, for the true expectation of a
        learned use to keep `limit` with that `confidence`; or `with_noise`, for the use itself.

        `own` has campaigns' names, and what the log says of each one's error.
        """
        column = self.problem.column(limit)
        outcome = self.problem.outcomes[column]
        if not outcome.is_learned or confidence == 0.5:
            return limit
        share = (self.above if limit.sign > 0 else self.below)[column] * ndtri(confidence) / Z
        correction = self.correction[column]
        # The reward's predictions are not corrected, so its margin takes the correction in.
        share = share / (1 + correction) if column else max(0.0, share + limit.sign * correction)
        usual = LIKELY_ERROR * ndtri(confidence) * self.problem.is_by_candidate(limit)
        dispersion = with_noise * self.variance[column] / (self.size[column] or math.inf)

        def moved(bound: float, reach: float = usual) -> float:
            error = share + reach  # a plan picks each campaign's rows as it does all rows
            if 0 < bound < math.inf and (outcome.low or 0) >= 0:  # such a use errs by a factor
                noise = ndtri(confidence) * math.sqrt(dispersion / bound)
                return float(bound * np.exp(-limit.sign * math.hypot(error, noise)))
            is_overall = not (limit.is_mean or isinstance(limit, GroupLimit))
            size = self.size[column] * (self.problem.horizon if is_overall else 1)
            return float(bound - limit.sign * error * size) if (outcome.low or 0) < 0 else bound

        if isinstance(limit, GroupLimit):
            named = {name: moved(bound) for name, bound in limit.named}
            if own:
                names, ratios = own
                for name, reach in zip(names, ratios.reach(limit.sign, confidence), strict=True):
                    if math.isfinite(bound := limit.bound_for(name)):
                        named[name] = moved(bound, reach)
            return replace(limit, bound=moved(limit.bound), named=tuple(named.items()))
        return replace(limit, bound=moved(limit.bound))

    def totals(self, chosen: Tensor) -> list[Estimate]:
        """From the corrected predictions [N, M] for the arms that were chosen."""
        rows, estimates = np.array(len(chosen)), []
        totals, sizes = chosen.sum(0).tolist(), chosen.abs().mean(0).tolist()
        totals[0] += self.correction[0] * sizes[0] * len(chosen)
        for column, (total, size) in enumerate(zip(totals, sizes, strict=True)):
            size /= 1 + self.correction[column] * bool(column)
            below, above = (float(self._reach(column, side, rows, size)) for side in (-1, 1))
            estimates.append(Estimate(float(total), float(total - below), float(total + above)))
        return estimates


def with_confidence(confidence: float, attempt: Callable[[float], Result]) -> tuple[Result, float]:
    """What `attempt` gives at that `confidence`; or at less, if the limits leave no such room."""
    for level in (confidence, (confidence + 0.5) / 2) if confidence > 0.5 else ():
        with contextlib.suppress(CbwlcError):
            return attempt(level), level
    return attempt(0.5), 0.5
