"""The greedy baseline."""

from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number
from cbwlc_torch.primals.base import Primal, gaps_to_best, leaders, with_floor


class Greedy(Primal):
    """Plays the best estimate, or with chance `epsilon` any allowed arm."""

    def __init__(self, setup: Setup, *, epsilon: float = 0.0, min_probability: float = 0.0) -> None:
        super().__init__(setup, min_probability=min_probability)
        self.epsilon = number("primal.epsilon", epsilon, 0, 1)

    @with_floor
    def probabilities(self, scores: Tensor) -> Tensor:
        any_allowed = leaders(scores.isinf().to(scores.dtype))
        return leaders(gaps_to_best(scores)).lerp(any_allowed, self.epsilon)
