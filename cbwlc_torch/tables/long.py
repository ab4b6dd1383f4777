"""A long table: a row for each id and arm."""

from collections.abc import Sequence

import numpy as np

from cbwlc_torch.tables.arm_columns import arm_cells, arm_indices, distinct_arms
from cbwlc_torch.tables.table import Table


class Long:
    """`rows` [ids, K] says where each id and arm stands in `table`; -1 is an arm not on offer."""

    def __init__(self, table: Table, id: object, arm: object, arms: Sequence[str] | None) -> None:
        self.table = table
        self.id, self.arm = table.resolve(id, "env.id"), table.resolve(arm, "env.arm")
        cells = arm_cells(table, [self.arm], arms or ())
        self.arms = list(arms or distinct_arms(table.source, cells))
        columns = arm_indices(table, self.arm, cells, self.arms)
        table.refuse(self.arm, columns < 0, "is no arm, and a long table needs one in every row.")
        ids = table.text(self.id).str.strip_chars()
        table.refuse(self.id, ids.fill_null("") == "", "is no id.")
        self.first = np.flatnonzero(ids.is_first_distinct().to_numpy())
        self.owner = ids.replace_strict(ids[self.first], np.arange(len(self.first))).to_numpy()
        self.rows = np.full((len(self.first), len(self.arms)), -1)
        self.rows[self.owner[::-1], columns[::-1]] = np.arange(table.rows)[::-1]
        is_again = self.rows[self.owner, columns] != np.arange(table.rows)
        table.refuse(self.id, is_again, "has a second row for the same arm.")

    def differing(self, column: str) -> np.ndarray:
        """The rows in which `column` is not as in the id's first row."""
        cells = self.table.text(column)
        return cells.ne_missing(cells.gather(self.first[self.owner])).to_numpy()

    def one_row_each(self) -> Table:
        return self.table.take(self.first)
