"""Predictions from the rounds with the nearest contexts, by exact Gaussian process regression.

A few hundred rounds are too few to shape a network, but enough to say what happened nearby. Far
from every round the prediction is the arm's mean, where a network would follow a trend.
"""

import contextlib
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.oracles.neural.link import Link

COMMON_SHARE = 0.5  # the prior correlation between two arms' outcomes at one context
NOISE = 0.25  # of the variance; `Mixture` makes up for an outcome that has more
ROUNDING = 1e-3  # added to squared distances, since the root would magnify their errors near 0
MOST_COVARIANCES = 2**20  # held at once, so that predicting a whole file takes little memory


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """Distances are differences of large numbers, which autocast's few digits would lose."""
    kind = like.device.type
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_cast else contextlib.nullcontext()


def _covariance(points: Tensor, anchors: Tensor, squares: Tensor) -> Tensor:
    """exp(-distance), [n, A]. `squares` are the anchors' squared lengths, with `ROUNDING`."""
    squared = torch.addmm(squares, points, anchors.T, alpha=-2)
    squared += torch.linalg.vecdot(points, points)[:, None]
    if points.requires_grad:
        return squared.abs().sqrt().neg().exp()
    return squared.abs_().sqrt_().neg_().exp_()


@dataclass(frozen=True)
class GaussianProcess:
    """A fit to A rounds, the anchors, of how far each outcome lay from its arm's mean."""

    scale: float  # a context times this, plus `shift`, is centred and in length scales
    shift: Tensor
    anchors: Tensor  # [A, F]
    squares: Tensor  # [A]
    weights: Tensor  # [A, K M]
    means: Tensor  # [K M]
    low: Tensor  # [M]
    high: Tensor

    @classmethod
    def of(
        cls, link: Link, context: Tensor, arm: Tensor, outcomes: Tensor
    ) -> "GaussianProcess | None":
        """None where the contexts do not differ, or no outcome does."""
        # On a device that multiplies at low precision, the Cholesky factorisation can fail.
        with full_precision(context), contextlib.suppress(torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            return cls._fitted(link, context.float(), arm, outcomes.float())
        return None

    @classmethod
    def _fitted(
        cls, link: Link, context: Tensor, arm: Tensor, outcomes: Tensor
    ) -> "GaussianProcess | None":
        offset, _, precision, deviation, target = link.for_rounds(arm, outcomes)
        is_telling = precision > 0
        kept = is_telling.any(1).nonzero()[:, 0]
        if len(kept) < 2:
            return None
        surprise = target.sub_(offset.sigmoid()).div_(deviation)
        context, arm, surprise, is_telling = (
            part.index_select(0, kept) for part in (context, arm, surprise, is_telling)
        )
        centre = (context - context[0]).mean(0).add_(context[0])  # exact, if all are the same
        anchors = context.sub_(centre)
        squares = torch.linalg.vecdot(anchors, anchors)
        reach = math.sqrt(squares.mean().item())  # at this distance the covariance is down to 1 / e
        if not torch.finfo(anchors.dtype).tiny < reach**2 < math.inf:
            return None
        anchors /= reach
        squares.div_(reach**2).add_(ROUNDING)

        kinship = anchors.new_full((len(arm), len(link.offset)), COMMON_SHARE)
        kinship.scatter_(1, arm[:, None], 1.0)
        covariance = _covariance(anchors, anchors, squares)
        covariance *= kinship.T.index_select(0, arm)
        covariance.diagonal().add_(NOISE)
        solved = _solved(covariance, surprise, is_telling)
        weights = (kinship[:, :, None] * solved[:, None]).mul_(link.deviation * link.span)
        means = link.low.addcmul(link.offset.sigmoid(), link.span)
        fit = anchors, squares, weights.flatten(1), means.flatten()
        return cls(1 / reach, centre / -reach, *fit, link.low, link.low + link.span)

    def __call__(self, context: Tensor) -> Tensor:
        """Outcomes [n, K, M]."""
        if len(context) * len(self.anchors) > MOST_COVARIANCES and len(context) > 1:
            return torch.cat([self(half) for half in context.chunk(2)])
        points = self.shift.add(context.to(self.shift), alpha=self.scale)
        with full_precision(points):
            covariance = _covariance(points, self.anchors, self.squares)
            outcomes = torch.addmm(self.means, covariance, self.weights)
        arms = len(self.means) // len(self.low)
        return outcomes.view(len(context), arms, len(self.low)).clamp(self.low, self.high)


def _solved(covariance: Tensor, surprise: Tensor, is_telling: Tensor) -> Tensor:
    """covariance^-1 surprise, [A, M], for each outcome from the rounds where it has weight."""

    def solve(matrix: Tensor, right: Tensor) -> Tensor:
        # The matrix is symmetric, and transposed it is in the order that LAPACK wants.
        lower = torch.linalg.cholesky(matrix.T)
        half = torch.linalg.solve_triangular(lower, right, upper=False)
        return torch.linalg.solve_triangular(lower.T, half, upper=True)  # type: ignore[no-any-return]

    if is_telling.all():
        return solve(covariance, surprise)
    solved = torch.zeros_like(surprise)
    for column, rows in enumerate(is_telling.T):
        solved[rows, column] = solve(covariance[rows][:, rows], surprise[rows, column, None])[:, 0]
    return solved
