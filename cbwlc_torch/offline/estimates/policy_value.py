"""What a policy is worth beside the best fixed mix of arms, from doubly robust scores."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.evaluation.cell_program import GroupProgram, Solution, program_for
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold


class Planner:
    """Plans for the held-out rows, by the model and without the context.

    Each fold keeps the limits by itself. Else the plan would favour the folds in which an arm
    looks best, and those are the ones whose own rows did worst with it.
    """

    def __init__(self, problem: Problem, held_out: OutOfFold) -> None:
        self.held_out, population = held_out, held_out.population(problem)
        folds = None if problem.group_limits else held_out.fold
        self.constraints = Constraints(problem, population, folds)
        self.problem = problem
        self._by_model: GroupProgram | None = None
        self._mix = program_for(self.constraints, held_out.population(problem, self._arm_means()))

    def _arm_means(self, in_hindsight: bool = False) -> Tensor:
        """[n, K, M], as the other folds show them, or all. Use that is known by row stays so."""
        sums, offers = self.held_out.arm_sums(self.held_out.fold, FOLDS)
        sums, offers = (part.sum(0) - part * (not in_hindsight) for part in (sums, offers))
        means = (sums / offers.clamp(min=1))[self.held_out.fold]
        for column, outcome in enumerate(self.problem.outcomes):
            if outcome.prices or (outcome.known and self.problem.group_limits):
                means[..., column] = self.held_out.expected[..., column]
        return means

    def policy(self, bounds: Mapping[int, float] | None = None) -> Solution:
        self._by_model = self._by_model or program_for(
            self.constraints, self.held_out.population(self.problem)
        )
        return self._by_model.solve(self.constraints.room_for(bounds or {}))

    def mix(self, bounds: Mapping[int, float] | None = None) -> Solution:
        return self._mix.solve(self.constraints.room_for(bounds or {}))

    def mix_in_hindsight(self) -> Solution:
        return program_for(
            self.constraints, self.held_out.population(self.problem, self._arm_means(True))
        ).solve()


@dataclass(frozen=True)
class Comparison:
    """A policy's outcomes a round, the best fixed mix's reward, and the gain over that mix."""

    outcomes: list[Estimate]  # the policy's reward, and its use of each resource
    context_free: Estimate | None  # None if no fixed mix keeps the limits
    gain: Estimate | None

    @classmethod
    def of(
        cls, held_out: OutOfFold, shares: Tensor, mix: Solution, *, shared: bool
    ) -> "Comparison":
        """With `shared`, each fold's policy was learned from the other folds of these rows."""
        scores = held_out.scores(shares).numpy()
        outcomes = list(map(held_out.estimate, scores.T))
        if len(set(mix.missed.tolist())) > (FOLDS // 2 if mix.is_by_fold else 0):
            return cls(outcomes, None, None)
        fixed = held_out.scores(mix.shares)[:, 0].numpy()
        gain = held_out.estimate(scores[:, 0] - fixed)
        if shared:
            gain = gain.stretched(widening(held_out, shares - mix.shares))
        return cls(outcomes, held_out.estimate(fixed), gain)

    def figures(self, problem: Problem) -> dict[str, Any]:
        """As a summary has them."""
        uses = zip(problem.resources, self.outcomes[1:], strict=True)
        return {
            "reward": plain(self.outcomes[0]),
            "context_free": plain(self.context_free),
            "gain": plain(self.gain),
            "resources": {resource.name: plain(use) for resource, use in uses},
        }

    def also_against(self, held_out: OutOfFold, shares: Tensor, best: Solution) -> "Comparison":
        """Where arms nearly tie, the other folds often pick a poor mix, which flatters the gain. So
        its interval reaches as low as it would beside the mix that is `best` on all rows."""
        if self.gain is None or len(best.missed):
            return self
        other = held_out.estimate(held_out.scores(shares - best.shares)[:, 0].numpy())
        return replace(self, gain=replace(self.gain, low=min(self.gain.low, other.low)))


def widening(held_out: OutOfFold, difference: Tensor) -> float:
    """The factor on the interval of a gain, since the folds' errors are correlated.

    A chance pattern in one fold also shaped the other folds' policies. That can double the
    variance, and it fades as the predicted gain stands clear of the noise.
    """
    believed = held_out.design.weighted(held_out.predicted(difference)[:, 0]).mean().item()
    weight = difference.gather(1, held_out.arm[:, None])[:, 0] / held_out.chance
    errors = held_out.design.totals((weight * held_out.residual[:, 0]).numpy())
    noise = float(errors @ errors) / len(held_out) ** 2
    return math.sqrt(1 + (min(1.0, 9 * noise / believed**2) if believed else 1.0))


def plain(estimate: Estimate | None) -> dict[str, float] | None:
    """As a dict, for JSON."""
    return None if estimate is None else asdict(estimate)


def one_hot(arm: Tensor, arms: int) -> Tensor:
    return torch.zeros(len(arm), arms, dtype=torch.float64).scatter_(1, arm[:, None], 1.0)


def allowing_for(
    estimate: Estimate | None, unsupported: float, values: np.ndarray | tuple[float, float]
) -> Estimate | None:
    """In the unsupported rows, the outcome could be anything in the range of `values` (Manski)."""
    if estimate is None or not unsupported:
        return estimate
    low, high = float(np.min(values)), float(np.max(values))
    return replace(
        estimate,
        mean=min(max(estimate.mean, low), high),
        low=estimate.low - unsupported * (high - low),
        high=estimate.high + unsupported * (high - low),
    ).within(low, high)
