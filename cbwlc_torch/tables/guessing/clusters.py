"""Finding the unit that was randomised, where that is not the row: a household, a school."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from cbwlc_torch.tables.guessing.roles import rank
from cbwlc_torch.tables.table import Table

CLUSTER_WORDS = (
    r"cluster\w* household\w* hh\w* family school\w* class\w* village\w* site clinic hospital "
    r"store shop branch team block user\w* customer\w* person patient subject account id"
)
FEWEST_CLUSTERS = 10
MOST_ROWS, MOST_COLUMNS = 200_000, 300
# Of the disagreement between two rows' arms that chance would give, the most that a cluster has.
# It is above 0 for the odd row that was recorded wrongly.
MOST_DISAGREEMENT = 0.1
FEWEST_REPEATS = 0.2  # of the rows; below that, clusters hardly widen an interval


def randomised_by(table: Table, names: Iterable[str], arm: np.ndarray) -> str | None:
    """The column of `names` that has one `arm` for all rows of each value. -1 is no arm."""
    arm = arm[:MOST_ROWS]
    shares = np.bincount(arm[arm >= 0]) / max(1, (arm >= 0).sum())
    by_chance, found = 1 - (shares**2).sum(), []
    for place, name in enumerate(list(names)[:MOST_COLUMNS] if by_chance else ()):
        if (cells := table.column(name, MOST_ROWS)).dtype.is_nested():
            continue
        cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
        cells = cells.replace("", None) if cells.dtype == pl.String else cells
        rows = pl.DataFrame({"key": cells, "arm": arm}).drop_nulls().filter(pl.col("arm") >= 0)
        clusters = rows["key"].n_unique()
        if not FEWEST_CLUSTERS <= clusters <= (1 - FEWEST_REPEATS) * len(rows):
            continue
        size, same = (
            rows.group_by(by).len()["len"].to_numpy().astype(float)
            for by in ("key", ["key", "arm"])
        )
        is_repeated = (size > 1).sum() >= FEWEST_CLUSTERS and size.max() < len(rows) / 3
        agreement = (same * (same - 1)).sum() / (size * (size - 1)).sum()
        if is_repeated and 1 - agreement <= MOST_DISAGREEMENT * by_chance:
            # A household's rent is as constant as its id. The name tells, and else the coarser.
            words = rank(name, CLUSTER_WORDS)
            found.append((words is None, clusters, words, place, name))
    return min(found)[-1] if found else None
