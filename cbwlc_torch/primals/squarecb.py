"""SquareCB (Foster and Rakhlin): inverse gap weighting."""

import math
from operator import add

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.exploration import count_bonus, curiosity_divisor
from cbwlc_torch.core.parts import Setup, overwrite
from cbwlc_torch.errors import number, one_of
from cbwlc_torch.primals.base import Primal
from cbwlc_torch.primals.floats import MOST_SCORES_IN_FLOATS, draw_by_closed_form

NEWTON_STEPS = 60
SMALLEST_GAMMA = 1e-30  # 0 times the infinite gap of a barred arm would be NaN
LARGEST_GAMMA = 1e30
MEMORIES_OF_EVIDENCE = 2
ROUNDS_OF_HABIT = 50  # how far back the usual best score looks
MANY_ARMS = 32  # with more, a still smaller gamma would leave few rounds for the best arm


def closed_form(gaps: Tensor, gamma: float) -> Tensor:
    """p(a) = 1 / (K + gamma gap(a)), and the rest to the best arm, or evenly to those tied.

    >>> closed_form(torch.tensor([[0.0, 0.5, 0.2]]), gamma=10)
    tensor([[0.6750, 0.1250, 0.2000]])
    """
    # Flags are kept as floats, since mixing types costs more here than the arithmetic.
    best = torch.ones_like(gaps).sub_(gaps.sign())
    arms = gaps.nan_to_num(posinf=0).sign_().add_(best).sum(-1, keepdim=True)
    chances = torch.add(arms, gaps, alpha=gamma).reciprocal_()
    even = best.div_(best.sum(-1, keepdim=True))
    return chances.addcmul_(even, chances.sum(-1, keepdim=True), value=-1).add_(even)


def exact(gaps: Tensor, gamma: float) -> Tensor:
    """p(a) = 1 / (z + gamma gap(a)), with the z in [1, K] that makes them sum to 1."""
    scaled = gamma * gaps.double()
    z = torch.ones_like(scaled[..., :1])
    for _ in range(NEWTON_STEPS):
        chances = (z + scaled).reciprocal()
        total = chances.sum(-1, keepdim=True)
        if total.max().item() < 1 + 1e-10:
            break
        # Newton on 1 / total, which is concave in z: it rises to the root and never passes it.
        z = z + total * (total - 1) / chances.square().sum(-1, keepdim=True)
    return (chances / total).to(gaps.dtype)


class SquareCB(Primal):
    """Plays an arm with a chance that falls with its gap to the best.

    `gamma` fixes the paper's parameter. Otherwise it is
    `greed` times the square root of the rounds played for each arm. In that last case an
    arm played n times also gets `optimism` / sqrt(n + 1) deviations of the reward added to its
    score, or a few unlucky rounds could shut it out for thousands. Far below an even share, it
    grows with the root of the log of the shortfall, as in MOSS. And where a context's best
    score falls short of the usual by s deviations, its gamma is divided by 1 + `curiosity` s^2:
    there little is lost by exploring, and the right arm may never have been tried.
    """

    saved = (*Primal.saved, "usual_best")
    counts: Tensor
    bonus: Tensor

    def __init__(
        self,
        setup: Setup,
        *,
        gamma: float | None = None,
        greed: float = 96.0,
        optimism: float = 1.2,
        curiosity: float = 3.0,
        normalisation: str | None = None,
    ) -> None:
        super().__init__(setup)
        self.fixed_gamma = None if gamma is None else number("primal.gamma", gamma, 0)
        self.greed = number("primal.greed", greed, 0)
        normalisation = normalisation or "closed_form"
        self.normalisation = one_of("primal.normalisation", normalisation, ("closed_form", "exact"))

        # Arms that share features are not judged by their own counts.
        adapts = gamma is None and setup.problem.arm_features is None
        self.optimism = adapts * number("primal.optimism", optimism, 0)
        self.curiosity = (gamma is None) * number("primal.curiosity", curiosity, 0)
        self.usual_best = 0.0
        is_default = self.curiosity > 0 and normalisation == "closed_form"
        self._has_shortcut = is_default and type(self).probabilities is SquareCB.probabilities
        self.register_buffer("counts", torch.zeros(len(setup.problem.arms), dtype=torch.float64))
        self.register_buffer("bonus", torch.zeros(len(setup.problem.arms)).float())

    def study(self, arm: Tensor) -> None:
        super().study(arm)
        if self.optimism:
            counts = self.counts.cpu().numpy()
            if self.setup.memory:
                counts = counts * math.exp(-len(arm) / self.setup.memory)
            counts = counts + np.bincount(arm.cpu().numpy(), minlength=len(counts))
            bonus = self.optimism * count_bonus(counts)
            if self.problem.null_index is not None and not self.problem.null_earns:
                bonus[self.problem.null_index] = 0
            overwrite(self.counts, counts)
            overwrite(self.bonus, bonus)

    def hope(self, arm: int) -> float:
        return self.bonus[arm].item()

    @property
    def gamma(self) -> float:
        gamma = self.fixed_gamma
        if gamma is None:
            evidence = min(self.rounds + 1, MEMORIES_OF_EVIDENCE * (self.setup.memory or math.inf))
            # With features to share, it is their number that must be explored, not the arms'.
            arms, shared = len(self.problem.arms), self.problem.arm_features
            unknowns = arms if shared is None else min(arms, shared.shape[1] + 1)
            gamma = self.greed * arms / unknowns * math.sqrt(evidence / min(unknowns, MANY_ARMS))
        return min(max(gamma, SMALLEST_GAMMA), LARGEST_GAMMA)

    def probabilities(self, scores: Tensor) -> Tensor:
        weigh = exact if self.normalisation == "exact" else closed_form
        scores = scores + self.bonus
        best = scores.amax(1, keepdim=True)
        gaps = best - scores
        if self.curiosity:
            shortfall = best.neg_().add_(self.usual_best).relu_()
            gaps.div_(curiosity_divisor(shortfall, self.curiosity))
        return weigh(gaps, self.gamma)

    def choose(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        is_small = 0 < scores.numel() <= MOST_SCORES_IN_FLOATS
        if self._has_shortcut and is_small and scores.is_cpu and scores.dtype == torch.float32:
            return self._choose_in_floats(scores)
        chosen = super().choose(scores)
        if self.curiosity:
            self._get_used_to(scores.amax(1).mean().item(), len(scores))
        return chosen

    def _get_used_to(self, best: float, rounds: int) -> None:
        self.usual_best -= math.expm1(-rounds / ROUNDS_OF_HABIT) * (best - self.usual_best)

    def _choose_in_floats(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The same draws as `Primal.choose` makes, at a fraction of the cost on a few rows."""
        rows, bonus, usual_gamma = scores.tolist(), self.bonus.tolist(), self.gamma
        draws = torch.rand(len(rows), generator=self.generator, dtype=torch.float64).tolist()
        drawn, probabilities = [], []
        for row, draw in zip(rows, draws, strict=True):
            values = list(map(add, row, bonus))
            shortfall = max(0.0, self.usual_best - max(values))
            gamma = usual_gamma / curiosity_divisor(shortfall, self.curiosity)
            arm, chance = draw_by_closed_form(values, gamma, draw)
            drawn.append(arm)
            probabilities.append(chance)
        self._get_used_to(sum(map(max, rows)) / len(rows), len(rows))
        arm_drawn, probability = np.array(drawn, np.int64), np.array(probabilities, np.float32)
        return torch.from_numpy(arm_drawn), torch.from_numpy(probability)
