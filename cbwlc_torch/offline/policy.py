"""A trained model applied to a whole table: to allocate its rows, or to estimate its worth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core.limits import KINDS, Limit, parse_limits
from cbwlc_torch.core.names import fold
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv, Population
from cbwlc_torch.envs.base import Limits
from cbwlc_torch.errors import CbwlcError, number, quoted, unknown, warn, whole
from cbwlc_torch.offline.allocation import Allocation, allocate
from cbwlc_torch.offline.assessment import assess
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.tables.arms import Availability
from cbwlc_torch.tables.encoding.encoder import Contexts
from cbwlc_torch.tables.reading.reader import read_table
from cbwlc_torch.tables.writer import with_columns

MOST_PREDICTIONS = 5 * 10**8
SEEN_BEFORE = 0.02  # the share of the training log's marks that makes a log the same one


@dataclass(frozen=True)
class Decided:
    rows: pl.DataFrame  # the data's own columns, then `arm`, and `propensity` if exploring
    totals: dict[str, float]  # of the reward and each resource, as predicted
    limits: tuple[Limit, ...]


class Policy:
    """What `cbwlc decide` applies and `cbwlc evaluate` estimates. See docs/commands.md."""

    def __init__(self, run: str | Path, *, trust: bool = False) -> None:
        saved = checkpoints.read(run, trust)
        self._game, self._encoder = saved.game(), saved.encoder()
        self._run: Mapping[str, Any] = saved.content.get("run") or {}
        self.problem: Problem = self._game.problem
        if (
            self._run
            and not saved.path.with_name("summary.json").exists()
            and saved.path.with_name("config.yaml").exists()
        ):
            warn(f"{saved.path.parent} has not finished. `cbwlc resume` would complete it.")

    def limits_with(self, changes: Limits | None) -> tuple[Limit, ...]:
        """The run's limits, with `changes` in place of those on the same sides. None lifts one."""
        new, names = parse_limits(changes), [resource.name for resource in self.problem.resources]
        replaced = set()
        for resource, kinds in (changes or {}).items():
            if resource not in names:
                raise unknown("resource", resource, names, "budget.limits")
            replaced |= {(resource, Limit(resource, kind, 0).sign) for kind in kinds or KINDS}
        return (*(c for c in self.problem.limits if (c.resource, c.sign) not in replaced), *new)

    def _allocate(
        self,
        contexts: Contexts,
        rows: Tensor,
        available: Tensor | None,
        limits: tuple[Limit, ...],
        explore: float = 0.0,
        seed: int = 0,
    ) -> Allocation:
        problem, oracle = (
            replace(self.problem, limits=limits, horizon=len(rows), budget_rounds=None),
            self._game.oracle,
        )
        assert oracle is not None
        per_row = len(problem.arms) * len(problem.outcomes)
        if len(rows) * per_row > MOST_PREDICTIONS:
            raise CbwlcError(
                f"The limit is {MOST_PREDICTIONS // per_row:,} rows at once. Split the file."
            )
        with torch.no_grad():
            predicted = torch.cat(
                [oracle.predict(context) for _, context in contexts.chunks(rows, per_row)]
            ).double()
        if not predicted.isfinite().all():
            raise CbwlcError("The model predicts NaN or infinity for some of these rows.")
        for column, outcome in enumerate(problem.outcomes):
            if outcome.prices:
                predicted[..., column] = predicted.new_tensor(outcome.prices)
        return allocate(problem, Population(predicted, available), explore, seed)

    def decide(
        self,
        data: Any,
        limits: Limits | None = None,
        *,
        explore: float = 0.0,
        seed: int = 0,
        format: Mapping[str, Any] | None = None,
    ) -> Decided:
        """Give each row of a file or frame an arm. Total bounds apply to these rows."""
        explore, seed = number("explore", explore, 0, 1), whole("seed", seed, 0)
        table, applied = read_table(data, format), self.limits_with(limits)
        env = self._run.get("config", {}).get("env", {})
        table.recode(
            {name: to for name, to in (env.get("recode") or {}).items() if table.find(name)}
        )
        available = None
        if env.get("available"):
            available = Availability(table, env["available"]).mask(
                self.problem.arms, self.problem.null_arm
            )
        plan = self._allocate(
            self._encoder.encode(table), torch.arange(table.rows), available, applied, explore, seed
        )
        added = {"arm": pl.Series(self.problem.arms).gather(plan.arm.numpy())}
        if explore:
            added["propensity"] = pl.Series(plan.propensity.numpy())
        table.recodes.clear()
        names = [outcome.name for outcome in self.problem.outcomes]
        return Decided(
            with_columns(table, added), dict(zip(names, plan.totals.tolist(), strict=True)), applied
        )

    def evaluate(self, limits: Limits | None = None, **log: Any) -> dict[str, Any]:
        """Estimate, per round, what `decide` would earn and use on a log.

        `log` holds the keys of `env=logged`. The result is what `cbwlc evaluate --json` prints.
        """
        env = LoggedEnv(**log, encoder=self._encoder, replayed=False)
        rows, applied = env.usable_rows, self.limits_with(limits)
        in_log = {fold(arm): index for index, arm in enumerate(env.problem.arms)}
        as_logged = torch.tensor([in_log.get(fold(arm), -1) for arm in self.problem.arms])
        available = None if env.mask is None else env.mask[rows][:, as_logged] & (as_logged >= 0)
        if available is not None and not available.any(1).all():
            raise CbwlcError(
                f"{env.table.source}: some rows offer none of the arms {quoted(self.problem.arms)}."
            )
        arm = self._allocate(env.contexts, rows, available, applied).arm
        if absent := [self.problem.arms[k] for k in arm.unique() if as_logged[k] < 0]:
            raise CbwlcError(
                f"{env.table.source} has no row with the arm {quoted(absent)}, which the policy "
                "plays, so it cannot tell what the policy is worth."
            )
        marks = self._run.get("row_marks")
        seen = bool(
            marks is not None
            and len(marks)
            and torch.isin(marks, env.row_marks()).double().mean() > SEEN_BEFORE
        )
        if seen:
            warn(
                f"The model was trained on this log ({env.table.source}), or on part of it, so "
                "these estimates flatter it. Evaluate on rows that it has not seen."
            )
        return assess(env, as_logged[arm], applied) | {"trained_on_this_log": seen}
