"""Boltzmann exploration."""

import math

from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import positive
from cbwlc_torch.primals.base import gaps_to_best, with_floor
from cbwlc_torch.primals.optimistic import Optimistic


class Softmax(Optimistic):
    """An arm's chance is in proportion to exp(score / temperature).

    `temperature` is in deviations of the reward. By default it is 1 / sqrt(rounds for each arm),
    the finest gap that even play could have told. Each score first gets `optimism` standard errors
    added, as in `SquareCB`, since an exponential tail would never return to an unlucky arm.
    """

    uses_uncertainty = True

    def __init__(
        self,
        setup: Setup,
        *,
        temperature: float | None = None,
        optimism: float = 1.0,
        min_probability: float = 0.0,
    ) -> None:
        super().__init__(setup, optimism=optimism, min_probability=min_probability)
        self.temperature = (
            None if temperature is None else positive("primal.temperature", temperature)
        )

    @with_floor
    def probabilities(self, scores: Tensor, uncertainty: Tensor | None = None) -> Tensor:
        temperature = self.temperature or 1 / math.sqrt(self.plays_by_arm.mean() + 1)
        gaps = gaps_to_best(self.hopeful(scores, uncertainty)).double()
        return (gaps / -temperature).softmax(1).to(scores.dtype)
