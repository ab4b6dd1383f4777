"""The paper's linear program over policies, by column generation.

The direct form has a variable for each row and arm. Here HiGHS only mixes a few policies, and its
dual prices name the next one: in each row, the arm with the best Lagrangian. So the work is a few
dozen passes over the rows, however many there are.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Population
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.evaluation import highs
from cbwlc_torch.oracles.base import played

REHEARSAL_ROWS = 20_000  # a larger table first solves a sample, to start near the right prices
EXACT_GAP, LARGE_GAP = 1e-7, 2e-5  # between the bounds on the optimum, in units of the reward
INFEASIBLE_BY = 1e-6
MOST_POLICIES = 1000
TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Infeasible(CbwlcError):
    """No policy keeps the limits."""


@dataclass(frozen=True)
class Optimum:
    """The best distribution over policies."""

    value: float  # reward per round
    prices: tuple[float, ...]  # for each limit: the reward that one more unit of room would bring
    weights: np.ndarray  # of each policy
    slopes: np.ndarray  # [policies, M]: each plays the arm with the best outcomes @ slopes


class Program:
    """The best reward a round that a mix of policies can expect within the limits of `problem`.

    `population` has the contexts, each with every arm's expected outcomes. With `may_skip`, rounds
    may go unplayed, as after a hard stop. `solve` gives the optimum, and `margin` Slater's margin.
    """

    def __init__(self, problem: Problem, population: Population, may_skip: bool = False) -> None:
        self.problem, self.population, self.may_skip = problem, population, may_skip
        outcomes, limits = population.outcomes, problem.limits
        sample = outcomes[:: max(1, len(outcomes) // REHEARSAL_ROWS)]
        sizes = sample.abs().amax((0, 1)).tolist()
        self.reward_unit = sample[..., 0].abs().mean().item() or 1.0
        self.units = np.array([problem.unit(c, sizes[problem.column(c)]) for c in limits])
        self.allowance = np.array([c.sign * problem.pace(c) for c in limits]) / self.units
        self.to_loads = np.zeros((len(limits), outcomes.shape[2]))  # from outcomes to signed use
        for index, limit in enumerate(limits):
            self.to_loads[index, problem.column(limit)] = limit.sign / self.units[index]
        self.to_reward = np.eye(outcomes.shape[2])[0] / self.reward_unit
        self.is_large = len(outcomes) > 2 * REHEARSAL_ROWS
        self.gap = LARGE_GAP if self.is_large else EXACT_GAP
        self.slopes: list[np.ndarray] = []
        self.means: list[np.ndarray] = []
        if may_skip:
            self.slopes.append(np.zeros(outcomes.shape[2]))
            self.means.append(np.zeros(outcomes.shape[2]))
        self._add(self.to_reward)

    def best_arms(self, slopes: np.ndarray) -> Tensor:
        """In each row, the available arm with the highest outcomes @ slopes."""
        outcomes, available = self.population.outcomes, self.population.available
        scores = outcomes @ torch.from_numpy(slopes).to(outcomes.dtype)
        if available is not None:
            scores.masked_fill_(~available, -math.inf)
        return torch.from_numpy(scores.numpy().argmax(1))  # several times as fast as torch's

    def _add(self, slopes: np.ndarray) -> np.ndarray:
        outcomes = self.population.outcomes
        chosen = played(outcomes, self.best_arms(slopes))
        total = chosen.sum(0, dtype=torch.float64).numpy()
        self.slopes.append(slopes)
        self.means.append(total / len(outcomes))
        return self.means[-1]

    def _rehearsal(self) -> "Program":
        step = len(self.population.outcomes) // REHEARSAL_ROWS
        outcomes, available = self.population.outcomes, self.population.available
        sample = Population(
            outcomes[::step].contiguous(), None if available is None else available[::step]
        )
        program = Program(self.problem, sample, self.may_skip)
        program.gap = 10 * LARGE_GAP
        return program

    def _widest(self, enough: float) -> tuple[float, np.ndarray]:
        """The margin, or a lower bound on it above `enough`; and which limits hold it down."""
        while True:
            loads = self.to_loads @ np.array(self.means).T
            count = loads.shape[1]
            result = highs.linear_program(
                [0.0] * count + [-1.0],
                np.c_[loads, np.ones(len(loads))],
                self.allowance,
                [[1.0] * count + [0.0]],
                [1.0],
                [(0, None)] * count + [(None, None)],
                options=TOLERANCES,
            )
            margin, weights = -result.fun, -result.ineqlin.marginals
            if margin > enough or count > MOST_POLICIES:
                return margin, weights
            ceiling = weights @ (
                self.allowance - self.to_loads @ self._add(-weights @ self.to_loads)
            )
            if ceiling - margin <= (10 * self.gap if margin >= 0 else EXACT_GAP):
                return margin, weights

    def margin(self) -> float | None:
        """Slater's zeta: the largest share by which some policy keeps every limit.

        It is negative if none keeps them, and None if there are no limits.
        """
        return float(self._widest(math.inf)[0]) + 0.0 if self.problem.limits else None

    def solve(self) -> Optimum:
        """Raises `Infeasible`, naming the limits that conflict."""
        shortfall = 0.0
        if self.problem.limits:
            margin, blame = self._widest(0.0)
            if margin < -INFEASIBLE_BY:
                raise Infeasible(self._conflict(margin, blame))
            shortfall = max(0.0, -margin)
        if self.is_large:
            self._start_from_rehearsal()
        best_ceiling, centre = math.inf, None
        while True:
            means = np.array(self.means)
            loads = self.to_loads @ means.T
            result = highs.linear_program(
                -(means @ self.to_reward),
                loads,
                self.allowance + shortfall,
                np.ones((1, len(means))),
                [1.0],
                options=TOLERANCES,
            )
            value, prices = -result.fun, -result.ineqlin.marginals
            if best_ceiling - value <= self.gap or len(means) > MOST_POLICIES:
                break
            # The mix's own prices swing widely, so try halfway to the best ones yet first.
            for trial in [prices] if centre is None else [(centre + prices) / 2, prices]:
                slopes = self.to_reward - trial @ self.to_loads
                found = self._add(slopes)
                ceiling = slopes @ found + trial @ (self.allowance + shortfall)
                if ceiling < best_ceiling:
                    best_ceiling, centre = ceiling, trial
                gain = (
                    (self.to_reward - prices @ self.to_loads) @ found
                    + prices @ (self.allowance + shortfall)
                    - value
                )
                if gain > self.gap:
                    break
        used = result.x > 1e-12
        assert centre is not None
        return Optimum(
            float(value * self.reward_unit),
            tuple((centre * self.reward_unit / self.units + 0.0).tolist()),
            result.x[used] / result.x[used].sum(),
            np.array(self.slopes[: len(means)])[used],
        )

    def _start_from_rehearsal(self) -> None:
        try:
            for slopes in self._rehearsal().solve().slopes:
                self._add(slopes)
        except Infeasible:
            pass  # the sample may miss the rare rows that make the limits feasible

    def _conflict(self, margin: float, blame: np.ndarray) -> str:
        names = [
            f"'{c}'" for c, weight in zip(self.problem.limits, blame, strict=True) if weight > 1e-9
        ]
        what = (
            f"The limit {names[0]} cannot"
            if len(names) == 1
            else f"The limits {' and '.join(names)} cannot together"
        )
        return (
            f"{what} be met by any choice of arms: the best misses by {-100 * margin:.3g}%. "
            "Loosen budget.limits."
        )
