"""The primal player: it turns estimated Lagrangian payoffs into a choice of arm."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.errors import CbwlcError


class Primal(Part, ABC):
    """Chooses among finitely many arms. A subclass writes `probabilities`."""

    uses_oracles: ClassVar[bool] = True
    continuous: ClassVar[bool] = False
    from_lowest: ClassVar[bool] = False  # whether scores start from 0, not centre on it
    saved: ClassVar[tuple[str, ...]] = ("rounds",)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.rounds = 0
        if self.continuous and setup.problem.space is None:
            raise CbwlcError(f"{type(self).__name__} needs a continuous env, such as env=convex.")
        if not self.continuous and setup.problem.space is not None:
            raise CbwlcError("A continuous env needs primal=one_point or primal=kernel.")

    @property
    def only_counts(self) -> bool:
        """Whether it has no use for payoffs, so that `study` is all of its learning."""
        kind = type(self)
        return kind.learn is Primal.learn and kind.learn_among is Primal.learn_among

    @abstractmethod
    def probabilities(self, scores: Tensor) -> Tensor:
        """Each arm's chance, [n, K], without changing any state.

        `scores` [n, K] is the estimated Lagrangian, or 0 for a primal that uses no oracle.
        It is -inf for an arm that may not be played; every row has an arm that may.
        """

    def choose(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """An arm for each row, and the probability with which it was drawn."""
        chances = self.probabilities(scores)
        # Inverting the running sum is many times as fast as torch.multinomial. A draw is below
        # the total, so it never lands on an arm with no chance.
        running = chances.cumsum(1, dtype=torch.float64)
        draw = self.uniform(len(scores), 1, like=running).mul_(running[:, -1:])
        arm = torch.searchsorted(running, draw, right=True)
        return arm.view(-1), chances.gather(1, arm).view(-1)

    def learn(self, arm: Tensor, probability: Tensor, payoff: Tensor) -> None:
        """Take in a block's realised Lagrangian payoffs, scaled to [0, 1]."""
        self.study(arm)

    def learn_among(
        self, arm: Tensor, probability: Tensor, payoff: Tensor, allowed: Tensor | None
    ) -> None:
        """The same, for a primal that must know which arms [n, K] it could have played."""
        self.learn(arm, probability, payoff)

    def hope(self, arm: int) -> float:
        """What it adds to an arm's score to get the arm tried."""
        return 0.0

    def study(self, arm: Tensor) -> None:
        """Note that the oracles have learned from these arms, in play or from a log."""
        self.rounds += len(arm)


def leaders(gaps: Tensor) -> Tensor:
    """The uniform distribution over the arms whose gap to the best is 0."""
    best = gaps == 0
    return best / best.sum(-1, keepdim=True, dtype=gaps.dtype)


def gaps_to_best(scores: Tensor) -> Tensor:
    return scores.amax(-1, keepdim=True) - scores
