"""How a log's rows were sampled: in clusters, with weights, over time."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.dates import looks_like_dates, read_dates
from cbwlc_torch.tables.guessing.clusters import FEWEST_CLUSTERS
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.table import Table

FOLDS = 5


@dataclass(frozen=True)
class Design:
    """Each row's `cluster` and sample `weight`. None means that rows are independent, or equal.

    >>> Design(torch.tensor([0, 0, 1, 1])).units(np.array([1.0, 3, 5, 7]))
    array([2., 6.])
    """

    cluster: Tensor | None = None
    weight: Tensor | None = None

    def select(self, rows: Tensor | slice) -> "Design":
        return Design(*(None if t is None else t[rows] for t in (self.cluster, self.weight)))

    def weighted(self, values: Tensor) -> Tensor:
        """`values` [n, ...] scaled so that their plain mean is their weighted one."""
        if self.weight is None:
            return values
        scale = (self.weight / self.weight.mean()).to(values.dtype)
        return values * scale.view(-1, *[1] * (values.ndim - 1))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's weighted sum of `values` [n]. These are independent of each other."""
        values = self.weighted(torch.tensor(values, dtype=torch.float64)).numpy()
        if self.cluster is None:
            return values
        return np.bincount(np.unique(self.cluster.numpy(), return_inverse=True)[1], values)

    def units(self, values: np.ndarray) -> np.ndarray:
        """A number for each cluster. Their mean is the weighted mean of `values`, and their spread
        gives its cluster-robust standard error (Liang and Zeger)."""
        if self.cluster is None and self.weight is None:
            return values
        mean = self.totals(values).sum() / len(values)
        influence = self.totals(values - mean)
        return mean + influence * len(influence) / len(values)  # type: ignore[no-any-return]

    def effective_units(self, rows: int) -> float:
        """Kish's count of the clusters, of which a few large ones may outweigh the rest."""
        sizes = self.totals(np.ones(rows))
        return float(sizes.sum() ** 2 / (sizes @ sizes))

    def deal(self, rows: int, seed: int) -> tuple[Tensor, Tensor]:
        """A random order of the rows, and the fold at each place in it. No cluster is split."""
        generator = torch.Generator().manual_seed(seed)
        order = torch.randperm(rows, generator=generator)
        if self.cluster is None:
            return order, torch.arange(rows) % FOLDS
        found, cluster = self.cluster.unique(return_inverse=True)
        return order, torch.randperm(len(found), generator=generator)[cluster[order]] % FOLDS


def read_clusters(table: Table, name: str, usable: np.ndarray) -> Tensor:
    cells = table.text(name).str.strip_chars().replace("", None)
    table.refuse(name, cells.is_null().to_numpy() & usable, "names no cluster. Fill it in.")
    cluster = torch.from_numpy(cells.rank("dense").fill_null(0).to_numpy().astype(np.int64))
    if (count := len(cluster[usable].unique())) < FEWEST_CLUSTERS:
        raise CbwlcError(
            f"env.cluster: {name!r} has {count} values, and an interval needs at least "
            f"{FEWEST_CLUSTERS} clusters."
        )
    return cluster


def read_weights(table: Table, name: str, usable: np.ndarray) -> Tensor:
    values = read_numbers(table, name)
    table.refuse(name, usable & ~(values > 0), "is not a weight, which must be above 0.")
    return torch.tensor(np.where(usable, values / values[usable].mean(), 1))


def read_times(table: Table, name: str, usable: np.ndarray) -> Tensor:
    """Unix seconds; or any numbers that grow with time."""
    cells = table.column(name, 1000)
    is_date = not cells.dtype.is_numeric() and looks_like_dates(cells)
    values = read_dates(table, name) if is_date else read_numbers(table, name, " Nor is it a date.")
    table.refuse(name, usable & np.isnan(values), "is not a time. Fill it in.")
    return torch.tensor(values)


def found_times(table: Table, name: str) -> Tensor:
    """The same for a column that nobody named, in which a row without a time counts as early."""
    return read_times(table, name, np.zeros(table.rows, bool)).nan_to_num(-torch.inf)
