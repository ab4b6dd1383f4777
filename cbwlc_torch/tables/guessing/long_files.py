"""Signs that a table is long: that it has a row for each case and arm."""

import numpy as np
import polars as pl

from cbwlc_torch.tables.table import Table

FIRST_LOOK = 5000  # rows, which rule most columns out
REPEATS_BY_CHANCE = 10  # where so many are expected and there is none, that is by design


def has_each_arm_once(table: Table, id_: str, arm: str) -> bool:
    pairs = pl.DataFrame({"id": table.column(id_), "arm": table.column(arm)})
    return all(some.n_unique() == len(some) for some in (pairs.head(FIRST_LOOK), pairs))


def determines(table: Table, column: str, other: str) -> bool:
    pairs = pl.DataFrame({"own": table.text(column), "other": table.text(other)})
    return pairs.n_unique() == pairs["own"].n_unique()


def is_by_design(table: Table, id_: str, arm: str) -> bool:
    """Whether an id, such as a user in a log, would have had some arm twice by chance."""
    sizes, counts = (table.text(name).unique_counts().to_numpy() * 1.0 for name in (id_, arm))
    chance_of_same = counts @ (counts - 1) / (table.rows * (table.rows - 1))
    return bool(sizes @ (sizes - 1) / 2 * chance_of_same >= REPEATS_BY_CHANCE)


def is_once_an_id(table: Table, id_: str, is_marked: np.ndarray) -> bool:
    marked = table.text(id_).filter(is_marked)
    return len(marked) == marked.n_unique() == table.text(id_).n_unique()
