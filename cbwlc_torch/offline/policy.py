"""A trained model applied to a whole table: to allocate its rows, or to estimate its value."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch import resources
from cbwlc_torch.budgets import HardStop, Strict
from cbwlc_torch.core.limits import Limit, changed_limits
from cbwlc_torch.core.names import fold
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LabelsEnv, LoggedEnv, Population, TableEnv
from cbwlc_torch.envs.base import Limits
from cbwlc_torch.envs.files import FileEnv, known_outcomes
from cbwlc_torch.envs.groups import read_groups
from cbwlc_torch.envs.table import FullInformation
from cbwlc_torch.errors import CbwlcError, number, quoted, unknown, warn, whole
from cbwlc_torch.evaluation.cell_program import CellProgram
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.evaluation.program import Infeasible
from cbwlc_torch.offline.allocation.calibration import Calibration
from cbwlc_torch.offline.allocation.new_rows import NewRows
from cbwlc_torch.offline.allocation.plan import Allocation, allocate
from cbwlc_torch.offline.estimates.assessment import assess, assess_table
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.predictor import Predictor
from cbwlc_torch.oracles.base import played
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.tables.numbers import fits_its_marks
from cbwlc_torch.tables.reading import decoding
from cbwlc_torch.tables.reading.datasets import is_dataset
from cbwlc_torch.tables.reading.reader import read_table
from cbwlc_torch.tables.table import Table

SEEN_BEFORE = 0.02  # the share of the training log's marks that makes a log the same one


@dataclass(frozen=True)
class Decided:
    """What `Policy.decide` returns: the rows with their arms, and the totals under `limits`."""

    rows: pl.DataFrame  # the data's own columns, then `arm`, and `propensity` if exploring
    totals: dict[str, float]  # of the reward and each resource, as expected
    limits: tuple[Limit, ...]
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)  # 95%, if learned
    from_text: bool = False  # whether the data came from a format without types


class Policy:
    """What `cbwlc decide` applies and `cbwlc evaluate` estimates. See docs/commands.md.

    `run` is a run's folder or a checkpoint. `trust` allows importing classes of your own that it
    names.
    """

    def __init__(self, run: str | Path, *, trust: bool = False) -> None:
        saved = checkpoints.read(run, trust)
        self._predictor, self._encoder = Predictor(saved), saved.encoder()
        self._run: Mapping[str, Any] = saved.content.get("run") or {}
        self._env: Mapping[str, Any] = self._run.get("config", {}).get("env", {})
        self.problem: Problem = self._predictor.game.problem
        if (
            self._run
            and not saved.path.with_name("summary.json").exists()
            and saved.path.with_name("config.yaml").exists()
        ):
            warn(f"{saved.path.parent} has not finished. `cbwlc resume` would complete it.")

    def limits_with(self, changes: Limits | None) -> tuple[Limit, ...]:
        """The run's limits, with `changes` in place of those on the same sides. None lifts one."""
        limits = changed_limits(self.problem.every_limit, changes)
        names = [resource.name for resource in self.problem.resources]
        for resource in (changes or {}).keys() - {"reward", *names}:
            raise unknown("resource", resource, names, "budget.limits")
        return limits

    def _calibration(self, problem: Problem, plan: Allocation | None) -> Calibration | None:
        """How far predictions are off under a plan like this one, by the held-out rows.

        Those rows are planned for under the same bounds a row. Their groups are not the new rows'
        groups, so a limit for each group becomes one overall limit, at what `plan` uses in all.
        """
        if (held_out := self._predictor.held_out) is None:
            return None
        limits = list(problem.limits)
        for limit in problem.group_limits if plan else ():
            assert plan
            kind, total = limit.kind.removeprefix("mean_"), plan.totals[problem.column(limit)]
            limits.append(Limit(limit.resource, kind, float(total) + limit.sign * 1e-6))
        pooled, population = problem.with_limits(limits, problem.horizon), held_out.population()
        program = CellProgram(Constraints(pooled, population, held_out.fold), population)
        return Calibration.of(problem, held_out, program.solve().shares)

    def _allocate(
        self,
        table: Table,
        rows: Tensor,
        outcomes: Tensor,
        available: Tensor | None,
        problem: Problem,
        explore: float = 0.0,
        seed: int = 0,
    ) -> tuple[Allocation, list[Estimate]]:
        """The plan, and its totals with intervals where held-out rows can give those."""
        groups, names = read_groups(table, problem.group_limits)
        offered = self._predictor.on_offer(available, len(rows))
        population = Population(outcomes, offered, None if groups is None else groups[rows], names)
        first = allocate(problem, population) if names and self._predictor.held_out else None
        if (calibration := self._calibration(problem, first)) is None:
            return allocate(problem, population, explore, seed), []
        population = replace(population, outcomes=calibration.corrected(outcomes))
        is_strict = isinstance(self._predictor.game.budget, Strict | HardStop)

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

    def _read(self, data: Any, format: Mapping[str, Any]) -> Table:
        """With the run's `env.format` if that fits the new file, and else with none of it."""
        stored = {
            key: value
            for key, value in (self._env.get("format") or {}).items()
            if value is not None
        }
        if stored.keys() - format.keys() and isinstance(data, str | os.PathLike):
            with contextlib.suppress(CbwlcError):
                if stored.get("encoding") and decoding.is_unicode(
                    resources.resolve(os.fspath(data))
                ):
                    del stored["encoding"]
                table = read_table(data, stored | dict(format))
                if all(map(table.find, self._encoder.names)) and fits_its_marks(table):
                    return table
        return read_table(data, format)

    def decide(
        self,
        data: Any,
        limits: Limits | None = None,
        *,
        explore: float = 0.0,
        seed: int = 0,
        format: Mapping[str, Any] | None = None,
    ) -> Decided:
        """Give each row of a file or frame an arm. Total bounds apply to these rows.

        `limits` replace the run's, as in `limits_with`. The share `explore` of the rows gets an arm
        at random, drawn with `seed`. `format` has the keys of `env.format`, for reading a file.
        """
        explore, seed = number("explore", explore, 0, 1), whole("seed", seed, 0)
        applied = self.limits_with(limits)
        new = NewRows(self._read(data, format or {}), self._env, self.problem)
        rows, problem = (
            torch.arange(new.table.rows),
            self.problem.with_limits(applied, new.table.rows),
        )
        outcomes = self._predictor.outcomes(
            problem, self._encoder.encode(new.table), rows, new.known
        )
        plan, found = self._allocate(
            new.table, rows, outcomes, new.available, problem, explore, seed
        )
        added = {"arm": pl.Series(problem.arms).gather(plan.arm.numpy())}
        if explore:
            added["propensity"] = pl.Series(plan.propensity.numpy())
        totals = dict(zip((o.name for o in problem.outcomes), plan.totals.tolist(), strict=True))
        learned = {o.name: e for o, e in zip(problem.outcomes, found, strict=False) if o.is_learned}
        return Decided(
            new.with_arms(plan.arm, added),
            totals | {name: estimate.mean for name, estimate in learned.items()},
            applied,
            {name: (estimate.low, estimate.high) for name, estimate in learned.items()},
            new.whole.is_text,
        )

    def evaluate(self, limits: Limits | None = None, **keys: Any) -> dict[str, Any]:
        """Estimate, per round, what `decide` would earn and use on a log or a full table.

        `limits` are as for `decide`, and `keys` are those of an env on a file. The result is what
        `cbwlc evaluate --json` prints.
        """
        env: LoggedEnv | FullInformation
        applied = self.limits_with(limits)
        keys["percentiles"] = [limit for limit in applied if limit.tail]
        if "label" in keys or is_dataset(keys.get("path")):
            env = LabelsEnv(**keys, encoder=self._encoder)
        elif keys.get("id") or (
            "arms" in keys and not keys.get("arm") and "propensity" not in keys
        ):
            env = TableEnv(**keys, encoder=self._encoder)
        else:
            env = LoggedEnv(**keys, encoder=self._encoder, replayed=False)
        chosen, seen = self._choose_in(env, applied), self._has_seen(env)
        if seen:
            warn(
                f"The model was trained on this log ({env.table.source}), or on part of it, so "
                "these estimates flatter it. Evaluate on rows that it has not seen."
            )
        if isinstance(env, LoggedEnv):
            return assess(env, chosen, applied) | {"trained_on_this_log": seen}
        return assess_table(env, chosen, applied) | {"trained_on_this_log": seen}

    def _choose_in(self, env: FileEnv, limits: tuple[Limit, ...]) -> Tensor:
        """The arms for the env's usable rows, as the env numbers them."""
        rows, arms = env.usable_rows, self.problem.arms
        # A Vowpal Wabbit action is named by its features, in whichever order its log has them.
        in_env = {(*sorted(fold(arm).split()),): k for k, arm in enumerate(env.problem.arms)}
        exact = {fold(arm): k for k, arm in enumerate(env.problem.arms)}
        as_there = torch.tensor(
            [exact.get(fold(a), in_env.get((*sorted(fold(a).split()),), -1)) for a in arms]
        )
        offered = env.offered_to_a_policy()
        available = None if offered is None else offered[rows][:, as_there] & (as_there >= 0)
        if available is not None and not available.any(1).all():
            raise CbwlcError(
                f"{env.table.source}: some rows offer none of the arms {quoted(arms)}."
            )
        wanted = [
            resource.name
            for resource in self.problem.resources
            if resource.known and not resource.tail
        ]
        if absent := [name for name in wanted if name not in env.known_use]:
            raise CbwlcError(
                f"The run was trained with {quoted(absent)} in env.known. List it here."
            )
        problem = self.problem.with_limits(limits, len(rows))
        known = known_outcomes(problem, {n: env.known_use[n][rows][:, as_there] for n in wanted})
        outcomes = self._predictor.outcomes(problem, env.contexts, rows, known)
        arm = self._allocate(env.table, rows, outcomes, available, problem)[0].arm
        if absent := [arms[k] for k in arm.unique() if as_there[k] < 0]:
            raise CbwlcError(
                f"{env.table.source} has no row with the arm {quoted(absent)}, which the policy "
                "plays, so it cannot tell what the policy is worth."
            )
        return as_there[arm]

    def _has_seen(self, env: FileEnv) -> bool:
        marks = self._run.get("row_marks")
        if marks is None or not len(marks):
            return False
        return bool(torch.isin(marks, env.row_marks()).double().mean() > SEEN_BEFORE)
