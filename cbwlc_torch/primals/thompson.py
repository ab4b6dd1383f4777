"""Thompson sampling, with chances that are worked out and so can be logged."""

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import positive
from cbwlc_torch.primals.base import Primal, with_floor

CELLS = 96  # of the integral, which is then good to a few thousandths
TAIL = 5.0  # standard errors; an arm that needs more to win has no chance
MOST_NUMBERS = 2**22  # held at once


def chances_of_being_best(means: Tensor, errors: Tensor) -> Tensor:
    """For independent normal scores [n, K], the chance that each is the highest.

    The chance that the highest lies in a cell of a grid is exact. It is shared among the arms as
    their log distribution functions rise over the cell, which is exact for a narrow one.

    >>> means, errors = torch.tensor([[0.0, 1.0]]), torch.tensor([[0.6, 0.8]])
    >>> chances_of_being_best(means, errors).round(decimals=2)
    tensor([[0.1600, 0.8400]], dtype=torch.float64)
    """
    means = means.double() - means.amax(1, keepdim=True)
    errors = errors.double()
    errors = errors.maximum(1e-6 * errors.amax(1, keepdim=True)).clamp(min=1e-30)
    low = (means - TAIL * errors).amax(1, keepdim=True)
    high = (means + TAIL * errors).amax(1, keepdim=True)
    # Cells are finest at the foot, where a sure arm may stand beside a very unsure one.
    # They grow geometrically from the scale of the arm that sets the foot.
    finest = errors.gather(1, (means - TAIL * errors).argmax(1, keepdim=True))
    steps = torch.linspace(0, 1, CELLS + 1, dtype=means.dtype, device=means.device)
    grid = low + finest * (steps * ((high - low) / finest).log1p()).expm1()
    below = torch.special.log_ndtr((grid[:, None] - means[..., None]) / errors[..., None])
    mass, rise = below.sum(1).exp().diff(dim=1), below.diff(dim=2).clamp(min=0)
    chances = (rise * (mass / rise.sum(1).clamp(min=1e-300))[:, None]).sum(2).clamp(min=0)
    return chances / chances.sum(1, keepdim=True)  # type: ignore[no-any-return]


class Thompson(Primal):
    """Plays each arm with the chance that it is the best.

    Each score is taken to be normal, with a deviation of `width` standard errors.
    """

    uses_uncertainty = True

    def __init__(self, setup: Setup, *, width: float = 1.0, min_probability: float = 0.0) -> None:
        super().__init__(setup, min_probability=min_probability)
        self.width = positive("primal.width", width)

    @with_floor
    def probabilities(self, scores: Tensor, uncertainty: Tensor | None = None) -> Tensor:
        errors = self.standard_errors(scores, uncertainty)
        rows = max(1, MOST_NUMBERS // (CELLS * scores.shape[1]))
        parts = scores.split(rows), (self.width * errors).split(rows)
        return torch.cat(list(map(chances_of_being_best, *parts))).to(scores.dtype)
