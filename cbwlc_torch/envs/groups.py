"""Which group each row is in, for limits that hold `per` the values of a column."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core.limits import MOST_GROUPS, GroupLimit
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.encoding.columns import Category
from cbwlc_torch.tables.table import Table


def _exact(cell: str) -> str:
    """Only 9.0 is taken for 9, since a column of whole numbers with a gap is written so."""
    return cell[:-2] if re.fullmatch(r"-?\d+\.0", cell) else cell


def read_groups(
    table: Table, limits: Sequence[GroupLimit]
) -> tuple[Tensor | None, list[list[str]]]:
    """Each row's group under each limit, [N, L], and each limit's names for those numbers.

    The groups that a limit names come first, in its order.
    """
    numbered, named = [], []
    for limit in limits:
        key = f"budget.limits.{limit.source}.per"
        cells = Category.read(table, table.resolve(limit.per, key))
        spellings = cells.unique(maintain_order=True)
        if len(spellings) > MOST_GROUPS:
            raise CbwlcError(
                f"{key}: {limit.per!r} has {len(spellings):,} values; the limit is {MOST_GROUPS:,}."
            )
        names = {name: number for number, (name, _) in enumerate(limit.named)}
        numbers = [names.setdefault(_exact(spelling), len(names)) for spelling in spellings]
        numbered.append(cells.replace_strict(spellings, pl.Series(numbers)).to_numpy())
        named.append(list(names))
    return (torch.from_numpy(np.stack(numbered, 1)) if limits else None), named
