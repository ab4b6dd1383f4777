"""Finding the rows of a log that belong together, and so are not independent evidence."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from cbwlc_torch.tables.encoding.columns import Category
from cbwlc_torch.tables.guessing.roles import rank
from cbwlc_torch.tables.table import Table

CLUSTER_WORDS = (
    r"cluster\w* household\w* hh\w* family school\w* class\w* village\w* site clinic hospital "
    r"store shop branch team block user\w* customer\w* person patient subject account id"
)
FEWEST_CLUSTERS = 10
MOST_ROWS, MOST_COLUMNS, MOST_THINGS = 200_000, 300, 20
# Of the disagreement between two rows' arms that chance would give, the most that a cluster has.
# It is above 0 for the odd row that was recorded wrongly.
MOST_DISAGREEMENT = 0.1
FEWEST_FELLOWS = 0.2  # other rows in a row's cluster; fewer hardly widen an interval
BY_CHANCE = 0.01  # of the rows that agree: the most that independent columns may account for
REPEATED, DUPLICATED = "repeated contexts", "duplicated rows"


@dataclass(frozen=True)
class Clusters:
    """What the rows are grouped by, and each row's cluster, counted from 0."""

    name: str
    cluster: np.ndarray

    @property
    def count(self) -> int:
        return int(self.cluster.max()) + 1


def _numbered(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _levels(table: Table, name: str, rows: int | None = None) -> np.ndarray:
    """Each cell's rank among the column's values, from 1. It is 0 for a blank or a list."""
    cells = table.column(name, rows)
    if cells.dtype.is_nested() or cells.dtype == pl.Null:
        return np.zeros(len(cells), np.int64)
    if cells.dtype == pl.String:
        cells = cells.str.strip_chars().replace("", None)
        numbers = cells.cast(pl.Float64, strict=False)
        is_exact = numbers.null_count() == cells.null_count() and not (numbers.abs() > 1e15).any()
        cells = numbers if is_exact else cells
    cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
    return cells.rank("dense").fill_null(0).to_numpy().astype(np.int64)


def _apart_where(is_alone: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    return _numbered(np.where(is_alone, -1 - np.arange(len(cluster)), cluster))


def _pairs(cluster: np.ndarray) -> float:
    sizes = np.bincount(cluster).astype(float)
    return float(sizes @ (sizes - 1))


def _matters(cluster: np.ndarray, fewest: int = FEWEST_CLUSTERS) -> bool:
    is_many = (np.bincount(cluster) > 1).sum() >= fewest
    return bool(is_many and _pairs(cluster) >= FEWEST_FELLOWS * len(cluster))


def randomised_by(
    table: Table, names: Iterable[str], arm: np.ndarray, is_random: bool
) -> Clusters | None:
    """The column of `names` that has one `arm` for all rows of each value. -1 is no arm.

    Unless the log `is_random`, a rule may have gone by that column, and only its name can tell.
    """
    arm = arm[:MOST_ROWS]
    shares = np.bincount(arm[arm >= 0]) / max(1, (arm >= 0).sum())
    by_chance, found = 1 - (shares**2).sum(), []
    for place, name in enumerate(list(names)[:MOST_COLUMNS] if by_chance else ()):
        if (words := rank(name, CLUSTER_WORDS)) is None and not is_random:
            continue
        levels = _levels(table, name, MOST_ROWS)
        is_known = (levels > 0) & (arm >= 0)
        unit, own = levels[is_known], arm[is_known]
        # With one value for each arm, the column is only another name for the arm.
        fewest = min(FEWEST_CLUSTERS, 2 * int(np.count_nonzero(shares)))
        if not _matters(unit, fewest) or np.bincount(unit).max() >= len(arm) / 3:
            continue
        agreement = _pairs(_numbered(unit * len(shares) + own)) / _pairs(unit)
        # Values that go with the arms range by range, as a cost's do, are no units drawn by lot.
        changes = np.count_nonzero(np.diff(own[np.lexsort((own, unit))]))
        is_mixed = changes >= (np.count_nonzero(shares) if words is None else 1)
        if is_mixed and 1 - agreement <= MOST_DISAGREEMENT * by_chance:
            # A household's rent is as constant as its id. The name tells, and else the coarser.
            found.append((words is None, len(np.unique(unit)), words, place, name))
    if not found:
        return None
    levels = _levels(table, name := min(found)[-1])
    return Clusters(name, _apart_where(levels == 0, levels))


def recurring(table: Table, name: str) -> Clusters | None:
    """The rows of each value of an id. A value that very many share stands for none, as "guest"."""
    levels = _levels(table, name)
    is_common = np.bincount(levels)[levels] > len(levels) / FEWEST_CLUSTERS
    cluster = _apart_where((levels == 0) | is_common, levels)
    return Clusters(name, cluster) if _matters(cluster) else None


def _alike(columns: Iterable[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells of rows that agree in all `columns`, and the rows that chance would put in each."""
    cell, expected = np.zeros(rows, np.int64), np.full(rows, float(rows))
    for levels in columns:
        cell = _numbered(cell * (levels.max() + 1) + levels)
        if levels.max() > 2:  # flags are often made of one another, as dummies are
            expected *= np.bincount(levels)[levels] / rows
    return cell, expected


def _follows_from(levels: np.ndarray, owner: np.ndarray) -> bool:
    some = np.zeros(owner.max() + 1, levels.dtype)
    some[owner] = levels
    return bool((some[owner] == levels).all())


def repeated(table: Table, context: Sequence[str], things: Sequence[str]) -> Iterator[Clusters]:
    """Rows that agree in more columns than chance allows: one person's, or copies of one row.

    A column that follows from one of the `things`, as a product's price does, tells nothing more.
    """
    rows = min(table.rows, MOST_ROWS)
    owners = {name: _levels(table, name, rows) for name in things[:MOST_THINGS]}
    columns: dict[str, np.ndarray] = {}
    seen: set[int] = set()
    for name in context[:MOST_COLUMNS]:
        levels = _levels(table, name, rows)
        # A column and its logarithm agree in the same rows, and count once.
        orders = {hash(levels.tobytes()), hash((levels.max() + 1 - levels).tobytes())}
        is_attribute = any(
            other != name and levels.max() <= own.max() and _follows_from(levels, own)
            for other, own in owners.items()
        )
        if _matters(levels, 2) and not (orders & seen or is_attribute):
            columns[name] = levels.astype(np.int32)
            seen |= orders
    # A person's fine traits repeat, though each visit has its own weekday.
    fine = [name for name in columns if columns[name].max() > Category.OWN_PLACES]
    for names in (fine, list(columns)):
        cell, expected = _alike(map(columns.__getitem__, names), rows)
        sizes = np.bincount(cell)[cell]
        if _matters(_apart_where(expected > BY_CHANCE * sizes, cell), Category.OWN_PLACES):
            cell, expected = _alike((_levels(table, name) for name in names), table.rows)
            yield Clusters(REPEATED, _apart_where(expected > np.bincount(cell)[cell] / 2, cell))


def duplicated(
    table: Table, context: Sequence[str], arm: np.ndarray, reward: np.ndarray
) -> Clusters | None:
    """Where the context is too coarse to tell: rows that share a rare reward agree in all else."""
    amount = _numbered(reward)
    amount = _apart_where(np.bincount(amount)[amount] > len(amount) / Category.OWN_PLACES, amount)
    if not (context and _matters(amount)):
        return None
    cell = amount * (arm.max() + 2) + arm + 1
    for name in context[:MOST_COLUMNS]:
        levels = _levels(table, name)
        cell = _numbered(_numbered(cell) * (levels.max() + 1) + levels)
        if _pairs(cell) < (1 - 2 * MOST_DISAGREEMENT) * _pairs(amount):
            return None
    return Clusters(DUPLICATED, cell)


def joined(found: Iterable[Clusters | None]) -> Clusters | None:
    """Rows that any of these puts together. One that would leave too few clusters is passed
    over."""
    whole: Clusters | None = None
    for more in filter(None, found):
        if whole is None:
            whole = more
            continue
        from scipy.sparse import coo_array, csgraph

        links = np.ones(len(more.cluster), bool), (whole.cluster, whole.count + more.cluster)
        graph = coo_array(links, (whole.count + more.count,) * 2)
        cluster = _numbered(csgraph.connected_components(graph, directed=False)[1][whole.cluster])
        is_coarser = _pairs(cluster) > (1 + FEWEST_FELLOWS) * _pairs(whole.cluster)
        if is_coarser and np.bincount(cluster).max() < len(cluster) / FEWEST_CLUSTERS:
            whole = Clusters(f"{whole.name} and {more.name}", cluster)
    return whole
