"""Kernel-based exponential weights, after Bubeck, Lee and Eldan, on a grid.

docs/paper.md lists where this departs from the published algorithm.
"""

import math

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import CbwlcError, positive, whole
from cbwlc_torch.primals.continuous import ContinuousPrimal

MAX_DIMENSION = 3
LARGEST_LOG_STEP = 1.0


def smoothing_kernel(grid: Tensor, weights: Tensor, pull: float, spacing: float) -> Tensor:
    """K[y, x]: the chance of playing grid point x once y is drawn.

    The play is pull y + (1 - pull) C, where the core C is the Gaussian with the mean of `weights`
    and pull / (2 - pull) times their covariance. Half a cell's width keeps it from collapsing.
    """
    mean = weights @ grid
    centred = grid - mean
    covariance = (1 - pull) ** 2 * pull / (2 - pull) * (centred.T * weights) @ centred
    covariance += (spacing / 2) ** 2 * torch.eye(len(mean), device=grid.device)
    whitened: Tensor = centred @ torch.linalg.cholesky(torch.linalg.inv(covariance))
    # -|x - pull y|^2 / 2, less the term in y alone, which the softmax cancels.
    return (pull * whitened @ whitened.T - whitened.square().sum(1) / 2).softmax(1)


class KernelWeights(ContinuousPrimal):
    """Exponential weights whose one observation a round is spread over the set by a kernel.

    The weights are on a grid of about `points` points. `pull`, in (0, 1], is how far a play lies
    from the weights' mean toward the drawn point; a smaller one smooths more. `rate` scales the
    adaptive learning rate.
    """

    saved = (*ContinuousPrimal.saved, "energy")
    grid: Tensor
    log_weights: Tensor

    def __init__(
        self, setup: Setup, *, points: int = 400, pull: float = 0.5, rate: float = 1.0
    ) -> None:
        super().__init__(setup)
        if self.dimension > MAX_DIMENSION:
            raise CbwlcError(
                f"primal=kernel works in up to {MAX_DIMENSION} dimensions, not {self.dimension}. "
                "Use primal=one_point."
            )
        self.pull = positive("primal.pull", pull, 1)
        self.rate = positive("primal.rate", rate)
        self.energy = 0.0  # the summed variance of the payoff estimates under the weights
        side = round(whole("primal.points", points, 3, 5000) ** (1 / self.dimension))
        self.register_buffer("grid", self.space.grid(side))
        self.register_buffer("log_weights", torch.zeros_like(self.grid[:, 0]))
        self.spacing = self.grid[:, 0].unique().diff().min().item()

    def _kernel(self) -> tuple[Tensor, Tensor]:
        weights = self.log_weights.softmax(0)
        return weights, smoothing_kernel(self.grid, weights, self.pull, self.spacing)

    def choose(self, scores: Tensor, *uncertainty: Tensor) -> tuple[Tensor, Tensor]:
        weights, kernel = self._kernel()
        chances = weights @ kernel
        cell = torch.multinomial(chances.cpu(), len(scores), True, generator=self.generator)
        return self.space.to_points(self.grid[cell]), chances[cell]

    def ascend(self, standard: Tensor, density: Tensor, advantage: Tensor) -> None:
        weights, kernel = self._kernel()
        gains = kernel[:, torch.cdist(standard, self.grid).argmin(1)] @ (advantage / density)
        gains -= weights @ gains
        self.energy += (weights @ gains.square()).item()
        if self.energy > 0:
            rate = self.rate * math.sqrt(math.log(len(gains)) / self.energy)
            self.log_weights += (rate * gains).clamp(max=LARGEST_LOG_STEP)
            self.log_weights -= self.log_weights.max()
