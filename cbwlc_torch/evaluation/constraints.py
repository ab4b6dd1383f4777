"""Every limit of a problem as rows of one sparse system: one row for each group that it has."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from cbwlc_torch.core.limits import CANDIDATE, GroupLimit, group_name
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Population

SAMPLE_ROWS = 20_000
ONCE_A_PAGE = GroupLimit("slots of a page", "at_most", 1, per=f"{CANDIDATE}(id)")


class Constraints:
    """Loads are signed, and in units of a typical use. Limits without groups hold in each of
    `parts` [N]. Where a limit is `by_candidate`, a row's constraint depends on its arm.
    """

    def __init__(
        self, problem: Problem, population: Population, parts: Tensor | None = None
    ) -> None:
        outcomes, self.limits = population.outcomes, problem.every_limit
        self.problem, self.names, self.count = problem, population.group_names, len(outcomes)
        self.has_parts = parts is not None
        whole = np.zeros(len(outcomes), int) if parts is None else parts.numpy()
        labels = [whole[:, None]] * len(problem.limits)
        for place, grouped in enumerate(problem.group_limits):
            assert population.groups is not None
            own = population.groups[:, place].reshape(len(outcomes), -1).numpy()
            labels.append(own if problem.is_by_candidate(grouped) else own[:, :1])
        self.by_candidate = any(map(problem.is_by_candidate, self.limits))
        found = [np.unique(label, return_inverse=True, return_counts=True) for label in labels]
        starts = np.cumsum([0, *(len(groups) for groups, _, _ in found)])
        # [N, K or 1, L]: each row's and arm's constraints
        arms = outcomes.shape[1] if self.by_candidate else 1
        self.by_arm = np.zeros((len(outcomes), arms, len(labels)), np.int32)
        for position, (_, inverse, _) in enumerate(found):
            self.by_arm[..., position] = starts[position] + inverse.reshape(len(outcomes), -1)
        self.index = self.by_arm[:, 0]
        self.owner = np.repeat(np.arange(len(labels)), np.diff(starts))  # [C]: the limit
        self.group = np.concatenate([np.zeros(0, int), *(groups for groups, _, _ in found)])
        self.sizes = np.concatenate([np.zeros(0), *(sizes for _, _, sizes in found)])

        typical = outcomes[:: max(1, len(outcomes) // SAMPLE_ROWS)].abs().mean((0, 1)).tolist()
        self.units = np.array([typical[problem.column(c)] or 1.0 for c in self.limits])
        self.to_loads = np.zeros((len(labels), outcomes.shape[2]))
        for position, limit in enumerate(self.limits):
            self.to_loads[position, problem.column(limit)] = limit.sign / self.units[position]
        # More than a row's load can be, for the groups that have no bound.
        self.ample = (
            1 + np.abs(self.to_loads) @ outcomes.abs().amax((0, 1)).double().numpy()
            if problem.group_limits
            else None
        )
        self.room = self.room_for({})
        # A page's own rule is missed last, so that an error names the user's limit.
        self.firmness = np.array([1 + 99 * (c is ONCE_A_PAGE) for c in self.limits])[self.owner]

    def _bounds(self, position: int) -> np.ndarray | float:
        """Of each of that limit's rows. Without `names`, its named groups are the first."""
        limit = self.limits[position]
        if not (isinstance(limit, GroupLimit) and limit.named):
            return limit.bound
        names = self.names[position - len(self.problem.limits)] if self.names else dict(limit.named)
        bounds = np.array([*map(limit.bound_for, names), limit.bound])
        return bounds[self.group[self.owner == position].clip(None, len(names))]  # type: ignore[no-any-return]

    def room_for(self, bounds: Mapping[int, float]) -> np.ndarray:
        """[C], with other `bounds` for the limits at some positions."""
        room = np.zeros(len(self.owner))
        rounds = self.problem.budget_rounds or self.problem.horizon
        for position, limit in enumerate(self.limits):
            own, bound = self.owner == position, bounds.get(position, self._bounds(position))
            covered = self.count if isinstance(limit, GroupLimit) else self.sizes[own]
            total = bound * (self.sizes[own] if limit.is_mean else covered / rounds)
            room[own] = limit.sign * total / self.units[position]
        if (is_free := np.isinf(room)).any():
            assert self.ample is not None
            room[is_free] = (10 * self.ample[self.owner] * self.sizes)[is_free]
        return room

    def matrix(self, rows: np.ndarray, arm: Any, outcomes: np.ndarray) -> sparse.csr_array:
        """[C, n]: the loads of `outcomes` [n, M], which that `arm` has in these `rows`."""
        loads, columns = outcomes @ self.to_loads.T, np.arange(len(rows)).repeat(len(self.limits))
        places = self.by_arm[rows, arm * self.by_candidate].ravel(), columns
        return sparse.csr_array((loads.ravel(), places), shape=(len(self.room), len(rows)))

    def loads(self, outcomes: Tensor, arm: Tensor) -> np.ndarray:
        """[C], of one `arm` for each row, and its `outcomes`."""
        loads = outcomes.double() @ torch.from_numpy(self.to_loads.T)
        places = self.by_arm[np.arange(len(arm)), arm.numpy() * self.by_candidate]
        return np.bincount(places.ravel(), loads.numpy().ravel(), len(self.room))

    def expected_loads(self, outcomes: Tensor, shares: Tensor) -> np.ndarray:
        """[C], where each row plays its arms' `outcomes` [N, K, M] by those `shares` [N, K]."""
        loads = (shares[..., None] * outcomes.double()).numpy() @ self.to_loads.T
        places = np.broadcast_to(self.by_arm, loads.shape)
        return np.bincount(places.ravel(), loads.ravel(), len(self.room))

    def describe(self, constraint: int) -> str:
        position = self.owner[constraint]
        if (among_groups := position - len(self.problem.limits)) < 0 or not self.names:
            return f"'{self.limits[position]}'"
        name = self.names[among_groups][self.group[constraint]]
        return f"'{self.limits[position]}' for {group_name(name)}"
