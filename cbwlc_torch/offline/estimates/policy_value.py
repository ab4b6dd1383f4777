"""What a policy is worth beside the best fixed mix of arms, from doubly robust scores."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.evaluation.cell_program import CellProgram, Solution
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold

FRONTIER_STEPS = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)  # of the room that a bound leaves
FRONTIER_CELLS = 10**6


class Planner:
    """Plans for the held-out rows, by the model and without the context.

    Each fold keeps the limits by itself. Else the plan would favour the folds in which an arm
    looks best, and those are the ones whose own rows did worst with it.
    """

    def __init__(self, problem: Problem, held_out: OutOfFold) -> None:
        self.held_out, population = held_out, held_out.population()
        folds = None if problem.group_limits else held_out.fold
        self.constraints = Constraints(problem, population, folds)
        self.problem = problem
        self._by_model: CellProgram | None = None
        self._mix = CellProgram(self.constraints, held_out.population(self._arm_means()))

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
        self._by_model = self._by_model or CellProgram(self.constraints, self.held_out.population())
        return self._by_model.solve(self.constraints.room_for(bounds or {}))

    def mix(self, bounds: Mapping[int, float] | None = None) -> Solution:
        return self._mix.solve(self.constraints.room_for(bounds or {}))

    def mix_in_hindsight(self) -> Solution:
        return CellProgram(
            self.constraints, self.held_out.population(self._arm_means(True))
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
            gain = gain.stretched(math.sqrt(1 + _fold_correlation(held_out, shares - mix.shares)))
        return cls(outcomes, held_out.estimate(fixed), gain)

    def also_against(self, held_out: OutOfFold, shares: Tensor, best: Solution) -> "Comparison":
        """Where arms nearly tie, the other folds often pick a poor mix, which flatters the gain. So
        its interval reaches as low as it would beside the mix that is `best` on all rows."""
        if self.gain is None or len(best.missed):
            return self
        other = held_out.estimate(held_out.scores(shares - best.shares)[:, 0].numpy())
        return replace(self, gain=replace(self.gain, low=min(self.gain.low, other.low)))


def _fold_correlation(held_out: OutOfFold, difference: Tensor) -> float:
    """The share to add to the gain's variance, since the folds' errors are correlated.

    A chance pattern in one fold also shaped the other folds' policies. That can double the
    variance, and it fades as the predicted gain stands clear of the noise.
    """
    believed = held_out.design.weighted(held_out.predicted(difference)[:, 0]).mean().item()
    weight = difference.gather(1, held_out.arm[:, None])[:, 0] / held_out.chance
    errors = held_out.design.totals((weight * held_out.residual[:, 0]).numpy())
    noise = float(errors @ errors) / len(held_out) ** 2
    return min(1.0, 9 * noise / believed**2) if believed else 1.0


def _bounds_around(problem: Problem, limit: Limit, held_out: OutOfFold) -> list[float]:
    """From near the most sparing use to well past the bound, in the bound's own terms."""
    use, offered = limit.sign * held_out.expected[..., problem.column(limit)], held_out.available
    least, most = (
        (use if offered is None else use.where(offered, fill)).aminmax(dim=1)[side].mean().item()
        for side, fill in enumerate((math.inf, -math.inf))
    )
    rounds = 1.0 if limit.is_mean else problem.budget_rounds or problem.horizon
    if isinstance(limit, GroupLimit) and not limit.is_mean and held_out.groups is not None:
        rounds /= len(held_out.groups[:, problem.group_limits.index(limit)].unique())
    pace = limit.sign * limit.bound / rounds
    room = min(pace, most) - least if pace > least else (most - least) / 3
    paces = {min(least + step * room, most) for step in FRONTIER_STEPS}
    others = [p for p in paces if abs(p - pace) > 0.05 * room]
    return sorted({limit.bound, *(float(f"{limit.sign * p * rounds:.3g}") + 0.0 for p in others)})


def frontier(problem: Problem, held_out: OutOfFold, headline: Comparison) -> dict[str, list[Any]]:
    """For each limited resource, the rewards as its cap moves; or its floor, if it has no cap."""
    held_out = held_out.select(slice(max(FOLDS, FRONTIER_CELLS // held_out.expected[0].numel())))
    planner = Planner(problem, held_out)
    curves: dict[str, list[Any]] = {}
    for position, limit in sorted(enumerate(problem.every_limit), key=lambda pair: -pair[1].sign):
        if limit.resource in (*curves, "reward") or getattr(limit, "named", None):
            continue
        points: list[dict[str, Any]] = []
        curves[limit.resource] = points
        bounds = _bounds_around(problem, limit, held_out)
        for bound in bounds[bounds.index(limit.bound) % 2 :: 2] if problem.group_limits else bounds:
            found = headline
            if bound != limit.bound:
                if len((plan := planner.policy({position: bound})).missed):
                    continue
                found = Comparison.of(
                    held_out, plan.shares, planner.mix({position: bound}), shared=True
                )
            rewards = {"reward": found.outcomes[0], "context_free": found.context_free}
            points.append({"bound": bound} | {key: plain(e) for key, e in rewards.items()})
    return curves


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
        low=estimate.low - unsupported * (high - low),
        high=estimate.high + unsupported * (high - low),
    ).within(low, high)
