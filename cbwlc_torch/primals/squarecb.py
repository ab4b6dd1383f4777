"""SquareCB (Foster and Rakhlin): inverse gap weighting."""

import math

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number, one_of
from cbwlc_torch.primals.base import gaps_to_best, with_floor
from cbwlc_torch.primals.floats import (
    MOST_SCORES_IN_FLOATS,
    chances_by_closed_form,
    drawn_by,
    scaled_gaps,
)
from cbwlc_torch.primals.optimistic import Optimistic

NEWTON_STEPS = 60
SMALLEST_GAMMA = 1e-30  # 0 times the infinite gap of a barred arm would be NaN
LARGEST_GAMMA = 1e30
MEMORIES_OF_EVIDENCE = 2
# At the default curiosity this gives an arm that is a deviation behind some sqrt(t / K) plays.
CURIOSITY_UNIT = 1 / 90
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


class SquareCB(Optimistic):
    """Plays an arm with a chance that falls with its gap to the best.

    `gamma` fixes the paper's parameter, and the scores are then taken as they are. Otherwise it is
    `greed` times the square root of the rounds played for each arm, and each score first gets
    `optimism` standard errors added, or a few unlucky rounds could shut an arm out for thousands.
    An arm far behind also keeps a chance in proportion to `curiosity` and to its squared standard
    error, as far as finding a better arm could pay. One whose reward fell abruptly s
    rounds ago may be well again, so it keeps about `curiosity` / (3 sqrt(s)).
    `normalisation` is `closed_form`, or `exact` as in the paper's Algorithm 2.
    """

    uses_uncertainty = True

    def __init__(
        self,
        setup: Setup,
        *,
        gamma: float | None = None,
        greed: float = 96.0,
        optimism: float = 1.2,
        curiosity: float = 3.0,
        normalisation: str | None = None,
        min_probability: float = 0.0,
    ) -> None:
        super().__init__(setup, optimism=optimism, min_probability=min_probability)
        self.fixed_gamma = None if gamma is None else number("primal.gamma", gamma, 0)
        self.greed = number("primal.greed", greed, 0)
        self.curiosity = number("primal.curiosity", curiosity, 0)
        normalisation = normalisation or "closed_form"
        self.normalisation = one_of("primal.normalisation", normalisation, ("closed_form", "exact"))
        if gamma is not None:
            self.optimism, self.curiosity, self.uses_uncertainty = 0.0, 0.0, False
        is_default = gamma is None and normalisation == "closed_form" and not min_probability
        self.has_shortcut = is_default and type(self).probabilities is SquareCB.probabilities

    @property
    def gamma(self) -> float:
        return self.gamma_among(len(self.problem.arms))

    def gamma_among(self, arms: int) -> float:
        """For a round with so many arms. Only candidates vary in number."""
        gamma = self.fixed_gamma
        if gamma is None:
            evidence = min(self.rounds + 1, MEMORIES_OF_EVIDENCE * (self.setup.memory or math.inf))
            # With features to share, it is their number that must be explored, not the arms'.
            shared = self.problem.arm_features
            unknowns = arms if shared is None else min(arms, shared.shape[1] + 1)
            gamma = self.greed * arms / unknowns * math.sqrt(evidence / min(unknowns, MANY_ARMS))
            if self.problem.candidate_features:  # every round teaches the one model of them all
                gamma = self.greed * max(math.sqrt(arms), arms / MANY_ARMS) * math.sqrt(evidence)
        return min(max(gamma, SMALLEST_GAMMA), LARGEST_GAMMA)

    def _settings(self, arms: int) -> tuple[float, float]:
        """The watchfulness, and gamma. An arm keeps the chance watchfulness se^2 / gap^2, where a
        gap counts as a deviation or more."""
        gamma = self.gamma_among(arms) if self.problem.takes_any_arms else self.gamma
        return CURIOSITY_UNIT * self.curiosity * self.stakes / arms, gamma

    @with_floor
    def probabilities(self, scores: Tensor, uncertainty: Tensor | None = None) -> Tensor:
        weigh = exact if self.normalisation == "exact" else closed_form
        watchfulness, gamma = self._settings(scores.shape[1])
        gaps = gaps_to_best(self.hopeful(scores, uncertainty))
        if watchfulness:
            errors = self.standard_errors(scores, uncertainty)
            # A chance is about 1 / (gamma gap), so this is the gap at which it would be kept.
            gaps = gaps.minimum((gaps.clamp(min=1) / errors).square() / (watchfulness * gamma))
        for arm, widest in self._widest_gaps().items():
            gaps[:, arm] = gaps[:, arm].where(
                gaps[:, arm].isinf(), gaps[:, arm].clamp(max=widest / gamma)
            )
        return weigh(gaps, gamma)

    def _widest_gaps(self) -> dict[int, float]:
        """Times gamma, for the arms that have fallen. A chance is about 1 over that."""
        watched = self.fallen.items() if self.curiosity else ()
        return {
            arm: 3 * math.sqrt(self.rounds - since + 1) / self.curiosity for arm, since in watched
        }

    def choose(self, scores: Tensor, *uncertainty: Tensor) -> tuple[Tensor, Tensor]:
        is_small = 0 < scores.numel() <= MOST_SCORES_IN_FLOATS and uncertainty
        if not (self.has_shortcut and is_small and scores.is_cpu and scores.dtype == torch.float32):
            return super().choose(scores, *uncertainty)
        arms, chances = self.choose_in_floats(scores.tolist(), uncertainty[0].tolist())
        probability = np.array(
            [own[arm] for arm, own in zip(arms, chances, strict=True)], np.float32
        )
        return torch.from_numpy(np.array(arms, np.int64)), torch.from_numpy(probability)

    def choose_in_floats(
        self, scores: list[list[float]], errors: list[list[float]]
    ) -> tuple[list[int], list[list[float]]]:
        """The same draws as `Primal.choose` makes, with every arm's chance in each row."""
        settings = self.optimism, *self._settings(len(scores[0])), self._widest_gaps()
        draws = torch.rand(len(scores), generator=self.generator, dtype=torch.float64).tolist()
        chances = [
            chances_by_closed_form(scaled_gaps(row, own, *settings))
            for row, own in zip(scores, errors, strict=True)
        ]
        return list(map(drawn_by, chances, draws)), chances
