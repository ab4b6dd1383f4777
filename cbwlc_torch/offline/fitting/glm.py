"""Linear models under the default oracle's link, by Newton's method.

The prior's strength is averaged over, by how likely it makes the data, so no rows are held out.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.core.parts import seeded
from cbwlc_torch.oracles.neural.link import newton_terms

# Ridge penalties, each as strong as that many rows. A larger one would erase weak effects that
# still rank the rows; the fit is shrunk further later, on held-out rows.
PRIOR_PRECISIONS = 3.0 ** torch.arange(-1, 5, dtype=torch.float64)
NEWTON_STEPS, SETTLED = 6, 0.02  # a step that moves the fit by this share of it is the last
CACHED_NUMBERS = 2**17
MOST_DIRECTIONS = 96
MOST_NUMBERS = 4_000_000  # in all arms' normal equations
SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Target:
    """One outcome of some rows, as `Link.for_rounds` gives it. Each field is [n]."""

    logit: Tensor  # what is explained already
    gain: Tensor
    precision: Tensor
    value: Tensor

    def pull_and_curvature(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's negative gradient (its pull) and second derivative of the loss at `output`."""
        error, slope = newton_terms(torch.sigmoid(self.logit + self.gain * output), self.value)
        return self.precision * self.gain * error, self.precision * self.gain**2 * slope


def main_directions(context: Tensor, arms: int) -> Tensor | None:
    """[F, D] for a context too wide to fit whole. They are found without any outcome."""
    most = min(MOST_DIRECTIONS, int((MOST_NUMBERS / arms) ** 0.5))
    if context.shape[1] <= most:
        return None
    sample = context[:SAMPLE_ROWS] - context[:SAMPLE_ROWS].mean(0)
    with seeded(0):
        return torch.svd_lowrank(sample, min(most, len(sample)), niter=4)[2]


def averaged_ridge(curvature: Tensor, pull: Tensor) -> Tensor:
    """Weights [G, D] for groups that share one prior, from [G, D, D] and [G, D].

    >>> averaged_ridge(torch.tensor([[[1e4]]]), torch.tensor([[5e3]])).round(decimals=3)
    tensor([[0.5000]])
    """
    sizes, axes = torch.linalg.eigh(curvature.double())
    along = (pull.double()[:, None] @ axes)[:, 0]
    totals = sizes.clamp(min=0) + PRIOR_PRECISIONS[:, None, None]
    evidence = (along**2 / totals - (totals / PRIOR_PRECISIONS[:, None, None]).log()).sum((1, 2))
    shrunk = (along * (evidence / 2).softmax(0)[:, None, None] / totals).sum(0)
    return (axes @ (shrunk)[..., None])[..., 0].float()  # type: ignore[no-any-return]


def _weighted_sums(rows: Tensor, curvature: Tensor, rest: Tensor) -> Tensor:
    """[D + 2, D]: the rows' Gram matrix and sum, both weighted by `curvature`; and their pull."""
    sums, size = (
        rows.new_zeros(rows.shape[1] + 2, rows.shape[1]),
        CACHED_NUMBERS // (rows.shape[1] + 1),
    )
    for x, weight, pull in zip(
        *(part.split(size) for part in (rows, curvature, rest)), strict=True
    ):
        sums.addmm_(torch.cat([x * weight[:, None], weight[:, None], pull[:, None]], 1).T, x)
    return sums


def fit_linear(
    design: Tensor, arm: Tensor, arms: int, target: Target, *, shared: bool
) -> tuple[Tensor, Tensor]:
    """Weights [1 or K, D] and a bias for each arm. The rows must be sorted by arm."""
    counts = arm.bincount(minlength=arms).tolist()
    blocks = design.split(counts)
    weights, bias = design.new_zeros(1 if shared else arms, design.shape[1]), design.new_zeros(arms)
    fitted = design.new_zeros(len(arm))
    for _ in range(NEWTON_STEPS):
        pull, curvature = target.pull_and_curvature(fitted)
        # The biases are eliminated: each arm's rows are measured from their own weighted centre.
        mass = torch.ones(arms).float().index_add_(0, arm, curvature)
        working = pull + curvature * fitted
        level = torch.zeros(arms).float().index_add_(0, arm, working) / mass
        rest = working - curvature * level[arm]
        sums = torch.stack(
            list(map(_weighted_sums, blocks, curvature.split(counts), rest.split(counts)))
        )
        centres = sums[:, -2] / mass[:, None]
        grams, pulls = sums[:, :-2] - sums[:, -2, :, None] * centres[:, None], sums[:, -1]
        if design.shape[1]:
            weights = averaged_ridge(*(t.sum(0, True) if shared else t for t in (grams, pulls)))
        bias = level - (centres * weights).sum(1)
        products = map(torch.mv, blocks, weights.expand(arms, -1))
        before, fitted = fitted, torch.cat(list(products)) + bias[arm]
        if (fitted - before).norm() <= SETTLED * fitted.norm():
            break
    return weights, bias
