"""What the primals for a convex set of arms have in common."""

from abc import abstractmethod
from typing import ClassVar

from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.primals.base import Primal

BASELINE_MEMORY = 200  # rounds


class ContinuousPrimal(Primal):
    """Chooses points of `problem.space`; a choice's probability is a density."""

    uses_oracles = False
    continuous = True
    saved: ClassVar[tuple[str, ...]] = ("rounds", "baseline")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        assert setup.problem.space is not None
        self.space = setup.problem.space
        self.dimension = len(self.space.middle)
        self.baseline: float | None = None

    def probabilities(self, scores: Tensor) -> Tensor:
        raise CbwlcError("A continuum of arms has densities, which `choose` returns.")

    @abstractmethod
    def ascend(self, standard: Tensor, density: Tensor, advantage: Tensor) -> None:
        """Learn from the played points, in standard coordinates, and their centred payoffs."""

    def learn(self, arm: Tensor, probability: Tensor, payoff: Tensor) -> None:
        super().learn(arm, probability, payoff)
        # Taking off a level fixed beforehand leaves both estimators unbiased, and far less noisy.
        level = payoff.mean().item()
        if self.baseline is None:
            self.baseline = level
        self.ascend(self.space.to_standard(arm), probability, payoff - self.baseline)
        weight = min(1.0, len(arm) / min(self.rounds, BASELINE_MEMORY))
        self.baseline += weight * (level - self.baseline)
