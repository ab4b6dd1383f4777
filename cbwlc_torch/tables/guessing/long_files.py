"""Signs that a table is long: that it has a row for each case and arm."""

import numpy as np
import polars as pl

from cbwlc_torch.tables.table import Table

REPEATS_BY_CHANCE = 10  # where so many are expected and there is none, that is by design


def has_each_arm_once(table: Table, id_: str, arm: str) -> bool:
    return pl.DataFrame({"id": table.text(id_), "arm": table.text(arm)}).n_unique() == table.rows


def is_by_design(table: Table, id_: str, arm: str) -> bool:
    """Whether an id, such as a user in a log, would have had some arm twice by chance."""
    sizes, counts = (table.text(name).unique_counts().to_numpy() * 1.0 for name in (id_, arm))
    chance_of_same = counts @ (counts - 1) / (table.rows * (table.rows - 1))
    return bool(sizes @ (sizes - 1) / 2 * chance_of_same >= REPEATS_BY_CHANCE)


def is_once_an_id(table: Table, id_: str, is_marked: np.ndarray) -> bool:
    marked = table.text(id_).filter(is_marked)
    return len(marked) == marked.n_unique() == table.text(id_).n_unique()
