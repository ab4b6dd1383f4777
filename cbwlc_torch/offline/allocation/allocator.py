"""From a model's predictions for some rows to their arms, with the use corrected by the log."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets import HardStop, Strict
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Population
from cbwlc_torch.envs.design import Design
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.evaluation.cell_program import CellProgram
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.evaluation.program import Infeasible, Optimum
from cbwlc_torch.offline.allocation import pricing
from cbwlc_torch.offline.allocation.calibration import Calibration
from cbwlc_torch.offline.allocation.plan import Allocation, allocate
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.predictor import Predictor
from cbwlc_torch.oracles.base import played


class Allocator:
    """`specimen` is the checkpoint's sample of its data, if it has one."""

    def __init__(self, predictor: Predictor, specimen: Mapping[str, Any] | None) -> None:
        self.predictor, self.specimen = predictor, specimen
        self._prices: dict[object, tuple[Optimum, Calibration | None]] = {}

    def _calibration(self, problem: Problem, plan: Allocation | None) -> Calibration | None:
        """How far predictions are off under a plan like this one, by the held-out rows.

        Those rows are planned for under the same bounds a row. Their groups are not the new rows'
        groups, so a limit for each group becomes one overall limit, at what `plan` uses in all.
        """
        if (held_out := self.predictor.held_out) is None:
            return None
        limits = list(problem.limits)
        for limit in problem.group_limits if plan else ():
            assert plan
            kind, total = limit.kind.removeprefix("mean_"), plan.totals[problem.column(limit)]
            limits.append(Limit(limit.resource, kind, float(total) + limit.sign * 1e-6))
        pooled = self.predictor.game.problem.with_limits(limits, problem.horizon)

        def shares(rows: OutOfFold) -> Tensor:
            population = rows.population()
            return (
                CellProgram(Constraints(pooled, population, rows.fold), population).solve().shares
            )

        return Calibration.settled(problem, held_out, shares)

    def together(
        self, problem: Problem, population: Population, explore: float = 0.0, seed: int = 0
    ) -> tuple[Allocation, list[Estimate]]:
        """A plan that keeps the limits over these rows, and its totals by the held-out rows."""
        is_grouped = population.group_names and self.predictor.held_out
        first = allocate(problem, population) if is_grouped else None
        if (calibration := self._calibration(problem, first)) is None:
            return allocate(problem, population, explore, seed), []
        population = replace(population, outcomes=calibration.corrected(population.outcomes))
        is_strict = isinstance(self.predictor.game.budget, Strict | HardStop)

        def of_hard_limits(limit: Limit, sizes: np.ndarray) -> np.ndarray:
            return calibration.clearance(limit, sizes) if is_strict or limit.hard else 0 * sizes

        is_cautious = is_strict or any(limit.hard for limit in problem.every_limit)
        clearance = of_hard_limits if is_cautious else None
        try:
            plan = allocate(problem, population, explore, seed, clearance)
        except Infeasible as error:
            if clearance is None:
                raise
            allocate(problem, population, explore, seed)
            raise Infeasible(
                "The limits can be met as expected, but not with 95% confidence: the log tells too "
                "little of the use. Loosen them, or train with budget=paced."
            ) from error
        return plan, calibration.totals(played(population.outcomes, plan.arm))

    def _fitted_prices(
        self, problem: Problem, explore: float
    ) -> tuple[Optimum, Calibration | None]:
        if (specimen := self.specimen) is None:
            raise CbwlcError("This run keeps no rows to fit prices on. Train it again.")
        limits, count = pricing.priced(problem.every_limit), len(specimen["context"])
        if (key := (*limits, explore)) not in self._prices:
            usual = self.predictor.game.problem.with_limits(limits, count)
            outcomes = self.predictor.outcomes_for(usual, [specimen["context"]], specimen["known"])
            calibration = self._calibration(usual, None)
            outcomes = calibration.corrected(outcomes) if calibration else outcomes
            offered = self.predictor.on_offer(specimen["available"], count)
            outcomes = outcomes.lerp(_mean_over(outcomes, offered), explore)
            population = Population(Design(weight=specimen["weight"]).weighted(outcomes), offered)
            self._prices[key] = pricing.fitted_prices(usual, population), calibration
        return self._prices[key]

    def by_price(
        self, problem: Problem, population: Population, explore: float, seed: int | None
    ) -> Allocation:
        """Limits on means hold over many such rows. Without a `seed`, each call draws afresh."""
        (optimum, calibration), rng = (
            self._fitted_prices(problem, explore),
            np.random.default_rng(seed),
        )
        if calibration:
            population = replace(population, outcomes=calibration.corrected(population.outcomes))
        rest, priced = pricing.at_prices(problem, population, optimum, rng)
        plan = allocate(rest, priced, explore, int(rng.integers(2**62)))
        return replace(plan, totals=played(population.outcomes, plan.arm).sum(0))


def _mean_over(outcomes: Tensor, offered: Tensor | None) -> Tensor:
    """[n, 1, M]: what an arm that is drawn evenly from those `offered` brings."""
    chances = torch.ones_like(outcomes[..., :1]) if offered is None else offered[..., None].double()
    return (chances * outcomes).sum(1, keepdim=True) / chances.sum(1, keepdim=True)
