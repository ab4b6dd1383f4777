"""Which group each row is in, for limits that hold `per` the values of a column."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core.limits import MOST_GROUPS, GroupLimit
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.encoding.columns import Category, level
from cbwlc_torch.tables.table import Table


def read_groups(
    table: Table, limits: Sequence[GroupLimit]
) -> tuple[Tensor | None, list[list[str]]]:
    """Each row's group under each limit, [N, L], and each limit's names for those numbers."""
    found: dict[str, tuple[np.ndarray, list[str]]] = {}
    for limit in (limit for limit in limits if limit.per not in found):
        key = f"budget.limits.{limit.resource}.per"
        cells = Category.read(table, table.resolve(limit.per, key))
        spellings = cells.unique(maintain_order=True)
        if len(spellings) > MOST_GROUPS:
            raise CbwlcError(
                f"{key}: {limit.per!r} has {len(spellings):,} values; the limit is {MOST_GROUPS:,}."
            )
        names: dict[str, int] = {}
        numbers = [names.setdefault(level(spelling), len(names)) for spelling in spellings]
        found[limit.per] = cells.replace_strict(spellings, pl.Series(numbers)).to_numpy(), [*names]
    if not limits:
        return None, []
    numbered, named = zip(*(found[limit.per] for limit in limits), strict=True)
    return torch.from_numpy(np.stack(numbered, 1)), list(named)
