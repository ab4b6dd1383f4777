"""Which group each row is in, for limits that hold `per` the values of a column."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core.limits import CANDIDATE, MOST_GROUPS, GroupLimit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.tables.candidates import ID
from cbwlc_torch.tables.encoding.columns import Category
from cbwlc_torch.tables.long import Long
from cbwlc_torch.tables.table import Table


def _exact(cell: str) -> str:
    """Only 9.0 is taken for 9, since a column of whole numbers with a gap is written so."""
    return cell[:-2] if re.fullmatch(r"-?\d+\.0", cell) else cell


def groups_in(cells: pl.Series, first: Iterable[str] = ()) -> tuple[np.ndarray, list[str]]:
    """Each row's number, and the names for those numbers, which begin with the `first`."""
    spellings = cells.unique(maintain_order=True)
    names = {name: number for number, name in enumerate(first)}
    numbers = [names.setdefault(_exact(spelling), len(names)) for spelling in spellings]
    return cells.replace_strict(spellings, pl.Series(numbers)).to_numpy(), list(names)


def _numbered(table: Table, limit: GroupLimit, column: object) -> tuple[np.ndarray, list[str]]:
    key = f"budget.limits.{limit.source}.per"
    cells = Category.read(table, table.resolve(column, key))
    if (count := cells.n_unique()) > MOST_GROUPS:
        raise CbwlcError(
            f"{key}: {limit.per!r} has {count:,} values; the limit is {MOST_GROUPS:,}."
        )
    return groups_in(cells, dict(limit.named))


def candidates_column(long: Long | None, limit: GroupLimit) -> str | None:
    """The long table's column, if the limit is for its candidates' groups."""
    if long is None or not limit.per.startswith(CANDIDATE):
        return None
    own = long.arm if limit.per == ID else long.table.find(limit.per)
    key = f"budget.limits.{limit.source}.per"
    return own or long.table.resolve(limit.per.removeprefix(CANDIDATE), key)


def read_groups(
    table: Table, limits: Sequence[GroupLimit], long: Long | None = None, arms: int = 1
) -> tuple[Tensor | None, list[list[str]]]:
    """Each row's group under each limit, [N, L], and each limit's names for those numbers.

    The groups that a limit names come first, in its order. Where a limit is for the candidates of
    the `long` table, each of so many `arms` has its own, [N, L, K]. An arm with no row uses
    nothing, and takes the group of the first that has one.
    """
    numbered, named = [], []
    for limit in limits:
        if long and (column := candidates_column(long, limit)):
            numbers, names = _numbered(long.table, limit, column)
            numbered.append(numbers[long.cells(arms)])
        else:
            numbers, names = _numbered(table, limit, limit.per)
            numbered.append(numbers[:, None])
        named.append(names)
    if not limits:
        return None, named
    return torch.from_numpy(np.stack(np.broadcast_arrays(*numbered), 1)).squeeze(2), named


def refuse_absent_promises(
    problem: Problem, groups: Tensor | None, names: Sequence[Sequence[str]]
) -> None:
    """No plan keeps a floor for a campaign that none of the rows offers."""
    for place, limit in enumerate(problem.group_limits):
        if groups is not None and limit.sign < 0 and problem.is_by_candidate(limit):
            offered = {names[place][number] for number in groups[:, place].unique().tolist()}
            if absent := [name for name, bound in limit.named if bound > 0 and name not in offered]:
                raise CbwlcError(f"'{limit}' cannot be met: no row offers {quoted(absent)}.")
