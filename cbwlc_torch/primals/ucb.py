"""Upper confidence bounds: LinUCB, on any oracle that has standard errors."""

from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.primals.base import gaps_to_best, leaders, with_floor
from cbwlc_torch.primals.optimistic import Optimistic


class UCB(Optimistic):
    """Plays the arm whose score plus `optimism` standard errors is highest, or any of those tied.

    Its chances are 0 or 1, so its log says nothing of the other arms unless `min_probability` is
    set.
    """

    uses_uncertainty = True

    def __init__(
        self, setup: Setup, *, optimism: float = 1.5, min_probability: float = 0.0
    ) -> None:
        super().__init__(setup, optimism=optimism, min_probability=min_probability)

    @with_floor
    def probabilities(self, scores: Tensor, uncertainty: Tensor | None = None) -> Tensor:
        return leaders(gaps_to_best(self.hopeful(scores, uncertainty)))
