"""The rows to be decided on, read as the run's own data were."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core.names import positions
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.amounts import Amounts
from cbwlc_torch.envs.candidates import offered_in_long
from cbwlc_torch.envs.files import known_outcomes
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.arm_columns import Availability
from cbwlc_torch.tables.candidates import COLUMN, ID, ROW, unfolded
from cbwlc_torch.tables.long import Long
from cbwlc_torch.tables.table import Table
from cbwlc_torch.tables.writer import with_columns


def with_positions(problem: Problem, count: int) -> Problem:
    """For rounds with up to so many candidates."""
    return replace(problem, arms=(*positions(count), *filter(None, [problem.null_arm])))


class NewRows:
    """`table` has one row for each decision. `env` holds the keys of the run's env.

    If its arms went `by_position`, `problem` has as many as these rows have candidates.
    """

    def __init__(
        self,
        table: Table,
        env: Mapping[str, Any],
        problem: Problem,
        offered_all: bool = False,
        by_position: bool = False,
    ) -> None:
        """If the run's data `offered_all` arms in every row, these need not say what they offer."""
        listed = table.find(env.get("candidates") or COLUMN) if by_position else None
        if listed:
            restricted = table.find(env.get("available"))
            env = {**env, "id": ROW, "arm": ID, "available": None}
        elif (
            offered_all
            and not table.find(env.get("available"))
            and "{" not in str(env.get("available"))
        ):
            env = {**env, "available": None}
        self.whole, self.problem = table, problem
        table.recode(
            {name: to for name, to in (env.get("recode") or {}).items() if table.find(name)}
        )
        self.long, self.available, self.is_unfolded = None, None, bool(listed)
        table = unfolded(table, listed, None, restricted) if listed else table
        if env.get("id") and table.find(env["id"]) and table.find(env["arm"]):
            has_row = (a for a in problem.arms if a != problem.null_arm or problem.null_earns)
            self.long = Long(table, env["id"], env["arm"], list(has_row), by_position)
            if by_position:
                self.problem = problem = with_positions(problem, len(self.long.arms))
            self.available = offered_in_long(self.long, problem.arms, env.get("available"))
        elif env.get("available") and not env.get("id"):
            offers = Availability(table, env["available"])
            self.available = torch.from_numpy(offers.mask(problem.arms, problem.null_arm))
        self.table = self.long.one_row_each() if self.long else table
        self.known = self._known(env)

    def _known(self, env: Mapping[str, Any]) -> Tensor | None:
        problem = self.problem
        if not (names := [r.name for r in problem.resources if r.known and not r.tail]):
            return None
        if "resources" not in env or (env.get("id") and not self.long):
            raise CbwlcError(
                f"The use of {names[0]!r} must be known for each row and arm. Give these rows in "
                "the form of the run's own data."
            )
        facts = problem.arms, problem.null_arm, env["resources"], env.get("known")
        amounts = Amounts(self.long or self.table, *facts)
        offered = None if self.available is None else self.available.numpy()

        def refuse(column: str, missing: np.ndarray) -> None:
            self.whole.refuse(column, missing, "must hold the use that is known beforehand.")

        use = {n: amounts.every_arm(amounts.resource(n), offered, refuse) for n in names}
        return known_outcomes(problem, {name: torch.from_numpy(u) for name, u in use.items()})

    def names_of(self, arm: Tensor, values: list[Any] | None) -> pl.Series:
        """In the type that the data had them in. `values` are the problem's arms so, if not
        text."""
        if self.long is None or not self.long.by_position:
            return pl.Series(values or self.problem.arms).gather(arm.numpy())
        names = self.long.names_of(np.arange(len(arm)), arm.numpy(), self.problem.null_arm)
        own = self.long.table.column(self.long.arm, 1).dtype
        return names.cast(own) if own.is_integer() and self.problem.null_arm is None else names

    def with_arms(self, arm: Tensor, added: dict[str, pl.Series]) -> pl.DataFrame:
        """The rows as they came, and `added`. Of a long table, each id's row for its `arm`."""
        self.whole.recodes.clear()
        if self.long is None or self.is_unfolded:
            return with_columns(self.whole, added)
        long, chosen = self.long, arm.numpy()
        has_row = chosen < len(long.arms)  # the null arm has none
        rows = long.rows[np.arange(len(chosen)), np.where(has_row, chosen, 0)]
        table = self.whole.take(np.where(has_row, rows, long.first))
        if not has_row.all():
            by_arm = [
                pl.nth(i) for i, name in enumerate(table.columns) if long.differing(name).any()
            ]
            kept = pl.lit(pl.Series(has_row))
            table.frame = table.frame.with_columns(pl.when(kept).then(cells) for cells in by_arm)
        return with_columns(table, added, replaced=long.arm if long.arm == "arm" else None)
