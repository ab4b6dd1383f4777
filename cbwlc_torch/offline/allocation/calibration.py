"""A plan favours the rows whose use the model puts too low. Held-out rows show by how much."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.offline.estimates.estimators import Estimate, Z
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold

LIKELY_ERROR = 0.25  # of the predicted use; a correction that is less sure than this is shrunk
MOST_PASSES = 4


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
        weight = shares.gather(1, held_out.arm[:, None]) / held_out.chance[:, None]
        size = (shares[..., None] * held_out.expected.abs()).sum(1).mean(0).numpy()
        errors = (weight * held_out.residual).numpy() / np.where(size > 0, size, np.inf)
        found = list(map(held_out.estimate, errors.T))
        mean, low, high = np.array([[e.mean, e.low, e.high] for e in found]).T
        units = np.array(list(map(held_out.design.units, errors.T)))
        correction = mean * LIKELY_ERROR**2 / (LIKELY_ERROR**2 + units.var(1) / units.shape[1])
        correction = correction.clip(-0.9)  # so that no use changes its sign
        variance = (weight * held_out.residual.square()).mean(0).numpy()
        if held_out.cluster is not None:  # new rows come in clusters too: Kish's design effect
            effect = units.var(1) / units.shape[1] * len(errors) / (errors.var(0) + 1e-300)
            variance = variance * effect.clip(1)
        reaches = (correction - low).clip(0), (high - correction).clip(0)
        return cls(problem, correction, *reaches, size, variance)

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
