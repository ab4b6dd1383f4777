"""Optimism: an arm is judged by how good it may yet prove."""

from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number
from cbwlc_torch.primals.base import Primal


class Optimistic(Primal):
    """A base for primals that add `optimism` standard errors to each score."""

    def __init__(self, setup: Setup, *, optimism: float, min_probability: float) -> None:
        super().__init__(setup, min_probability=min_probability)
        self.optimism = number("primal.optimism", optimism, 0)

    def hopeful(self, scores: Tensor, uncertainty: Tensor | None) -> Tensor:
        """The `scores` with their bonus."""
        if not self.optimism:
            return scores
        return scores.add(self.standard_errors(scores, uncertainty), alpha=self.optimism)
