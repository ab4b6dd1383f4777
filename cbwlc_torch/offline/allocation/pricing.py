"""Deciding a row by itself. A limit on a mean is then kept by its price, over many such rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Population
from cbwlc_torch.evaluation.program import Optimum, Program
from cbwlc_torch.oracles.base import played

TILT = 1e-4


def priced(limits: Sequence[Limit]) -> list[Limit]:
    """Those that a price can keep. Totals, groups' limits and hard caps bind the rows at hand."""
    return [c for c in limits if c.is_mean and not (c.hard or isinstance(c, GroupLimit))]


def fitted_prices(problem: Problem, usual: Population) -> Optimum:
    """For rows like the `usual` ones."""
    limits = priced(problem.every_limit)
    program = Program(problem.with_limits(limits, len(usual.outcomes)), usual)
    optimum = program.solve()
    # Rounding decides a tie at a price. So each policy is tilted toward the side that it took.
    means = [played(usual.outcomes, program.best_arms(own)).mean(0) for own in optimum.slopes]
    loads = np.array(means) @ program.to_loads.T
    tilts = (loads - optimum.weights @ loads) @ program.to_loads
    return replace(optimum, slopes=optimum.slopes + TILT * tilts)


def at_prices(
    problem: Problem, population: Population, optimum: Optimum, rng: np.random.Generator
) -> tuple[Problem, Population]:
    """The rows with the Lagrangian as their reward, under the limits that have no price.

    Where rows tie at a price, only a mix of the optimum's policies keeps the limit. So each row
    draws one of those.
    """
    drawn = rng.choice(len(optimum.weights), len(population.outcomes), p=optimum.weights)
    slopes, outcomes = torch.from_numpy(optimum.slopes[drawn]), population.outcomes.clone()
    outcomes[..., 0] = (population.outcomes * slopes[:, None]).sum(2)
    others = [limit for limit in problem.every_limit if not priced([limit])]
    return problem.with_limits(others, problem.horizon), replace(population, outcomes=outcomes)
