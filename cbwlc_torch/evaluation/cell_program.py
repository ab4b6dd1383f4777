"""The linear program where limits hold in many groups (Dantzig and Wolfe's decomposition).

Rows that are in the same groups form a cell. HiGHS mixes a few policies for each cell, and its
prices name each cell's next one. Limits may be missed at a high price, so it never fails.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from cbwlc_torch.envs import Population
from cbwlc_torch.evaluation import highs
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.evaluation.program import Infeasible
from cbwlc_torch.oracles.base import played

MISS_PRICE = 1e6  # in typical rewards for a typical use
GAP = 1e-5  # between the bounds on the optimum, in typical rewards a row
MOST_PASSES, ARMS_AT_ONCE = 300, 3
MISSED_BY = 1e-7  # a row


@dataclass(frozen=True)
class Solution:
    """The program's best policy; or the one that comes nearest, if some limits are `missed`."""

    shares: Tensor  # [N, K]: each row's chance of each arm
    scores: Tensor  # [N, K]: the Lagrangian at the optimal prices
    value: float  # the reward per round
    missed: np.ndarray  # the constraints that no policy keeps
    is_by_fold: bool  # whether each limit stands for several, one for each part of the rows


class GroupProgram(ABC):
    """The best policy for a `population`, within `constraints`."""

    def __init__(self, constraints: Constraints, population: Population) -> None:
        self.constraints, self.population = constraints, population
        self.reward_unit = population.outcomes[..., 0].abs().mean().item() or 1.0

    @abstractmethod
    def solve(self, room: np.ndarray | None = None) -> Solution:
        """With that `room` in place of the constraints' own."""

    def solve_or_refuse(self, room: np.ndarray | None = None) -> Solution:
        if len((solution := self.solve(room)).missed):
            names = [self.constraints.describe(index) for index in solution.missed]
            more = f", and {len(names) - 1:,} more cannot either" * (len(names) > 1)
            raise Infeasible(
                f"The limit {names[0]} cannot be met by any choice of arms that keeps the others"
                f"{more}. Loosen budget.limits."
            )
        return solution


class ArmProgram(GroupProgram):
    """With a variable for each row and arm. It starts from each row's best few, and adds those that
    the prices call for."""

    def solve(self, room: np.ndarray | None = None) -> Solution:
        constraints, available = self.constraints, self.population.available
        outcomes = self.population.outcomes.double().numpy()
        room, rows = constraints.room if room is None else room, len(outcomes)
        rewards, loads = outcomes[..., 0] / self.reward_unit, outcomes @ constraints.to_loads.T
        if available is not None:
            rewards = np.where(available.numpy(), rewards, -np.inf)
        is_in, scores = np.zeros(rewards.shape, bool), rewards
        is_in[np.arange(rows), np.where(rewards > -np.inf, loads.sum(2), np.inf).argmin(1)] = True
        worth = np.full(rows, -np.inf)
        while True:
            best = np.argsort(np.where(is_in, np.inf, -scores), 1)[:, :ARMS_AT_ONCE]
            is_better = (
                np.take_along_axis(np.where(is_in, -np.inf, scores), best, 1) > worth[:, None]
            )
            if worth[0] > -np.inf and not is_better.any():
                break
            is_in[np.nonzero(is_better)[0], best[is_better]] = True
            row, arm = np.nonzero(is_in)
            uses, count = constraints.matrix(row, arm, outcomes[row, arm]), len(row)
            one_each = (np.ones(count), (row, np.arange(count)))
            result = highs.linear_program(
                np.r_[-rewards[row, arm], MISS_PRICE * constraints.firmness],
                sparse.hstack([uses, -sparse.eye_array(len(room))]),
                room,
                sparse.csr_array(one_each, shape=(rows, count + len(room))),
                np.ones(rows),
                method="highs-ipm",
            )
            scores = rewards + (result.ineqlin.marginals[constraints.by_arm] * loads).sum(2)
            worth = GAP - result.eqlin.marginals
        shares = np.zeros(rewards.shape)
        shares[row, arm] = result.x[:count].clip(0)
        value = float(result.x[:count] @ outcomes[row, arm, 0]) / rows
        missed = np.flatnonzero(result.x[count:] > MISSED_BY * constraints.sizes)
        found = torch.from_numpy(shares), torch.from_numpy(scores)
        return Solution(*found, value, missed, constraints.has_parts)


class CellProgram(GroupProgram):
    """It can be solved again with other room, and then starts from the policies it has."""

    def __init__(self, constraints: Constraints, population: Population) -> None:
        super().__init__(constraints, population)
        outcomes = population.outcomes
        key = np.zeros(len(outcomes), np.int64)
        for column in constraints.index.T:
            key = np.unique(key * len(constraints.room) + column, return_inverse=True)[1]
        self.first, cell = np.unique(key, return_index=True, return_inverse=True)[1:]
        self.cell = torch.from_numpy(cell)
        self.policies: list[Tensor] = []  # each an arm for every row
        # The master's columns: which policy, for which cell, with what summed outcomes.
        self.pairs, self.sums = np.zeros((0, 2), int), np.zeros((0, outcomes.shape[2]))
        self._propose(np.zeros(len(constraints.room)), np.full(len(self.first), -math.inf))

    def _slopes(self, prices: np.ndarray) -> np.ndarray:
        slopes = -prices[self.constraints.index[self.first]] @ self.constraints.to_loads
        slopes[:, 0] += 1 / self.reward_unit
        return slopes  # type: ignore[no-any-return]

    def _scores(self, prices: np.ndarray) -> Tensor:
        outcomes, available = self.population.outcomes, self.population.available
        slopes = torch.from_numpy(self._slopes(prices))[self.cell]
        scores = outcomes[..., 0] * slopes[:, :1]
        for column in np.flatnonzero(self.constraints.to_loads.any(0)):
            scores.addcmul_(outcomes[..., column], slopes[:, column, None])
        return scores if available is None else scores.masked_fill_(~available, -math.inf)

    def _propose(self, prices: np.ndarray, worth: np.ndarray) -> float:
        """Add each cell's best policy at `prices` if it beats `worth`. Returns by how much."""
        arm = torch.from_numpy(self._scores(prices).numpy().argmax(1))
        chosen = played(self.population.outcomes, arm).numpy()
        sums = np.stack([np.bincount(self.cell.numpy(), column) for column in chosen.T], 1)
        gains = (sums * self._slopes(prices)).sum(1) - worth
        cells = np.flatnonzero(gains > 1e-9)
        self.pairs = np.r_[self.pairs, np.c_[np.full(len(cells), len(self.policies)), cells]]
        self.sums = np.r_[self.sums, sums[cells]]
        self.policies.append(arm.int())
        return float(gains[cells].sum())

    def solve(self, room: np.ndarray | None = None) -> Solution:
        constraints, cells, rows = self.constraints, len(self.first), len(self.cell)
        room = constraints.room if room is None else room
        scale = rows / cells  # so that HiGHS's tolerances mean the same for cells of any size
        for _ in range(MOST_PASSES):
            count, cell = len(self.pairs), self.pairs[:, 1]
            loads = constraints.matrix(self.first[cell], 0, self.sums / scale)
            result = highs.linear_program(
                np.r_[-self.sums[:, 0] / self.reward_unit / scale, np.full(len(room), MISS_PRICE)],
                sparse.hstack([loads, -sparse.eye_array(len(room))]),
                room / scale,
                sparse.csr_array(
                    (np.ones(count), (cell, np.arange(count))), shape=(cells, count + len(room))
                ),
                np.ones(cells),
            )
            prices = -result.ineqlin.marginals
            if self._propose(prices, -result.eqlin.marginals * scale) <= GAP * rows:
                break
        weights = np.zeros((len(self.policies), cells))
        weights[tuple(self.pairs[:count].T)] = result.x[:count].clip(0)
        shares = torch.zeros(self.population.outcomes.shape[:2], dtype=torch.float64)
        for used in np.flatnonzero(weights.any(1)):
            weight = torch.from_numpy(weights[used] / weights.sum(0))[self.cell, None]
            shares.scatter_add_(1, self.policies[used].long()[:, None], weight)
        value = float(result.x[:count] @ self.sums[:count, 0]) / rows
        missed = np.flatnonzero(result.x[count:] * scale > MISSED_BY * constraints.sizes)
        return Solution(shares, self._scores(prices), value, missed, constraints.has_parts)


def program_for(constraints: Constraints, population: Population) -> GroupProgram:
    """Campaigns cut across the rows, which then form no cells."""
    return (ArmProgram if constraints.by_candidate else CellProgram)(constraints, population)
