"""The arms that a policy, its rules or a column give the rows of another file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.names import fold
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Population
from cbwlc_torch.envs.files import FileEnv, known_outcomes
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.offline.allocation.allocator import Allocator
from cbwlc_torch.offline.allocation.plan import spread_over
from cbwlc_torch.offline.estimates.rules import chances_by_rules
from cbwlc_torch.tables.arm_columns import arm_cells, arm_indices
from cbwlc_torch.tables.encoding.candidates import WithCandidates


class Matched:
    """A trained `problem`'s arms among those of `env`. Results have the env's numbers."""

    def __init__(self, problem: Problem, env: FileEnv) -> None:
        self.problem, self.env, self.rows = problem, env, env.usable_rows
        # A Vowpal Wabbit action is named by its features, in whichever order its log has them.
        in_env = {(*sorted(fold(arm).split()),): k for k, arm in enumerate(env.problem.arms)}
        exact = {fold(arm): k for k, arm in enumerate(env.problem.arms)}
        self.places = places = torch.tensor(
            [exact.get(fold(a), in_env.get((*sorted(fold(a).split()),), -1)) for a in problem.arms]
        )
        offered = env.offered_to_a_policy()
        self.available = None if offered is None else offered[self.rows][:, places] & (places >= 0)
        if self.available is not None and not self.available.any(1).all():
            raise CbwlcError(
                f"{env.table.source}: some rows offer none of the arms {quoted(problem.arms)}."
            )

    def _there(self, arm: Tensor) -> Tensor:
        if absent := [self.problem.arms[k] for k in arm.unique() if self.places[k] < 0]:
            raise CbwlcError(
                f"{self.env.table.source} has no row with the arm {quoted(absent)}, which the "
                "policy plays, so it cannot tell what the policy is worth."
            )
        return self.places[arm]

    def by_policy(self, allocator: Allocator, fold: Tensor | None) -> tuple[Tensor, Problem]:
        """With the bounds that the plan aimed at. A row with a `fold` goes by that fold's model."""
        problem, env, rows, predictor = self.problem, self.env, self.rows, allocator.predictor
        wanted = [r.name for r in problem.resources if r.known and not r.tail]
        if absent := [name for name in wanted if name not in env.known_use]:
            raise CbwlcError(
                f"The run was trained with {quoted(absent)} in env.known. List it here."
            )
        known = known_outcomes(problem, {n: env.known_use[n][rows][:, self.places] for n in wanted})
        contexts = env.contexts
        if isinstance(contexts, WithCandidates):  # in the order of the model's arms
            places = np.where(self.places >= 0, contexts.places[:, self.places], -1)
            contexts = WithCandidates(contexts.contexts, contexts.candidates, places)
        outcomes = predictor.outcomes(problem, contexts, rows, known, fold)
        groups, names = env.groups_under(problem.group_limits)
        if groups is not None and groups.dim() == 3:
            groups = groups[..., self.places]
        population = Population(
            env.design.select(rows).weighted(outcomes),
            predictor.on_offer(self.available, len(rows)),
            None if groups is None else groups[rows],
            names,
        )
        planned = allocator.together(problem, population, predictor.lacking(contexts, rows))
        return self._there(planned.allocation.arm), planned.aimed

    def by_rules(self, rules: Sequence[Mapping[str, Any]]) -> Tensor:
        """A rule's rows are shared evenly among its arms, or else among those on offer."""
        chances = chances_by_rules(rules, self.env.table, self.rows.numpy())
        if self.available is not None:
            chances = (chances + 1e-9) * self.available
        ends = (chances.cumsum(1) / chances.sum(1, keepdim=True)).numpy()
        spread = spread_over(np.stack([ends.sum(1), chances.argmax(1).numpy()]))
        return self._there(torch.from_numpy((ends > spread[:, None]).argmax(1)))


def by_column(env: FileEnv, name: str) -> Tensor:
    """The arms that a column of the env's own table names."""
    table, arms = env.table, env.problem.arms
    column = table.resolve(name, "the column of arms")
    if (long := env.long) and long.by_position:
        is_named = (table.text(column).gather(long.owner) == long.names).fill_null(False).to_numpy()
        arm = np.full(table.rows, -1)
        arm[long.owner[is_named]] = long.place[is_named]
    else:
        arm = arm_indices(table, column, arm_cells(table, [column], arms), arms)
    table.refuse(column, env.usable & (arm < 0), "names no arm.")
    chosen = torch.tensor(arm).long().clamp(min=0)
    if (offered := env.offered_to_a_policy()) is not None:
        is_offered = offered.gather(1, chosen[:, None])[:, 0].numpy()
        table.refuse(column, env.usable & ~is_offered, "is not available there.")
    return chosen[env.usable_rows]
