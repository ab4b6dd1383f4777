"""A long table: a row for each id and arm."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cbwlc_torch.core.names import positions
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.arm_columns import arm_cells, arm_indices, distinct_arms
from cbwlc_torch.tables.table import Table

MOST_CELLS = 10**9


class Long:
    """`rows` [ids, K] says where each id and arm stands in `table`; -1 is an arm not on offer.

    With `by_position`, the arms are only the places in each id's list, and `names` tells them.
    """

    def __init__(
        self,
        table: Table,
        id: object,
        arm: object,
        arms: Sequence[str] | None,
        by_position: bool = False,
    ) -> None:
        self.table, self.by_position = table, by_position
        self.id, self.arm = table.resolve(id, "env.id"), table.resolve(arm, "env.arm")
        ids = table.text(self.id).str.strip_chars()
        table.refuse(self.id, ids.fill_null("") == "", "is no id.")
        if by_position:
            self.names = table.text(self.arm).replace("", None)
            frame = pl.DataFrame({"id": ids, "arm": self.names})
            table.refuse(self.id, frame.is_duplicated(), "has a second row for the same arm.")
            places = frame.select(pl.int_range(pl.len()).over("id")).to_series().to_numpy()
            self.arms = list(positions(int(places.max()) + 1))
            columns = np.where(self.names.is_null().to_numpy(), -1, places)
        else:
            cells = arm_cells(table, [self.arm], arms or ())
            self.arms = list(arms or distinct_arms(table.source, cells))
            columns = arm_indices(table, self.arm, cells, self.arms)
            self.names = pl.Series([None, *self.arms], dtype=pl.String).gather(columns + 1)
        table.refuse(self.arm, columns < 0, "is no arm, and a long table needs one in every row.")
        self.place = columns
        self.first = np.flatnonzero(ids.is_first_distinct().to_numpy())
        self.owner = ids.replace_strict(ids[self.first], np.arange(len(self.first))).to_numpy()
        if len(self.first) * len(self.arms) > MOST_CELLS:
            raise CbwlcError(
                f"{table.source} has {len(self.first):,} ids with up to {len(self.arms):,} arms; "
                f"the limit is {MOST_CELLS:,} in all. Is {self.id!r} the right column?"
            )
        self.rows = np.full((len(self.first), len(self.arms)), -1)
        self.rows[self.owner[::-1], columns[::-1]] = np.arange(table.rows)[::-1]
        is_again = self.rows[self.owner, columns] != np.arange(table.rows)
        table.refuse(self.id, is_again, "has a second row for the same arm.")

    def cells(self, arms: int) -> np.ndarray:
        """`rows` for so many `arms`, with the id's first in place of any that an arm lacks."""
        rows = np.pad(self.rows, ((0, 0), (0, arms - len(self.arms))), constant_values=-1)
        return np.where(rows < 0, self.first[:, None], rows)

    def differing(self, column: str) -> np.ndarray:
        """The rows in which `column` is not as in the id's first row."""
        cells = self.table.text(column)
        return cells.ne_missing(cells.gather(self.first[self.owner])).to_numpy()

    def names_of(self, ids: np.ndarray, arm: np.ndarray, null_arm: str | None) -> pl.Series:
        """Of the `arm` that each of these `ids` got. The null arm comes last, and has no row."""
        has_row = arm < len(self.arms)
        names = self.names.gather(self.rows[ids, np.where(has_row, arm, 0)])
        return names.zip_with(pl.Series(has_row), pl.Series([null_arm], dtype=pl.String))

    def one_row_each(self) -> Table:
        return self.table.take(self.first)
