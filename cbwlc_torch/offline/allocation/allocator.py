"""From a model's predictions for some rows to their arms, with the use corrected by the log."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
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
from cbwlc_torch.evaluation.cell_program import program_for
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.evaluation.program import Infeasible, Optimum
from cbwlc_torch.offline.allocation import pricing
from cbwlc_torch.offline.allocation.calibration import CONFIDENCE, Calibration, with_confidence
from cbwlc_torch.offline.allocation.campaigns import Own, corrected_by_campaign
from cbwlc_torch.offline.allocation.plan import Allocation, allocate
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import allowing_for
from cbwlc_torch.offline.estimates.support import kept_to_the_log
from cbwlc_torch.offline.predictor import Predictor
from cbwlc_torch.oracles.base import played


@dataclass(frozen=True)
class Planned:
    """A plan, with what the log says of it."""

    allocation: Allocation
    aimed: Problem  # under the bounds that it aimed at
    confidence: float | None = None  # None where no log tells the model's error
    estimates: Sequence[Estimate] = ()  # of each outcome's total


def _allocated(
    problem: Problem, population: Population, lacking: Tensor | None, *options: Any
) -> Allocation:
    outcomes = population.outcomes
    planned = replace(population, outcomes=kept_to_the_log(problem, outcomes, lacking))
    plan = allocate(problem, planned, *options)
    return replace(plan, expected=played(outcomes, plan.arm))


class Allocator:
    """`specimen` is the checkpoint's sample of its data, if it has one."""

    def __init__(self, predictor: Predictor, specimen: Mapping[str, Any] | None) -> None:
        self.predictor, self.specimen = predictor, specimen
        self._prices: dict[object, tuple[tuple[Optimum, float], Calibration | None]] = {}

    def _calibration(
        self, problem: Problem, held_out: OutOfFold | None, plan: Allocation | None
    ) -> Calibration | None:
        """How far predictions are off under a plan like this one, by the held-out rows.

        Those rows are planned for under the same bounds a row. Their groups are not the new rows'
        groups, so a limit for each group becomes one overall limit, at what `plan` uses in all.
        """
        if held_out is None:
            return None
        limits = list(problem.limits)
        for limit in problem.group_limits if plan else ():
            assert plan
            kind, total = limit.kind.removeprefix("mean_"), plan.totals[problem.column(limit)]
            limits.append(Limit(limit.resource, kind, float(total) + limit.sign * 1e-6))
        pooled = self.predictor.game.problem.with_limits(limits, problem.horizon)

        def shares(rows: OutOfFold) -> Tensor:
            population = rows.population(pooled)
            return (
                program_for(Constraints(pooled, population, rows.fold), population).solve().shares
            )

        return Calibration.settled(problem, held_out, shares)

    def together(
        self,
        problem: Problem,
        population: Population,
        lacking: Tensor | None,
        confidence: float = CONFIDENCE,
        explore: float = 0.0,
        seed: int = 0,
    ) -> Planned:
        """A plan that keeps the limits over these rows. `lacking` is the predictor's for them."""
        held_out, own, first = self.predictor.held_out, Own(), None
        if population.group_names and held_out:
            population, held_out, own = corrected_by_campaign(
                problem, population, held_out, self.predictor.labels
            )
            first = _allocated(problem, population, lacking)
        if (calibration := self._calibration(problem, held_out, first)) is None:
            return Planned(_allocated(problem, population, lacking, explore, seed), problem)
        population = replace(population, outcomes=calibration.corrected(population.outcomes))
        is_strict = isinstance(self.predictor.game.budget, Strict | HardStop)
        is_cautious = is_strict or any(limit.hard for limit in problem.every_limit)

        def clearance(limit: Limit, sizes: np.ndarray) -> np.ndarray:
            is_cleared = (is_strict or limit.hard) and not problem.is_by_candidate(limit)
            return calibration.clearance(limit, sizes) if is_cleared else 0 * sizes

        def aimed_at(limit: Limit, level: float) -> Limit:
            """A limit that gets the clearance of a whole interval needs no margin as well."""
            if not (is_strict or limit.hard):
                return calibration.aimed(limit, level, own=own.get(limit))
            if problem.is_by_candidate(limit):  # how many rows a campaign takes is up to the plan
                return calibration.aimed(limit, max(level, 0.975), True, own.get(limit))
            return limit if level <= 0.975 else calibration.aimed(limit, level)

        def attempt(level: float) -> tuple[Allocation, Problem]:
            limits = [aimed_at(limit, level) for limit in problem.every_limit]
            aimed = problem.with_limits(limits, problem.horizon)
            options = explore, seed, clearance if is_cautious else None
            return _allocated(aimed, population, lacking, *options), aimed

        try:
            (plan, aimed), confidence = with_confidence(confidence, attempt)
        except Infeasible as error:
            if not is_cautious:
                raise
            _allocated(problem, population, lacking, explore, seed)
            raise Infeasible(
                "The limits can be met as expected, but not with 95% confidence: the log tells too "
                "little of the use. Loosen them, or "
                + ("train with budget=paced." if is_strict else "let no learned use be `hard`.")
            ) from error
        totals, rows = calibration.totals(played(population.outcomes, plan.arm)), len(plan.arm)
        blind = 0.0 if lacking is None else lacking.gather(1, plan.arm[:, None]).sum().item() / rows
        estimates = []
        for total, outcome in zip(totals, problem.outcomes, strict=True):
            possible = np.multiply(rows, outcome.known_range("A log"))
            found = allowing_for(total, blind, possible) or total
            # New rows may pass the log's range, but use and counts do not turn negative.
            floor = 0.0 if possible[0] >= 0 else -np.inf
            estimates.append(Estimate(*(max(end, floor) for end in astuple(found))))
        return Planned(plan, aimed, confidence, estimates)

    def _fitted_prices(
        self, problem: Problem, explore: float, confidence: float
    ) -> tuple[tuple[Optimum, float], Calibration | None]:
        if (specimen := self.specimen) is None:
            raise CbwlcError("This run keeps no rows to fit prices on. Train it again.")
        limits, count = pricing.priced(problem.every_limit), len(specimen["context"])
        if (key := (*limits, explore, confidence)) not in self._prices:
            usual, overlap = (
                self.predictor.game.problem.with_limits(limits, count),
                self.predictor.overlap,
            )
            outcomes = self.predictor.outcomes_for(
                usual, [(specimen["context"], None)], specimen["known"]
            )
            calibration = self._calibration(usual, self.predictor.held_out, None)
            outcomes = calibration.corrected(outcomes) if calibration else outcomes
            offered = self.predictor.on_offer(specimen["available"], count)
            at_random = _mean_over(outcomes, offered)
            outcomes = kept_to_the_log(
                usual, outcomes, overlap.lacking(specimen["context"]) if overlap else None
            )
            outcomes = Design(weight=specimen["weight"]).weighted(outcomes.lerp(at_random, explore))

            def attempt(level: float) -> Optimum:
                aimed = [calibration.aimed(c, level) if calibration else c for c in limits]
                return pricing.fitted_prices(
                    usual.with_limits(aimed, count), Population(outcomes, offered)
                )

            self._prices[key] = with_confidence(confidence, attempt), calibration
        return self._prices[key]

    def by_price(
        self,
        problem: Problem,
        population: Population,
        lacking: Tensor | None,
        confidence: float,
        explore: float,
        seed: int | None,
    ) -> Planned:
        """Limits on means hold over many such rows. Without a `seed`, each call draws afresh."""
        (optimum, confidence), calibration = self._fitted_prices(problem, explore, confidence)
        outcomes, rng = population.outcomes, np.random.default_rng(seed)
        outcomes = calibration.corrected(outcomes) if calibration else outcomes
        planned = replace(population, outcomes=kept_to_the_log(problem, outcomes, lacking))
        rest, priced = pricing.at_prices(problem, planned, optimum, rng)
        if calibration:
            limits = [calibration.aimed(c, confidence) for c in rest.every_limit]
            rest = rest.with_limits(limits, rest.horizon)
        plan = allocate(rest, priced, explore, int(rng.integers(2**62)))
        plan = replace(plan, expected=played(outcomes, plan.arm))
        return Planned(plan, problem, confidence if calibration else None)


def _mean_over(outcomes: Tensor, offered: Tensor | None) -> Tensor:
    """[n, 1, M]: what an arm that is drawn evenly from those `offered` brings."""
    chances = torch.ones_like(outcomes[..., :1]) if offered is None else offered[..., None].double()
    return (chances * outcomes).sum(1, keepdim=True) / chances.sum(1, keepdim=True)
